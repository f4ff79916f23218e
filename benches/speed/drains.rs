//! How fast a worker, in a process of its own, drains a backlog. Its start is part of the time.

use std::cell::RefCell;
use std::time::Instant;

use thorn_diesel::{Subscription, Thorn};

use crate::database::{Db, Kind};
use crate::model::{add_backlog, database};
use crate::report::{Report, interleave};
use crate::roles::{Receiver, Role};
use crate::writes::{hooked_on_postgres, timed};

const ROUNDS: usize = 3;
const DELIVERIES: i32 = 30_000;

struct Site {
    thorn: Thorn,
    targets: i32,
    db: Db,
}

struct Drain {
    rate: f64,
    mebibytes: f64,
    cpu_seconds: f64,
    machine_cpu_seconds: f64,
}

impl Site {
    fn new(kind: Kind, receiver: &Receiver, targets: i32) -> Self {
        let (db, thorn) = database(kind, 500);
        (0..targets).for_each(|n| {
            drop(
                thorn
                    .subscribe(Subscription::webhook("note.*", format!("{}{n}", receiver.url)))
                    .unwrap(),
            )
        });
        Self { thorn, targets, db }
    }

    fn drain(&self, receiver: &mut Receiver, deliveries: i32) -> Drain {
        add_backlog(&self.db, &self.thorn, deliveries / self.targets, 0);
        self.work(receiver, deliveries, &[])
    }

    fn work(&self, receiver: &mut Receiver, deliveries: i32, settings: &[(&str, &str)]) -> Drain {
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

fn versus_wrk(report: &mut Report, kind: Kind, name: &str, targets: i32, target: Option<f64>) {
    let receiver = RefCell::new(Receiver::start(0));
    let site = Site::new(kind, &receiver.borrow(), targets);
    let deliveries = if kind == Kind::Mysql { DELIVERIES / 3 } else { DELIVERIES };
    let [ours, wrk] = interleave(
        ROUNDS,
        [&mut || site.drain(&mut receiver.borrow_mut(), deliveries).rate, &mut || {
            receiver.borrow().wrk()
        }],
    );
    report.ratio(
        &format!("Drain to {targets} target{}, {name}", if targets == 1 { "" } else { "s" }),
        &ours,
        "`wrk`",
        &wrk,
        target,
    );
}

pub fn against_wrk(report: &mut Report) {
    for (targets, target) in [(1, 0.16), (10, 0.25)] {
        versus_wrk(report, Kind::Postgres, "PostgreSQL", targets, Some(target));
        versus_wrk(report, Kind::Sqlite, "SQLite", targets, Some(target));
    }
}

pub fn many_subscriptions(report: &mut Report) {
    let receiver = RefCell::new(Receiver::start(0));
    let [few, many] = [(); 2].map(|()| Site::new(Kind::Postgres, &receiver.borrow(), 1));
    for n in 1..10_000 {
        let subscription = Subscription::webhook(format!("other{n}.*"), &receiver.borrow().url);
        many.thorn.subscribe(subscription.name(format!("other{n}"))).unwrap();
    }
    let drain = |site: &Site| site.drain(&mut receiver.borrow_mut(), DELIVERIES).rate;
    let [ours, theirs] = interleave(ROUNDS, [&mut || drain(&many), &mut || drain(&few)]);
    report.ratio(
        "Drain with 10,000 subscriptions, PostgreSQL",
        &ours,
        "with 1",
        &theirs,
        Some(0.8),
    );
    let [ours, theirs] = interleave(
        15,
        [
            &mut timed(hooked_on_postgres(&many.db, &many.thorn, 0)),
            &mut timed(hooked_on_postgres(&few.db, &few.thorn, 0)),
        ],
    );
    report.ratio(
        "Update one row with 10,000 subscriptions, PostgreSQL",
        &ours,
        "with 1",
        &theirs,
        None,
    );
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

/// Each backlog is drained in fifths, so that the two sizes take turns.
pub fn million(report: &mut Report, kind: Kind, name: &str) {
    let receiver = RefCell::new(Receiver::start(0));
    let [large, small] = [1_000_000, 100_000].map(|size| {
        let site = Site::new(kind, &receiver.borrow(), 1);
        add_backlog(&site.db, &site.thorn, size, 0);
        site
    });
    let work = |site: &Site, count| site.work(&mut receiver.borrow_mut(), count, &[]);
    let backlogs = interleave(5, [&mut || work(&large, 200_000), &mut || work(&small, 20_000)]);
    if kind == Kind::Postgres {
        report_cost_of_a_million(report, &large.db, &backlogs[0]);
    }
    let drain = |site: &Site| site.drain(&mut receiver.borrow_mut(), 20_000);
    let logs = interleave(ROUNDS, [&mut || drain(&large), &mut || drain(&small)]);
    for (what, drains) in [("backlog", &backlogs), ("log", &logs)] {
        let [large, small] =
            drains.each_ref().map(|drains| Vec::from_iter(drains.iter().map(|drain| drain.rate)));
        let work = format!("A {what} of 1,000,000, {name}");
        report.ratio(&work, &large, "100,000", &small, Some(0.8));
    }
    let [large, small] = [0, 1].map(|index| {
        let drains = backlogs[index].iter().chain(&logs[index]);
        drains.map(|drain| drain.mebibytes).fold(0.0, f64::max)
    });
    report.figure(
        &format!("Peak memory with either, {name}"),
        &format!("{large:.0} MiB, against {small:.0}"),
        Some(("1.2 times, and 64 MiB", large < 64.0 && large <= 1.2 * small)),
    );
}

/// Seconds for a million are microseconds for one.
fn report_cost_of_a_million(report: &mut Report, db: &Db, drains: &[Drain]) {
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
    report.figure("One event and its delivery, PostgreSQL", &cost, None);
}

pub fn slow_series(report: &mut Report) {
    let receiver = &mut Receiver::start(50);
    let site = Site::new(Kind::Postgres, receiver, 1);
    for (in_flight, events) in [(32, 2000), (256, 10_000)] {
        add_backlog(&site.db, &site.thorn, events, 1000);
        let rate = site
            .work(receiver, events, &[("THORN_MAX_IN_FLIGHT_PER_TARGET", &in_flight.to_string())])
            .rate;
        report.ratio(
            &format!("1,000 series to a 50 ms receiver, {in_flight} in flight"),
            &[rate],
            "the ceiling",
            &[f64::from(in_flight) / 0.05],
            None,
        );
    }
}

pub fn mariadb_and_broker(report: &mut Report) {
    versus_wrk(report, Kind::Mysql, "MariaDB", 1, None);

    let receiver = &mut Receiver::start(0);
    let (app, home) =
        (Site::new(Kind::Postgres, receiver, 1), Site::new(Kind::Postgres, receiver, 1));
    let (url, exchange) = (
        crate::names::server("TEST_AMQP_URL", "amqp://guest:guest@127.0.0.1"),
        crate::names::unique_name(),
    );
    let broker = [("THORN_BROKER_URL", url.as_str()), ("THORN_BROKER_EXCHANGE", &exchange)];
    add_backlog(&app.db, &app.thorn, DELIVERIES, 0);
    let began = Instant::now();
    Role::start(["as-relay", &app.db.url], &broker).line();
    let relayed = f64::from(DELIVERIES) / began.elapsed().as_secs_f64();
    report.figure(
        "Through RabbitMQ",
        &format!(
            "relay {relayed:.0}/s, then worker {:.0}/s",
            home.work(receiver, DELIVERIES, &broker).rate
        ),
        None,
    );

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
