//! How fast a worker, in a process of its own, drains a backlog. Its start is part of the time.

use std::cell::RefCell;
use std::time::Instant;

use thorn_diesel::{Subscription, Thorn};

use crate::database::{Db, Kind};
use crate::model::{Spread, add_backlog, database};
use crate::receiver::Receiver;
use crate::report::{Report, with_commas};
use crate::roles::Role;
use crate::rounds::interleave;
use crate::writes::{hooked_on_postgres, timed};

const DELIVERIES: i32 = 30_000;

pub struct Site {
    pub thorn: Thorn,
    targets: i32,
    pub db: Db,
}

pub struct Drain {
    pub rate: f64,
    mebibytes: f64,
    cpu_seconds: f64,
    machine_cpu_seconds: f64,
}

impl Site {
    pub fn new(kind: Kind, receiver: &Receiver, targets: i32) -> Self {
        let (db, thorn) = database(kind, 500);
        (0..targets).for_each(|n| {
            drop(
                thorn
                    .subscribe(Subscription::webhook("note.*", format!("{}{n}", receiver.url())))
                    .unwrap(),
            )
        });
        Self { thorn, targets, db }
    }

    fn drain(&self, receiver: &mut Receiver, deliveries: i32) -> Drain {
        add_backlog(&self.db, &self.thorn, deliveries / self.targets, Spread::Alone);
        self.work(receiver, deliveries, &[])
    }

    pub fn work(
        &self,
        receiver: &mut Receiver,
        deliveries: i32,
        settings: &[(&str, &str)],
    ) -> Drain {
        let (before, cpu_before, began) = (receiver.count(), machine_cpu_seconds(), Instant::now());
        let usage =
            Role::start(["as-drainer", &self.db.url, &deliveries.to_string()], settings).line();
        let rate = f64::from(deliveries) / began.elapsed().as_secs_f64();
        assert_eq!(receiver.count() - before, deliveries as u64);
        let (mebibytes, cpu_seconds) = usage.split_once(' ').unwrap();
        Drain {
            rate,
            mebibytes: mebibytes.parse().unwrap(),
            cpu_seconds: cpu_seconds.parse().unwrap(),
            machine_cpu_seconds: machine_cpu_seconds() - cpu_before,
        }
    }
}

/// Each round has a new database, or the later ones would measure the size of the log.
fn versus_wrk(report: &Report, kind: Kind, name: &str, targets: i32, deliveries: i32) {
    let receiver = RefCell::new(Receiver::plain());
    let plural = if targets == 1 { "" } else { "s" };
    let work = format!("Drain {} to {targets} target{plural}, {name}", with_commas(deliveries));
    let drain = || {
        let receiver = &mut receiver.borrow_mut();
        Site::new(kind, receiver, targets).drain(receiver, deliveries).rate
    };
    report.compare(&work, drain, "`wrk`", || receiver.borrow().wrk());
}

pub fn against_wrk(report: &Report) {
    for (kind, name) in [(Kind::Postgres, "PostgreSQL"), (Kind::Sqlite, "SQLite")] {
        versus_wrk(report, kind, name, 1, DELIVERIES * report.scale);
        versus_wrk(report, kind, name, 10, DELIVERIES * report.scale);
    }
}

pub fn many_subscriptions(report: &Report) {
    let receiver = RefCell::new(Receiver::plain());
    let [few, many] = [(); 2].map(|()| Site::new(Kind::Postgres, &receiver.borrow(), 1));
    for n in 1..10_000 {
        let subscription = Subscription::webhook(format!("other{n}.*"), receiver.borrow().url());
        many.thorn.subscribe(subscription.name(format!("other{n}"))).unwrap();
    }
    let drain = |site: &Site| site.drain(&mut receiver.borrow_mut(), DELIVERIES).rate;
    let work = "Drain with 10,000 subscriptions, PostgreSQL";
    report.compare(work, || drain(&many), "with 1", || drain(&few));
    let [ours, theirs] =
        [&many, &few].map(|site| timed(hooked_on_postgres(&site.db, &site.thorn, 0)));
    report.compare("Update one row with 10,000 subscriptions, PostgreSQL", ours, "with 1", theirs);
}

/// All that the machine's processes have used, the database's and the receiver's too.
fn machine_cpu_seconds() -> f64 {
    let line = std::fs::read_to_string("/proc/stat").unwrap();
    let ticks = line.split_whitespace().skip(1).take(7).map(|ticks| ticks.parse::<f64>().unwrap());
    ticks
        .enumerate()
        .filter(|(index, _)| ![3, 4].contains(index))
        .map(|(_, ticks)| ticks / 100.0)
        .sum()
}

