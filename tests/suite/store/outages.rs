//! Workers that die or freeze, and databases that go away.

use super::*;
use crate::support::process::Process;
use crate::support::{Answer, on_every_database, until};

on_every_database!(
    a_killed_worker_s_deliveries_go_to_another,
    a_stale_worker_cannot_overwrite_an_outcome,
    a_lease_is_renewed_while_its_attempt_runs,
    sigterm_finishes_what_is_in_flight_and_releases_the_rest,
);

async fn a_killed_worker_s_deliveries_go_to_another(kind: Kind) {
    let (service, receiver) = (Service::new(kind), Receiver::new(|_, _| Answer::Held(200)).await);
    service.subscribe("*", &receiver);
    service.send_many(5, |_| Event::new("a"));
    let worker = Process::start(service.db.command(&["worker"]).env("THORN_LEASE", "10m"));
    receiver.has(5).await;
    drop(worker);
    receiver.release();
    service.work_after(5 * MINUTE).await;
    assert_eq!(receiver.count(), 5);
    service.work_after(5 * MINUTE).await;
    assert_eq!((receiver.count(), service.count(DeliveryState::Delivered)), (10, 5));
}

async fn a_stale_worker_cannot_overwrite_an_outcome(kind: Kind) {
    let (service, receiver) = (
        Service::new(kind),
        Receiver::new(|_, n| if n == 0 { Answer::Held(500) } else { Answer::Status(200) }).await,
    );
    service.subscribe("*", &receiver);
    service.send(Event::new("a"), ());
    // With a lease this long it does not renew, and so is as good as paused past it.
    let stale = Process::start(service.db.command(&["worker"]).env("THORN_LEASE", "1h"));
    receiver.has(1).await;
    service.work_after(61 * MINUTE).await;
    receiver.release();
    stale.says("lease has passed").await;
    let (delivery, requests) = (service.only_delivery(), receiver.requests());
    assert_eq!(
        (delivery.state, delivery.attempts, delivery.last_status),
        (DeliveryState::Delivered, 1, Some(200))
    );
    assert_eq!(requests[0].headers["webhook-id"], requests[1].headers["webhook-id"]);
}

async fn a_lease_is_renewed_while_its_attempt_runs(kind: Kind) {
    let (service, receiver) = (
        Service::with(kind, settings().lease(Duration::from_secs(3))),
        Receiver::new(|_, _| Answer::Held(200)).await,
    );
    service.subscribe("*", &receiver);
    service.send(Event::new("a"), ());
    let worker = service.thorn.worker().spawn();
    receiver.has(1).await;
    let first_end = service.only_delivery().next_attempt_at.unwrap();
    until("the lease is longer", || {
        (service.only_delivery().next_attempt_at.unwrap() > first_end).then_some(())
    })
    .await;
    receiver.release();
    worker.shutdown().await.unwrap();
    assert_eq!((receiver.count(), service.only_delivery().state), (1, DeliveryState::Delivered));
}

async fn sigterm_finishes_what_is_in_flight_and_releases_the_rest(kind: Kind) {
    for (deadline, finished) in [("60s", 2), ("0", 0)] {
        let (service, receiver) =
            (Service::new(kind), Receiver::new(|_, _| Answer::Held(200)).await);
        service.subscribe("*", &receiver);
        service.send_many(6, |_| Event::new("a"));
        let settings = [
            ("THORN_MAX_IN_FLIGHT_PER_TARGET", "2"),
            ("THORN_LEASE", "1h"),
            ("THORN_SHUTDOWN_TIMEOUT", deadline),
        ];
        let mut worker = Process::start(service.db.command(&["worker"]).envs(settings));
        receiver.has(2).await;
        worker.signal("TERM");
        worker.says("stopping").await;
        if finished > 0 {
            receiver.release();
        }
        assert_eq!(
            (worker.exit_code().await, service.count(DeliveryState::Delivered)),
            (Some(0), finished)
        );
        receiver.release();
        service.work().await;
        assert_eq!(service.count(DeliveryState::Delivered), 6);
    }
}

#[cfg(any(feature = "postgres", feature = "mysql"))]
mod servers {
    use super::*;
    use crate::support::proxy::Proxy;

    crate::support::on_databases!(["postgres" postgres: Postgres, "mysql" mysql: Mysql] { a_worker_outlives_its_connections });

    async fn a_worker_outlives_its_connections(kind: Kind) {
        let (service, receiver) = (Service::new(kind), Receiver::accepting().await);
        let proxy = Proxy::to(&service.db.url).await;
        service.subscribe("*", &receiver);
        let worker =
            Process::start(service.db.command(&["worker"]).env("DATABASE_URL", &proxy.url));
        service.send(Event::new("before"), ());
        receiver.has(1).await;
        proxy.cut(false);
        service.send(Event::new("during"), ());
        worker.says("trying the database again").await;
        proxy.cut(true);
        until("both are recorded", || (service.count(DeliveryState::Delivered) == 2).then_some(()))
            .await;
        assert_eq!(receiver.events(), ["before", "during"]);
    }
}

#[cfg(feature = "postgres")]
#[tokio::test(flavor = "multi_thread")]
async fn another_process_is_woken_with_no_notify_in_the_writer_s_transaction() {
    use diesel::connection::{Connection, InstrumentationEvent};

    let (service, receiver) = (Service::new(Kind::Postgres), Receiver::accepting().await);
    service.subscribe("*", &receiver);
    let _worker = Process::start(service.db.command(&["worker"]).env("THORN_POLL_INTERVAL", "1h"));
    let listening = "pg_stat_activity WHERE datname = current_database() AND query = 'LISTEN thorn' AND state = 'idle'";
    until("the worker listens", || (service.db.count(listening) == 1).then_some(())).await;
    let conn = &mut diesel::PgConnection::establish(&service.db.url).unwrap();
    conn.set_instrumentation(|event: InstrumentationEvent<'_>| {
        assert!(!format!("{event:?}").to_lowercase().contains("notify"))
    });
    for count in 1..=3 {
        service.thorn.transaction(conn, |tx| Event::new("a").send((), tx)).unwrap();
        receiver.has(count).await;
    }
}
