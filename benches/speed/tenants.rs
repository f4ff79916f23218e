//! Many tenants, each with a receiver that takes 100 ms, and a worker with the default settings.

use std::cell::RefCell;
use std::time::{Duration, Instant};

use thorn_diesel::Subscription;

use crate::database::{Db, Kind};
use crate::model::{Spread, add_backlog, database};
use crate::receiver::Receiver;
use crate::report::{Report, with_commas};
use crate::roles::{Role, peak_memory};

const EVENTS_PER_TENANT: i32 = 50;

/// A database with a backlog for each tenant. Each round drains a copy of it.
struct Tenants {
    db: Db,
    receiver: Receiver,
    /// How many deliveries go to receivers that answer.
    answered: u64,
    most_mebibytes: f64,
}

impl Tenants {
    fn new(count: i32, receiver: Receiver, hangs: fn(i32) -> bool) -> Self {
        let (db, thorn) = database(Kind::Postgres, 0);
        for (tenant, host) in (0..count).zip(receiver.urls.iter().cycle()) {
            let manner = if hangs(tenant) { "hang" } else { "slow" };
            let subscription = Subscription::webhook("note.*", format!("{host}{manner}/{tenant}"));
            thorn.subscribe(subscription.tenant(tenant.to_string())).unwrap();
        }
        add_backlog(&db, &thorn, count * EVENTS_PER_TENANT, Spread::Tenants(count));
        let healthy = (0..count).filter(|tenant| !hangs(*tenant)).count() as u64;
        Self { db, receiver, answered: healthy * EVENTS_PER_TENANT as u64, most_mebibytes: 0.0 }
    }

    /// The rate from a worker's start until every receiver that answers has all of its events.
    fn drain(&mut self) -> f64 {
        let db = self.db.copy();
        let goal = self.receiver.count() + self.answered;
        let root_ca = self.receiver.root_ca.path().to_str().unwrap();
        let began = Instant::now();
        let mut worker = Role::start(["as-worker", &db.url], &[("THORN_ROOT_CA", root_ca)]);
        while self.receiver.count() < goal {
            assert!(worker.0.try_wait().unwrap().is_none(), "the worker has ended");
            std::thread::sleep(Duration::from_millis(20));
        }
        let rate = self.answered as f64 / began.elapsed().as_secs_f64();
        self.most_mebibytes = self.most_mebibytes.max(peak_memory(worker.0.id()));
        rate
    }
}

pub fn slow_receivers(report: &Report) {
    let count = 1000 * report.scale;
    let plain = RefCell::new(Tenants::new(count, Receiver::plain(), |_| false));
    let work = format!("{} tenants that answer in 100 ms, PostgreSQL", with_commas(count));
    report.compare(&work, || plain.borrow_mut().drain(), "`wrk`", || plain.borrow().receiver.wrk());

    let mut plain = plain.into_inner();
    let mut secure = Tenants::new(count, Receiver::with_tls(count), |tenant| tenant % 20 == 0);
    let work = "The same over TLS, each on its own host, with a twentieth hanging";
    report.compare(work, || secure.drain(), "plain text", || plain.drain());
    let memory =
        format!("{:.0} MiB, and {:.0} over TLS", plain.most_mebibytes, secure.most_mebibytes);
    report.figure("The worker's peak memory for those", &memory);
}
