//! Typed events and their handlers.

use std::sync::{Arc, Mutex};

use serde::{Deserialize, Serialize};
use thorn_diesel::{BusEvent, Context, Handler, Received};

use super::*;
use crate::support::process::{Process, fails};
use crate::support::{on_every_database, until};

on_every_database!(
    keys_chain_and_each_handler_fails_alone,
    a_handler_waits_for_a_worker_that_has_it,
    an_event_that_no_longer_deserialises_fails_and_can_be_replayed,
    a_worker_killed_between_two_handlers_repeats_only_the_unfinished_one,
);

#[derive(Debug, PartialEq, Serialize, Deserialize, BusEvent)]
struct RecordCreated {
    #[event(subject, series)]
    id: u32,
    #[event(tenant)]
    tenant: Option<String>,
}

const RECORD: RecordCreated = RecordCreated { id: 7, tenant: None };

#[derive(Clone, Default)]
struct Runs(Arc<Mutex<Vec<String>>>);

impl Runs {
    /// A handler that notes its name, and fails the first `failures` times.
    fn handler(&self, name: &'static str, key: &str, failures: usize) -> Handler {
        let runs = self.0.clone();
        let run = move |event: Received<RecordCreated>| {
            assert_eq!((event.data.id, event.subject.as_deref()), (7, Some("7")));
            let mut runs = runs.lock().unwrap();
            runs.push(name.to_owned());
            if runs.iter().filter(|run| *run == name).count() > failures {
                Ok(())
            } else {
                Err("not yet")
            }
        };
        Handler::blocking(name, run).on(key)
    }

    fn all(&self) -> Vec<String> {
        self.0.lock().unwrap().clone()
    }
}

