//! Rows that the database refuses to store, or that cannot be read. Each must harm only itself.

use super::*;
use crate::api::{client, reply};
use crate::support::database::connected;
use crate::support::process::Process;
use crate::support::{Answer, on_every_database};

on_every_database!(
    an_answer_that_cannot_be_stored_holds_no_other_outcome_back,
    an_event_that_cannot_be_fanned_out_holds_back_only_its_tenant_and_is_reported,
    targets_that_cannot_be_claimed_hold_back_no_other_and_are_reported,
    a_send_that_fails_does_not_use_up_its_idempotency_key,
);

impl Db {
    /// Makes each `verb` on a table fail if `condition` holds for its row, `old` or `new`.
    pub fn refuse(&self, verb: &str, table: &str, condition: &str) {
        let head = format!("CREATE TRIGGER refuse BEFORE {verb} ON {table} FOR EACH ROW");
        self.run_verbatim(&match self.kind {
            Kind::Sqlite => format!("{head} WHEN {condition} BEGIN SELECT RAISE(ABORT, 'refused'); END"),
            Kind::Postgres => format!(
                "CREATE FUNCTION refuse() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RAISE ''refused''; END';
                {head} WHEN ({condition}) EXECUTE FUNCTION refuse()"
            ),
            Kind::Mysql => {
                format!("{head} IF {condition} THEN SIGNAL SQLSTATE '45000' SET MESSAGE_TEXT = 'refused'; END IF")
            }
        });
    }

    pub fn stop_refusing(&self) {
        self.run(match self.kind {
            Kind::Postgres => "DROP FUNCTION refuse CASCADE",
            _ => "DROP TRIGGER refuse",
        });
    }
}

/// A service whose database cannot hold a tick in `column`. On PostgreSQL its encoding has none.
pub fn without_ticks(
    kind: Kind,
    builder: Builder,
    verb: &str,
    table: &str,
    column: &str,
) -> Service {
    #[cfg(feature = "postgres")]
    if kind == Kind::Postgres {
        let (db, clock) = (Db::in_windows_1252(), Clock::new());
        db.run(&thorn_diesel::Migration::for_url(&db.url).unwrap().up);
        return Service { thorn: db.connect(builder.clock(clock.clone())), clock, db };
    }
    let service = Service::built(kind, builder);
    service.db.refuse(verb, table, &format!("new.{column} LIKE '%✓%'"));
    service
}

async fn an_answer_that_cannot_be_stored_holds_no_other_outcome_back(kind: Kind) {
    let builder = Thorn::builder().settings(settings());
    let service = without_ticks(kind, builder, "UPDATE", "thorn_deliveries", "success");
    let receiver = Receiver::new(|request, _| {
        Answer::Full(200, String::new(), if request.body == "7" { "ok ✓" } else { "ok" }.into())
    })
    .await;
    service.subscribe("*", &receiver);
    service.send_many(100, |_| Event::new("a"));
    service.work().await;
    assert_eq!((service.count(DeliveryState::Delivered), receiver.count()), (100, 100));
    let attempts = service.thorn.attempts(service.deliveries()[7].id).unwrap();
    assert_eq!(attempts[0].response.as_deref(), Some("ok \\u2713"));
}

/// A worker with a short lease, and the address of its `/healthz`.
pub async fn watched_worker(command: &mut std::process::Command) -> (Process, String) {
    let worker = Process::start(command.args(["--listen", "127.0.0.1:0"]).env("THORN_LEASE", "3s"));
    let url = worker.says("Metrics are at ").await.replace("/metrics", "/healthz");
    (worker, url)
}

/// Waits until `/healthz` names exactly these services as stalled.
pub async fn reports_stalled(url: &str, services: &[&str]) {
    let runtime = tokio::runtime::Handle::current();
    let ask = || tokio::task::block_in_place(|| runtime.block_on(reply(client().get(url))));
    let is_expected = |reply: crate::api::Reply| match services {
        [] => reply.status == 200,
        _ => reply.status == 503 && reply.json["services"] == serde_json::json!(services),
    };
    until(&format!("/healthz names {services:?}"), || is_expected(ask()).then_some(())).await;
}

