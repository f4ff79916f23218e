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
    use crate::store::refusals::{reports_stalled, watched_worker};
    use crate::support::PATIENCE;
    use crate::support::database::connected;
    use crate::support::proxy::Proxy;

    crate::support::on_databases!(["postgres" postgres: Postgres, "mysql" mysql: Mysql] {
        a_worker_outlives_its_connections,
        a_worker_replaces_connections_that_fall_silent,
        a_call_fails_at_its_deadline_and_the_next_one_works,
        a_worker_frozen_inside_a_transaction_loses_its_locks,
        a_migration_and_a_user_s_statement_have_no_deadline,
        healthz_fails_while_fan_out_hangs_and_claims_go_on,
    });

    const SHORT_TIMEOUT: Duration = Duration::from_secs(2);
    const LOCK_META: &str = "SELECT id FROM thorn_meta FOR UPDATE";

    fn impatient_worker(db: &Db) -> std::process::Command {
        let mut command = db.command(&["worker"]);
        command.env("THORN_DATABASE_TIMEOUT", "2s").env("THORN_LEASE", "3s");
        command
    }

    /// The command has async connections, and this process has blocking ones.
    async fn a_worker_replaces_connections_that_fall_silent(kind: Kind) {
        let (service, receiver) = (Service::new(kind), Receiver::accepting().await);
        let proxy = Proxy::to(&service.db.url).await;
        service.subscribe("*", &receiver);
        let outlasts_silence = async |delivered: usize| {
            for more in 1..=2 {
                service.send(Event::new("a"), ());
                service.has_delivered(delivered + more).await;
                proxy.silence();
            }
        };
        let worker = Process::start(impatient_worker(&service.db).env("DATABASE_URL", &proxy.url));
        outlasts_silence(0).await;
        worker.says("abandoning a call").await;
        drop(worker);

        let impatient = settings().database_timeout(SHORT_TIMEOUT).lease(Duration::from_secs(3));
        let thorn = Thorn::builder().settings(impatient).connect_async(&proxy.url).await.unwrap();
        let worker = thorn.worker().spawn();
        outlasts_silence(2).await;
        worker.shutdown().await.unwrap();
    }

    async fn a_call_fails_at_its_deadline_and_the_next_one_works(kind: Kind) {
        let service = Service::new(kind);
        let proxy = Proxy::to(&service.db.url).await;
        let impatient = Thorn::builder().settings(settings().database_timeout(SHORT_TIMEOUT));
        let thorn = impatient.connect_async(&proxy.url).await.unwrap();
        thorn.deliveries_async(DeliveryQuery::new()).await.unwrap();
        let _lock = service.db.hold(LOCK_META);
        let subscription = Subscription::webhook("*", "http://127.0.0.1:1/");
        let subscribed = thorn.subscribe_async(subscription);
        let error = tokio::time::timeout(PATIENCE, subscribed).await.unwrap().unwrap_err();
        assert!(error.to_string().contains("THORN_DATABASE_TIMEOUT"), "{error}");
        // The connection of the first call is not trusted either.
        proxy.silence();
        thorn.deliveries_async(DeliveryQuery::new()).await.unwrap();
    }

    async fn a_worker_frozen_inside_a_transaction_loses_its_locks(kind: Kind) {
        let (service, receiver) = (Service::new(kind), Receiver::accepting().await);
        service.subscribe("*", &receiver);
        service.send(Event::new("a"), ());
        let lock = service.db.hold(LOCK_META);
        let frozen = Process::start(&mut impatient_worker(&service.db));
        until("it waits for the lock", || (service.db.waiting_at("thorn_meta") > 0).then_some(()))
            .await;
        frozen.signal("STOP");
        drop(lock);
        let _other = Process::start(&mut impatient_worker(&service.db));
        service.has_delivered(1).await;
        frozen.signal("CONT");
        service.send(Event::new("b"), ());
        service.has_delivered(2).await;
        assert_eq!(receiver.events(), ["a", "b"]);
    }

    async fn healthz_fails_while_fan_out_hangs_and_claims_go_on(kind: Kind) {
        let (service, receiver) = (Service::new(kind), Receiver::accepting().await);
        service.subscribe("*", &receiver);
        service.send(Event::new("a"), ());
        let (_worker, health) = watched_worker(&mut service.db.command(&["worker"])).await;
        service.has_delivered(1).await;
        let lock = service.db.hold(LOCK_META);
        service.send(Event::new("b"), ());
        reports_stalled(&health, &["fan-out"]).await;
        service.thorn.replay(service.only_delivery().id).unwrap();
        receiver.has(2).await;
        drop(lock);
        reports_stalled(&health, &[]).await;
    }

    async fn a_migration_and_a_user_s_statement_have_no_deadline(kind: Kind) {
        let db = Db::new(kind);
        let thorn = db.thorn(settings().database_timeout(SHORT_TIMEOUT));
        let lock = db.hold(match kind {
            Kind::Postgres => "LOCK TABLE thorn_meta, thorn_events",
            _ => "LOCK TABLES thorn_meta WRITE, thorn_events WRITE",
        });
        std::thread::scope(|scope| {
            let migration = scope.spawn(|| thorn.migrate());
            let write = scope.spawn(|| {
                connected!(kind, &db.url, |conn| thorn
                    .transaction(conn, |tx| Event::new("a").send((), tx)))
            });
            // These outlast the deadline that the two would have had, and the server's limit too.
            (0..2).for_each(|_| assert!(thorn.send(&Event::new("b"), ()).is_err()));
            drop(lock);
            migration.join().unwrap().unwrap();
            write.join().unwrap().unwrap();
        });
        assert_eq!(db.count("thorn_events"), 1);
    }

    /// A client that stops in the middle of a message is beyond the server's timeouts. So is this one,
    /// which sets none.
    #[cfg(feature = "postgres")]
    #[tokio::test(flavor = "multi_thread")]
    async fn a_transaction_that_outlives_its_limit_is_ended_and_no_other() {
        let (service, receiver) = (Service::new(Kind::Postgres), Receiver::accepting().await);
        service.subscribe("*", &receiver);
        service.send(Event::new("a"), ());
        let mut bystander = service.db.hold("SELECT 1");
        let name = "SET LOCAL application_name = 'thorn, at most 1 ms'";
        let _stuck = service.db.hold(&format!("{name}; {LOCK_META}"));
        let _worker = Process::start(&mut impatient_worker(&service.db));
        receiver.has(1).await;
        bystander.batch_execute("COMMIT").unwrap();
    }

    /// Some managed databases take that right away.
    #[cfg(feature = "postgres")]
    #[tokio::test(flavor = "multi_thread")]
    async fn a_role_that_may_end_no_session_is_told_so_and_maintenance_goes_on() {
        let service = Service::new(Kind::Postgres);
        service.db.make_numbers();
        service.db.add_events(3, 0);
        service.db.run("REVOKE EXECUTE ON FUNCTION pg_terminate_backend FROM PUBLIC");
        service.db.run("GRANT ALL ON ALL TABLES IN SCHEMA public TO pg_monitor");
        let url = format!("{}?options=-crole%3Dpg_monitor", service.db.url);
        let worker = Process::start(service.db.command(&["worker"]).env("DATABASE_URL", url));
        worker.says("cannot end the transactions of frozen processes").await;
        until("all is purged", || (service.db.count("thorn_events") == 0).then_some(())).await;
    }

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