async fn keys_chain_and_each_handler_fails_alone(kind: Kind) {
    let (runs, receiver) = (Runs::default(), Receiver::accepting().await);
    let handlers = [
        runs.handler("created", RecordCreated::KEY, 0),
        runs.handler("record", "record", 1),
        runs.handler("other", "record.deleted", 0),
        runs.handler("eager-created", "record.created", 0).eager(),
        runs.handler("eager-record", "record", 9).eager(),
    ];
    let service = Service::built(
        kind,
        handlers.into_iter().fold(Thorn::builder().settings(settings()), Builder::handler),
    );
    service
        .thorn
        .subscribe(Subscription::webhook("record.*", &receiver.url).tenant("acme"))
        .unwrap();
    service.thorn.publish(&RecordCreated { tenant: Some("acme".into()), ..RECORD }).unwrap();
    assert_eq!(runs.all(), ["eager-record", "eager-created"]);
    service.work().await;
    service.work_after(2 * MINUTE).await;
    assert_eq!(runs.all()[2..], ["record", "created", "record"]);
    assert_eq!(
        (receiver.bodies(), service.count(DeliveryState::Delivered)),
        (vec![r#"{"id":7,"tenant":"acme"}"#.to_owned()], 3)
    );
}

async fn a_handler_waits_for_a_worker_that_has_it(kind: Kind) {
    let runs = Runs::default();
    let service = Service::built(kind, Thorn::builder().handler(runs.handler("kept", "record", 0)));
    drop(service.db.connect(Thorn::builder().handler(runs.handler("dropped", "record", 0))));
    service.thorn.publish(&RECORD).unwrap();
    service.db.cli(&["worker", "--until-idle"]);
    assert_eq!((runs.all().len(), service.count(DeliveryState::Pending)), (0, 2));
    service.work().await;
    assert_eq!(runs.all(), ["kept"]);

    let report = fails(&mut service.db.command(&["doctor"]), 1);
    assert!(
        report.contains("thorn handlers retire dropped") && !report.contains("retire kept"),
        "{report}"
    );
    service.db.cli(&["handlers", "retire", "dropped"]);
    service.work().await;
    assert_eq!(
        (
            service.db.count("thorn_deliveries"),
            service.db.cli_json(&["handlers", "list"])[0]["name"].as_str()
        ),
        (1, Some("kept"))
    );
    service.db.cli(&["doctor"]);
}

async fn an_event_that_no_longer_deserialises_fails_and_can_be_replayed(kind: Kind) {
    let service = Service::built(
        kind,
        Thorn::builder().handler(Runs::default().handler("index", "record", 0)),
    );
    let context = Context::new().user("ada").value("address", "192.0.2.1");
    service.send(
        Event::new("record.created").context(context.clone()),
        serde_json::json!({ "key": 7 }),
    );
    service.work().await;
    let failed = service.only_delivery();
    assert!(
        failed.state == DeliveryState::Failed
            && failed.last_error.unwrap().contains("missing field `id`")
    );

    let mended = Handler::blocking("index", move |event: Received| {
        if event.context == context { Ok(()) } else { Err("no context") }
    });
    let upgraded = service.db.connect(Thorn::builder().handler(mended.on("record")));
    upgraded.replay(failed.id).unwrap();
    upgraded.worker().run_until_idle().await.unwrap();
    assert_eq!(service.only_delivery().state, DeliveryState::Delivered);
}

/// The test runs itself again as the worker that is to be killed.
async fn a_worker_killed_between_two_handlers_repeats_only_the_unfinished_one(kind: Kind) {
    let runs = Runs::default();
    let first = Thorn::builder()
        .settings(settings().lease(10 * MINUTE))
        .handler(runs.handler("first", "record", 0));
    if let Ok(url) = std::env::var("TEST_WORKER_URL") {
        let hang = |_: Received| async {
            println!("the second has begun");
            std::future::pending::<Result<(), String>>().await
        };
        return first
            .handler(Handler::new("second", hang).on("record.created"))
            .connect(url)
            .unwrap()
            .worker()
            .ttl(2 * MINUTE)
            .run()
            .await
            .unwrap();
    }
    let service = Service::built(kind, first.handler(runs.handler("second", "record.created", 0)));
    service.thorn.publish(&RECORD).unwrap();
    let name =
        format!("store::bus::{}::a_worker_killed_between", format!("{kind:?}").to_lowercase());
    let worker = Process::start(
        std::process::Command::new(std::env::current_exe().unwrap())
            .args([&name, "--nocapture"])
            .env("TEST_WORKER_URL", &service.db.url),
    );
    until("the second has begun", || worker.log().contains("the second has begun").then_some(()))
        .await;
    drop(worker);
    service.work_after(11 * MINUTE).await;
    assert_eq!(
        (runs.all(), service.count(DeliveryState::Delivered)),
        (vec!["second".to_owned()], 2)
    );
}

#[test]
fn a_system_time_is_sent_as_iso_8601_and_reaches_a_typed_handler() {
    #[derive(Debug, PartialEq, Serialize, Deserialize, BusEvent)]
    struct BackupFinished {
        at: std::time::SystemTime,
    }
    let (handled, received) = std::sync::mpsc::channel();
    let keep = move |event: Received<BackupFinished>| handled.send(event.data);
    let handler = Handler::blocking("keep", keep).on("backup").eager();
    let (thorn, events) = Thorn::builder().handler(handler).recording().unwrap();
    let backup = BackupFinished { at: std::time::UNIX_EPOCH + Duration::new(1_900_000_000, 5) };
    thorn.publish(&backup).unwrap();
    assert_eq!(events.assert_sent("backup.finished").data["at"], "2030-03-17T17:46:40.000000005Z");
    assert_eq!(received.try_recv(), Ok(backup));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_bus_event_can_have_a_key_of_one_part() {
    #[derive(serde::Serialize, thorn_diesel::BusEvent)]
    #[event(key = "reindex")]
    struct SearchOutdated;

    let (calls, heard) = std::sync::mpsc::channel();
    let handler = Handler::blocking("index", move |event: Received| calls.send(event.name));
    let service = Service::built(Kind::Sqlite, Thorn::builder().handler(handler.on("reindex")));
    service.thorn.publish(&SearchOutdated).unwrap();
    service.work().await;
    assert_eq!(Vec::from_iter(heard.try_iter()), ["reindex"]);
    assert_eq!((SearchOutdated::TYPE, SearchOutdated::ACTION), ("reindex", ""));
}
