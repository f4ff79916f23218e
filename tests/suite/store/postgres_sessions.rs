//! What a worker makes of a session of its own on PostgreSQL. `services/pgbouncer.rs` has the other case.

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
