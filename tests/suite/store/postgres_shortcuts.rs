//! The shortcuts that Thorn takes on PostgreSQL, and tests that need its triggers and locks.

use super::*;
use crate::support::round_trips::RoundTrips;

/// The round trips for each delivery of a long series.
async fn trips_in_a_series(settings: Settings, options: &str) -> usize {
    let (service, receiver) = (Service::new(Kind::Postgres), Receiver::accepting().await);
    service.subscribe("*", &receiver);
    service.send_many(300, |_| Event::new("a").series("s"));
    let trips = RoundTrips::to(&service.db.url);
    let builder = Thorn::builder().settings(settings.poll_interval(MINUTE));
    let thorn = builder.connect(format!("{}{options}", trips.url)).unwrap();
    thorn.worker().run_until_idle().await.unwrap();
    assert_eq!(receiver.count(), 300);
    trips.take() / 300
}

#[tokio::test(flavor = "multi_thread")]
async fn a_series_takes_one_round_trip_for_each_delivery_unless_nothing_may_be_prepared() {
    assert_eq!(trips_in_a_series(settings(), "").await, 1);
    assert_eq!(trips_in_a_series(settings(), "?application_name=shop").await, 1);
    assert_eq!(trips_in_a_series(settings().prepare(false), "").await, 10);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_fan_out_waits_for_the_disk_only_if_it_gives_numbers() {
    let service = Service::new(Kind::Postgres);
    service.db.run(
        "CREATE TABLE commits (name TEXT, waits TEXT);
        CREATE FUNCTION note() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
            INSERT INTO commits VALUES (new.name, current_setting('synchronous_commit'));
            RETURN NULL;
        END $$;
        CREATE TRIGGER note AFTER UPDATE ON thorn_events FOR EACH ROW EXECUTE FUNCTION note();
        DO $$ BEGIN
            EXECUTE format('ALTER DATABASE %I SET synchronous_commit = local', current_database());
        END $$",
    );
    for event in [Event::new("plain"), Event::new("numbered").series("s")] {
        service.send(event, ());
        service.db.thorn(settings()).worker().run_until_idle().await.unwrap();
    }
    let expected = "commits WHERE (name, waits) IN (('plain', 'off'), ('numbered', 'local'))";
    assert_eq!((service.db.count(expected), service.db.count("commits")), (2, 2));
}

#[tokio::test(flavor = "multi_thread")]
async fn an_event_is_not_fanned_out_together_with_another_tenant_s_backlog() {
    let (service, receiver) = (Service::new(Kind::Postgres), Receiver::accepting().await);
    let webhook = |tenant| Subscription::webhook("*", &receiver.url).tenant(tenant);
    service.thorn.subscribe(webhook("large").paused(true)).unwrap();
    service.thorn.subscribe(webhook("small")).unwrap();
    service.send_many(1000, |_| Event::new("a").tenant("large"));
    service.send(Event::new("b").tenant("small"), ());
    let _busy_target = service.db.hold("SELECT FROM thorn_targets WHERE state = 1 FOR UPDATE");
    let _worker = service.thorn.worker().spawn();
    assert_eq!(receiver.has(1).await[0].event(), "b");
}

#[cfg(feature = "async-postgres")]
#[tokio::test(flavor = "multi_thread")]
async fn a_transaction_does_not_commit_if_the_storing_of_its_events_was_cut_short() {
    use diesel_async::{AsyncConnection, AsyncPgConnection};
    use thorn_diesel::Error;

    let service = Service::new(Kind::Postgres);
    let conn = &mut AsyncPgConnection::establish(&service.db.url).await.unwrap();
    let result = service.thorn.transaction_async(conn, async |tx| {
        Event::new("a").send((), tx).await?;
        let _lock = service.db.hold("LOCK thorn_events");
        let waits = || (service.db.waiting_at("INSERT INTO thorn_events") == 1).then_some(());
        tokio::select! {
            _ = tx.transaction_async(async |_| Ok::<_, Error>(())) => panic!("it did not wait"),
            () = until("the insert waits", waits) => Ok::<_, Error>(()),
        }
    });
    assert!(matches!(result.await, Err(Error::Aborted(_))));
    assert_eq!(service.db.count("thorn_events"), 0);
}

/// Each full turn is cut after eight tenants, since each of their events has 500 deliveries.
#[tokio::test(flavor = "multi_thread")]
async fn turns_without_the_backlogs_pass_none_of_them_over() {
    let (service, receiver) = (Service::new(Kind::Postgres), Receiver::accepting().await);
    for tenant in 0..10 {
        let first = Subscription::webhook("*", &receiver.url).tenant(tenant).paused(true);
        service.thorn.subscribe(first).unwrap();
    }
    service.db.run(
        "INSERT INTO thorn_targets
            (id, subscription_id, strikes, held_until, paced_until, state, place, kind, label, address)
        SELECT id * 1000 + n, subscription_id, 0, 0, 0, state, n, kind, label, address
        FROM thorn_targets, generate_series(1, 499) n",
    );
    service.send_many(1000, |n| Event::new("a").tenant(n % 10));
    // The tenant with no backlog has eleven new events for each turn.
    service.db.run(
        "CREATE FUNCTION more() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
            INSERT INTO thorn_events (created_at, flags, uuid, name, tenant, source, payload)
            SELECT 0, 0, uuid_send(gen_random_uuid()), 'b', 'small', 'thorn', '0'
            FROM generate_series(1, 11)
            WHERE NOT EXISTS (SELECT FROM thorn_events WHERE tenant = 'small' AND fanned_out = 0);
            RETURN NULL;
        END $$;
        CREATE TRIGGER more AFTER UPDATE ON thorn_events EXECUTE FUNCTION more();
        UPDATE thorn_events SET flags = flags WHERE false",
    );
    let _worker = service.thorn.worker().spawn();
    let served = |tenant| {
        service.db.count(&format!("thorn_events WHERE fanned_out = 1 AND tenant = '{tenant}'"))
    };
    until("the first has had four turns", || (served(0) >= 4).then_some(())).await;
    assert!(served(9) > 0);
}