/// Each backlog is drained in tenths, so that the two sizes take turns.
pub fn million(report: &Report, kind: Kind, name: &str) {
    let receiver = RefCell::new(Receiver::plain());
    let [large, small] = [1_000_000, 100_000].map(|size| {
        let site = Site::new(kind, &receiver.borrow(), 1);
        add_backlog(&site.db, &site.thorn, size, Spread::Alone);
        site
    });
    let work = |site: &Site, count| site.work(&mut receiver.borrow_mut(), count, &[]);
    let drains = interleave(10, [&mut || work(&large, 100_000), &mut || work(&small, 10_000)]);
    if kind == Kind::Postgres {
        report_cost_of_a_million(report, &large.db, &drains[0]);
    }
    let [ours, theirs] =
        drains.each_ref().map(|drains| Vec::from_iter(drains.iter().map(|drain| drain.rate)));
    report.ratio(&format!("A backlog of 1,000,000, {name}"), &ours, "100,000", &theirs);
    let [most, usual] =
        drains.map(|drains| drains.iter().map(|drain| drain.mebibytes).fold(0.0, f64::max));
    let memory = format!("{most:.0} MiB, against {usual:.0}");
    report.figure("The worker's peak memory for that", &memory);

    if kind == Kind::Postgres {
        [&large, &small].iter().for_each(|site| site.db.run("VACUUM ANALYZE"));
    }
    let drain = |site: &Site| site.drain(&mut receiver.borrow_mut(), 20_000).rate;
    let work = format!("A log of 1,000,000, {name}");
    report.compare(&work, || drain(&large), "100,000", || drain(&small));
}

/// Seconds for a million are microseconds for one.
fn report_cost_of_a_million(report: &Report, db: &Db, drains: &[Drain]) {
    let bytes = db.number(
        "SELECT sum(pg_total_relation_size(oid))::bigint AS n FROM pg_class \
         WHERE relkind = 'r' AND relname LIKE 'thorn%'",
    );
    let rows = db.number(
        "SELECT sum(n_tup_ins + n_tup_upd + n_tup_del)::bigint AS n FROM pg_stat_user_tables \
         WHERE relname LIKE 'thorn%'",
    );
    let cost = format!(
        "{:.1} row writes, {} bytes, {:.0} µs of CPU ({:.0} in the worker)",
        rows as f64 / 1e6,
        bytes / 1_000_000,
        drains.iter().map(|drain| drain.machine_cpu_seconds).sum::<f64>(),
        drains.iter().map(|drain| drain.cpu_seconds).sum::<f64>(),
    );
    report.figure("One event and its delivery, PostgreSQL", &cost);
}

pub fn mariadb_and_broker(report: &Report) {
    versus_wrk(report, Kind::Mysql, "MariaDB", 1, DELIVERIES / 3);

    let receiver = &mut Receiver::plain();
    let (app, home) =
        (Site::new(Kind::Postgres, receiver, 1), Site::new(Kind::Postgres, receiver, 1));
    let (url, exchange) = (
        crate::names::server("TEST_AMQP_URL", "amqp://guest:guest@127.0.0.1"),
        crate::names::unique_name(),
    );
    let broker = [("THORN_BROKER_URL", url.as_str()), ("THORN_BROKER_EXCHANGE", &exchange)];
    add_backlog(&app.db, &app.thorn, DELIVERIES, Spread::Alone);
    let began = Instant::now();
    Role::start(["as-relay", &app.db.url], &broker).line();
    let relayed = f64::from(DELIVERIES) / began.elapsed().as_secs_f64();
    let delivered = home.work(receiver, DELIVERIES, &broker).rate;
    let rates =
        format!("relay {}/s, then worker {}/s", with_commas(relayed), with_commas(delivered));
    report.figure("Through RabbitMQ", &rates);

    tokio::runtime::Runtime::new().unwrap().block_on(async {
        let connection =
            lapin::Connection::connect(url.as_str(), Default::default()).await.unwrap();
        let channel = connection.create_channel().await.unwrap();
        for end in (0..8).map(|index| index.to_string()).chain(["dead".to_owned()]) {
            channel
                .queue_delete(format!("{exchange}.{end}").into(), Default::default())
                .await
                .unwrap();
        }
        channel.exchange_delete(exchange.as_str().into(), Default::default()).await.unwrap();
    });
}
