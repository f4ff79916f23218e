//! Order within a series, and limits on pace.

use std::collections::HashMap;

use thorn_diesel::Format;

use super::*;
use crate::support::{Answer, on_every_database, until};

on_every_database!(
    a_failing_series_holds_back_only_itself,
    several_workers_keep_each_series_in_order,
    a_named_series_is_numbered_until_it_ends,
    a_series_keeps_its_numbers_while_any_of_it_is_pending,
    requests_in_flight_are_capped,
    a_rate_limit_spaces_attempts_out,
    max_events_and_ttl_bound_a_worker,
);

#[cfg(any(feature = "postgres", feature = "mysql"))]
mod with_concurrent_writers {
    use super::a_series_follows_the_commits_of_writers_that_lock_a_row_before_they_send;

    crate::support::on_databases!(["postgres" postgres: Postgres, "mysql" mysql: Mysql] {
        a_series_follows_the_commits_of_writers_that_lock_a_row_before_they_send,
    });
}

/// The transaction that begins first gets the lock last. Only what it sends after that is sure to be
/// in order.
#[cfg(any(feature = "postgres", feature = "mysql"))]
async fn a_series_follows_the_commits_of_writers_that_lock_a_row_before_they_send(kind: Kind) {
    use diesel::connection::SimpleConnection;

    use crate::support::database::connected;

    const LOCK: &str = "UPDATE accounts SET n = n + 1 WHERE id = 1";
    let (service, receiver) = (Service::new(kind), Receiver::accepting().await);
    service.subscribe("*", &receiver);
    service.db.run("CREATE TABLE accounts (id INTEGER PRIMARY KEY, n INTEGER)");
    service.db.run("INSERT INTO accounts VALUES (1, 0)");
    let event = |name| Event::new(name).series("account 1");
    connected!(kind, &service.db.url, |slow| service.thorn.transaction(slow, |slow| {
        event("second.unlocked").send((), slow)?;
        connected!(kind, &service.db.url, |quick| service.thorn.transaction(quick, |quick| {
            quick.conn().batch_execute(LOCK)?;
            event("first.locked").send((), quick)
        }))?;
        slow.conn().batch_execute(LOCK)?;
        event("second.locked").send((), slow)
    }))
    .unwrap();
    service.work().await;
    let mut events = receiver.events();
    events.retain(|event| event != "second.unlocked");
    assert_eq!(
        (receiver.count(), events),
        (3, vec!["first.locked".into(), "second.locked".into()])
    );
}

async fn a_failing_series_holds_back_only_itself(kind: Kind) {
    let service = Service::with(kind, settings().retry_max(1));
    let refuse_first = |request: &crate::support::receiver::Request, _| {
        Answer::Status(if request.body == "0" { 400 } else { 200 })
    };
    let (ordered, unordered) =
        (Receiver::new(refuse_first).await, Receiver::new(refuse_first).await);
    service.subscribe("*", &ordered);
    service.thorn.subscribe(Subscription::webhook("*", &unordered.url).ordered(false)).unwrap();
    // The third is in a series of the same name from another source.
    service.send_many(3, |n| Event::new("a").series("s").source(n / 2));
    service.work().await;
    assert_eq!(
        (ordered.count(), ordered.bodies().contains(&"1".into()), unordered.count()),
        (2, false, 3)
    );
    service.work_after(2 * MINUTE).await;
    assert_eq!(ordered.bodies()[2..], ["0", "1"]);
}

async fn several_workers_keep_each_series_in_order(kind: Kind) {
    let quick =
        || settings().retry_delay(Duration::from_millis(5)).retry_backoff(1.0).retry_max(99);
    let (service, receiver) = (
        Service::with(kind, quick()),
        Receiver::new(|_, n| Answer::Status(if n % 7 == 0 { 400 } else { 200 })).await,
    );
    service.subscribe("*", &receiver);
    let workers = [(); 3].map(|()| service.db.thorn(quick()).worker().spawn());
    service.send_many(400, |n| Event::new("a").series(n % 20));
    until("all are delivered", || (service.count(DeliveryState::Delivered) == 400).then_some(()))
        .await;
    for worker in workers {
        worker.shutdown().await.unwrap();
    }
    let mut next = HashMap::new();
    for (index, body) in receiver.bodies().iter().enumerate() {
        let n: usize = body.parse().unwrap();
        let expected = next.entry(n % 20).or_insert(n % 20);
        assert_eq!(n, *expected);
        *expected += if index % 7 == 0 { 0 } else { 20 };
    }
}

