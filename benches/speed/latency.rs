//! From the start of a write to its receipt, and what an idle worker costs.

use std::net::Ipv4Addr;
use std::sync::mpsc;
use std::time::{Duration, Instant};

use diesel::prelude::*;
use thorn_diesel::prelude::*;

use crate::database::{Db, Kind, connected};
use crate::model::{Spread, add_backlog, database, posts};
use crate::receiver::{Receiver, listen};
use crate::report::{Report, with_commas};
use crate::roles::{Role, cpu_seconds};
use crate::rounds::quantile;
use crate::writes::Turns;

const WRITES: usize = 1000;

/// The first writes open the connections, and are not counted.
const WARM_UP: usize = 10;

/// Long enough for the worker to be idle again.
const PAUSE: Duration = Duration::from_millis(15);

/// Writes whose receiver tells when each arrives.
struct Probes {
    arrivals: mpsc::Receiver<Instant>,
    turns: Turns,
}

impl Probes {
    fn subscribe(thorn: &Thorn) -> Self {
        let (arrived, arrivals) = mpsc::channel();
        let url = listen(Ipv4Addr::LOCALHOST, None, move || _ = arrived.send(Instant::now()));
        thorn.subscribe(Subscription::webhook("post.*", url)).unwrap();
        Self { arrivals, turns: Turns::of(0) }
    }

    /// The milliseconds of each write, for as long as `goes_on` says so of their number.
    fn send(&mut self, db: &Db, thorn: &Thorn, mut goes_on: impl FnMut(usize) -> bool) -> Vec<f64> {
        let mut spans = Vec::new();
        connected!(db.kind, &db.url, |conn| while goes_on(spans.len()) {
            std::thread::sleep(PAUSE);
            let (id, state) = self.turns.next();
            let began = Instant::now();
            let update = thorn_diesel::update(posts::table.find(id)).set(posts::state.eq(state));
            update.execute(&mut thorn.on(conn)).unwrap();
            let arrived = self.arrivals.recv_timeout(Duration::from_secs(30)).unwrap();
            spans.push((arrived - began).as_secs_f64() * 1000.0);
        });
        spans.split_off(WARM_UP)
    }
}

fn summary(spans: &[f64]) -> String {
    let [median, p99] = [0.5, 0.99].map(|share| quantile(spans, share));
    format!("median {median:.1} ms, p99 {p99:.1} ms")
}

pub fn from_write_to_receipt(report: &Report) {
    for (kind, name, place) in [
        (Kind::Postgres, "PostgreSQL", "embedded"),
        (Kind::Sqlite, "SQLite", "embedded"),
        (Kind::Postgres, "PostgreSQL", "separate"),
    ] {
        let (db, thorn) = database(kind, 500);
        let mut probes = Probes::subscribe(&thorn);
        let runtime = tokio::runtime::Runtime::new().unwrap();
        let _embedded = (place == "embedded").then(|| runtime.spawn(thorn.worker().run()));
        let _separate = (place == "separate").then(|| Role::start(["as-worker", &db.url], &[]));
        let spans = probes.send(&db, &thorn, |count| count < WARM_UP + WRITES);
        report.figure(&format!("Write to receipt, {place} worker, {name}"), &summary(&spans));
    }
}

/// The other tenant's events are all in the outbox when the worker starts.
pub fn beside_a_drain(report: &Report) {
    let backlog = 100_000 * report.scale;
    let mut spans = Vec::new();
    while spans.len() < WRITES {
        let (db, thorn) = database(Kind::Postgres, 500);
        let mut probes = Probes::subscribe(&thorn);
        let mut receiver = Receiver::plain();
        thorn.subscribe(Subscription::webhook("note.*", receiver.url()).tenant("0")).unwrap();
        add_backlog(&db, &thorn, backlog, Spread::Tenants(1));
        let runtime = tokio::runtime::Runtime::new().unwrap();
        runtime.spawn(thorn.worker().run());
        spans.extend(probes.send(&db, &thorn, |_| receiver.count() < backlog as u64));
    }
    let work = format!("Write to receipt while another tenant drains {}", with_commas(backlog));
    report.figure(&work, &summary(&spans));
}

pub fn idle_workers(report: &Report) {
    let sites = [Kind::Postgres, Kind::Sqlite].map(|kind| database(kind, 1));
    let workers = sites.each_ref().map(|(db, _)| Role::start(["as-worker", &db.url], &[]));
    std::thread::sleep(Duration::from_secs(1));
    let before = workers.each_ref().map(|worker| cpu_seconds(worker.0.id()));
    std::thread::sleep(Duration::from_secs(10));
    for ((worker, before), name) in workers.iter().zip(before).zip(["PostgreSQL", "SQLite"]) {
        let percent = (cpu_seconds(worker.0.id()) - before) * 10.0;
        report.figure(&format!("An idle worker, {name}"), &format!("{percent:.2}% of a core"));
    }
}