async fn an_event_that_cannot_be_fanned_out_holds_back_only_its_tenant_and_is_reported(kind: Kind) {
    let (service, receiver) = (Service::new(kind), Receiver::accepting().await);
    ["a", "b"].into_iter().for_each(|tenant| service.subscribe_tenant(tenant, &receiver));
    service
        .send_many(40, |n| Event::new(if n == 30 { "bad" } else { "a" }).tenant("a").series("s"));
    service.send(Event::new("b").tenant("b"), ());
    service.db.refuse("UPDATE", "thorn_events", "new.name = 'bad'");
    let error = service.thorn.worker().run_until_idle().await.unwrap_err().to_string();
    assert!(error.contains(r#"tenant "a""#) && error.contains("refused"), "{error}");
    assert_eq!(service.count(DeliveryState::Delivered), 31);

    let (_worker, health) = watched_worker(&mut service.db.command(&["worker"])).await;
    reports_stalled(&health, &["fan-out"]).await;
    service.send(Event::new("b").tenant("b"), ());
    service.has_delivered(32).await;
    service.db.stop_refusing();
    service.has_delivered(42).await;
    reports_stalled(&health, &[]).await;
}

async fn targets_that_cannot_be_claimed_hold_back_no_other_and_are_reported(kind: Kind) {
    let (service, receiver) = (Service::new(kind), Receiver::accepting().await);
    service.subscribe_many(2, "bad", &receiver);
    let last_bad = service.db.number("SELECT max(id) AS n FROM thorn_targets");
    service.subscribe("good", &receiver);
    service.db.refuse("UPDATE", "thorn_deliveries", &format!("new.target_id <= {last_bad}"));
    ["bad", "good"].into_iter().for_each(|name| service.send(Event::new(name), ()));
    let error = service.thorn.worker().run_until_idle().await.unwrap_err().to_string();
    assert!(error.contains("cannot be claimed") && error.contains("refused"), "{error}");
    assert_eq!(service.count(DeliveryState::Delivered), 1);

    let (_worker, health) = watched_worker(&mut service.db.command(&["worker"])).await;
    reports_stalled(&health, &["claiming"]).await;
    service.send(Event::new("good"), ());
    service.has_delivered(2).await;
    service.db.stop_refusing();
    service.has_delivered(4).await;
    reports_stalled(&health, &[]).await;
}

/// A view stands in for a row that the server cannot read, such as one with a damaged page.
#[cfg(feature = "postgres")]
#[tokio::test(flavor = "multi_thread")]
async fn a_payload_that_cannot_be_read_fails_its_own_attempt_and_is_retried() {
    let (service, receiver) = (Service::new(Kind::Postgres), Receiver::accepting().await);
    let subscription = Subscription::webhook("*", &receiver.url).paused(true);
    service.thorn.subscribe(subscription.clone()).unwrap();
    ["bad", "good"].into_iter().for_each(|name| service.send(Event::new(name), "x".repeat(10_000)));
    service.work().await;
    service.db.run(
        "ALTER TABLE thorn_events RENAME TO events;
        CREATE VIEW thorn_events AS
        SELECT id, created_at, flags, fanned_out, uuid, name, tenant, sender, source, subject, series,
            sequence, extra, CASE name WHEN 'bad' THEN name::int::text ELSE payload END AS payload
        FROM events",
    );
    service.thorn.subscribe(subscription.paused(false)).unwrap();
    service.work().await;
    let [bad, good] = service.deliveries().try_into().unwrap();
    assert_eq!((bad.state, good.state), (DeliveryState::Pending, DeliveryState::Delivered));
    assert!(bad.last_error.unwrap().contains("cannot be read"));

    service.db.run("DROP VIEW thorn_events; ALTER TABLE events RENAME TO thorn_events");
    service.work_after(DAY).await;
    assert_eq!(service.count(DeliveryState::Delivered), 2);
}

async fn a_send_that_fails_does_not_use_up_its_idempotency_key(kind: Kind) {
    let service = Service::new(kind);
    service.db.refuse("INSERT", "thorn_events", "new.name = 'bad'");
    let keyed = |name, key| Event::new(name).idempotency_key(key);
    connected!(kind, &service.db.url, |conn| {
        assert!(keyed("bad", 1).send((), &mut service.thorn.on(conn)).is_err());
        keyed("good", 1).send((), &mut service.thorn.on(conn)).unwrap();
        let again = service.thorn.transaction(conn, |tx| {
            assert!(keyed("bad", 2).send((), tx).is_err());
            keyed("good", 2).send((), tx)
        });
        // There any error ends the transaction.
        assert_eq!(again.is_err(), kind == Kind::Postgres);
    });
    assert_eq!(service.db.count("thorn_events"), if kind == Kind::Postgres { 1 } else { 2 });
}