async fn a_named_series_is_numbered_until_it_ends(kind: Kind) {
    let (service, receiver) = (Service::new(kind), Receiver::accepting().await);
    service
        .thorn
        .subscribe(Subscription::webhook("seen", &receiver.url).format(Format::Notification))
        .unwrap();
    let seen = || Event::new("seen").series("s");
    for batch in [
        vec![seen(), Event::new("unseen").series("s")],
        vec![seen().end_series(), seen()],
        vec![seen().end_series()],
        vec![Event::new("seen")],
    ] {
        service.send_many(batch.len(), |n| batch[n].clone());
        service.work().await;
    }
    assert_eq!(
        Vec::from_iter(
            receiver
                .requests()
                .iter()
                .map(|request| request.json()["event"]["seriesSeqCount"].clone())
        ),
        [1, 3, 1, 2, -1]
    );
    assert_eq!(service.db.count("thorn_series"), 0);
}

async fn a_series_keeps_its_numbers_while_any_of_it_is_pending(kind: Kind) {
    let (service, receiver) = (Service::new(kind), Receiver::accepting().await);
    let paused =
        Subscription::webhook("a", &receiver.url).format(Format::Notification).paused(true);
    let subscription = service.thorn.subscribe(paused).unwrap();
    // These make the purge take several batches to reach the series.
    service.send_many(1200, |_| Event::new("other"));
    let send_two = || service.send_many(2, |_| Event::new("a").series("s"));
    for _ in 0..2 {
        send_two();
        service.work().await;
        service.work_after(40 * DAY).await;
    }
    service.edit(&subscription, Subscription::changes().paused(false));
    service.work().await;
    // No worker runs while the counter grows old, and the next two wait behind a backlog.
    service.clock.advance(29 * DAY);
    service.send_many(5000, |_| Event::new("other"));
    send_two();
    service.work_after(29 * DAY).await;
    let requests = receiver.requests();
    let numbers = requests.iter().map(|request| request.json()["event"]["seriesSeqCount"].clone());
    assert_eq!(Vec::from_iter(numbers), [1, 2, 3, 4, 5, 6]);
    service.work_after(31 * DAY).await;
    assert_eq!(service.db.count("thorn_series"), 0);
}

async fn requests_in_flight_are_capped(kind: Kind) {
    for (overall, each, targets, most) in [(100, 3, 1, 3), (4, 100, 9, 4)] {
        let service =
            Service::with(kind, settings().max_in_flight(overall).max_in_flight_per_target(each));
        let receiver = Receiver::new(|_, _| Answer::Held(200)).await;
        (0..targets).for_each(|n| {
            drop(
                service
                    .thorn
                    .subscribe(Subscription::webhook("*", format!("{}/{n}", receiver.url)))
                    .unwrap(),
            )
        });
        service.send_many(20, |_| Event::new("a"));
        tokio::join!(service.work(), async {
            receiver.has(most).await;
            receiver.release();
        });
        assert_eq!((receiver.count(), receiver.most_in_flight()), (20 * targets, most));
    }
}

async fn a_rate_limit_spaces_attempts_out(kind: Kind) {
    let (service, limited, free) = (
        Service::with(kind, settings().poll_interval(Duration::from_millis(20))),
        Receiver::accepting().await,
        Receiver::accepting().await,
    );
    service.thorn.subscribe(Subscription::webhook("a", &limited.url).rate_limit(0.001)).unwrap();
    service.subscribe("b", &free);
    service.send_many(5, |_| Event::new("a"));
    let worker = service.thorn.worker().spawn();
    for round in 1..=3 {
        limited.has(round).await;
        // By the time that this has come, the worker has had its chance at more.
        service.send(Event::new("b"), ());
        free.has(round).await;
        assert_eq!(limited.count(), round);
        service.clock.advance(Duration::from_secs(1000));
    }
    worker.shutdown().await.unwrap();
}

async fn max_events_and_ttl_bound_a_worker(kind: Kind) {
    let (service, receiver) = (Service::new(kind), Receiver::accepting().await);
    service.subscribe("*", &receiver);
    service.send_many(10, |_| Event::new("a"));
    service.thorn.worker().max_events(4).run().await.unwrap();
    assert_eq!((receiver.count(), service.count(DeliveryState::Delivered)), (4, 4));
    service.thorn.worker().ttl(Duration::from_millis(30)).run().await.unwrap();
    service.work().await;
    assert_eq!(receiver.count(), 10);
}
