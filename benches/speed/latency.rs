//! From the start of a write to its receipt, and what an idle worker costs.

use std::sync::mpsc;
use std::time::{Duration, Instant};

use diesel::prelude::*;
use thorn_diesel::prelude::*;

use crate::database::{Kind, connected};
use crate::model::{database, posts};
use crate::report::{Report, quantile};
use crate::roles::{Role, cpu_seconds, receive};
use crate::writes::Turns;

const WRITES: usize = 300;

/// Long enough for the worker to be idle again.
const PAUSE: Duration = Duration::from_millis(15);

pub fn latency_and_idleness(report: &mut Report) {
    for (kind, name, is_embedded) in [
        (Kind::Postgres, "PostgreSQL", true),
        (Kind::Sqlite, "SQLite", true),
        (Kind::Postgres, "PostgreSQL", false),
    ] {
        let ((db, thorn), (arrived, arrivals)) = (database(kind, 500), mpsc::channel());
        let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
        thorn
            .subscribe(Subscription::webhook(
                "post.*",
                format!("http://{}/", listener.local_addr().unwrap()),
            ))
            .unwrap();
        std::thread::spawn(move || receive(&listener, move || _ = arrived.send(Instant::now())));
        let (runtime, mut turns) = (tokio::runtime::Runtime::new().unwrap(), Turns::of(0));
        let _embedded = is_embedded.then(|| runtime.spawn(thorn.worker().run()));
        let _separate = (!is_embedded).then(|| Role::start(["as-worker", &db.url], &[]));

        let mut spans: Vec<f64> =
            connected!(kind, &db.url, |conn| Vec::from_iter((0..WRITES + 10).map(|_| {
                std::thread::sleep(PAUSE);
                let ((id, state), began) = (turns.next(), Instant::now());
                thorn_diesel::update(posts::table.find(id))
                    .set(posts::state.eq(state))
                    .execute(&mut thorn.on(conn))
                    .unwrap();
                (arrivals.recv_timeout(Duration::from_secs(30)).unwrap() - began).as_secs_f64()
                    * 1000.0
            })));
        // The first ones open the connections.
        spans.drain(..10);
        let [median, p99] = [0.5, 0.99].map(|share| quantile(&spans, share));
        let (place, target) = if is_embedded {
            ("embedded", ("3 ms and 10 ms", median < 3.0 && p99 < 10.0))
        } else {
            ("separate", ("median 10 ms", median < 10.0))
        };
        report.figure(
            &format!("Write to receipt, {place} worker, {name}"),
            &format!("median {median:.1} ms, p99 {p99:.1} ms"),
            Some(target),
        );
    }

    let sites = [Kind::Postgres, Kind::Sqlite].map(|kind| database(kind, 1));
    let workers = sites.each_ref().map(|(db, _)| Role::start(["as-worker", &db.url], &[]));
    std::thread::sleep(Duration::from_secs(1));
    let before = workers.each_ref().map(|worker| cpu_seconds(worker.0.id()));
    std::thread::sleep(Duration::from_secs(10));
    for ((worker, before), name) in workers.iter().zip(before).zip(["PostgreSQL", "SQLite"]) {
        let percent = (cpu_seconds(worker.0.id()) - before) * 10.0;
        report.figure(
            &format!("An idle worker, {name}"),
            &format!("{percent:.2}% of a core"),
            Some(("1%", percent < 1.0)),
        );
    }
}
