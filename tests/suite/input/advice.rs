//! What Thorn tells someone to do is what would help.

use std::time::Duration;

use thorn_diesel::{Event, Settings, Subscription, Thorn, WaitingFor};

use crate::store::Service;
use crate::support::process::fails;
use crate::support::{Answer, Db, Kind, Receiver, on_every_database, settings};

on_every_database!(a_target_that_is_down_is_named_by_the_doctor_and_by_its_waiting_deliveries);

async fn a_target_that_is_down_is_named_by_the_doctor_and_by_its_waiting_deliveries(kind: Kind) {
    let hour = Duration::from_secs(3600);
    let slow = settings().probe_interval(hour).retry_delay(hour).max_in_flight_per_target(1);
    let service = Service::with(kind, slow);
    let receiver = Receiver::new(|_, _| Answer::Status(500)).await;
    service.subscribe("*", &receiver);
    service.send_many(200, |_| Event::new("a"));
    service.work().await;
    for table in ["thorn_deliveries", "thorn_targets"] {
        service.db.run(&format!("UPDATE {table} SET due_at = due_at - 600000000"));
    }

    let untried = service.deliveries().into_iter().find(|one| one.attempts == 0).unwrap();
    assert_eq!(untried.waiting_for, Some(WaitingFor::Recovery));
    assert!(untried.last_error.unwrap().contains(&format!("{} is down", untried.target)));
    let report = fails(&mut service.db.command(&["doctor"]), 1);
    assert!(report.contains(&format!("{} is down", untried.target)), "{report}");
    assert!(report.contains("500") && !report.contains("start a worker"), "{report}");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_program_that_reads_no_variables_is_told_of_the_method() {
    let service = Service::built(Kind::Sqlite, Thorn::builder());
    let subscribe = |url| Subscription::webhook("*", url);
    let refusal = |subscription| service.thorn.subscribe(subscription).unwrap_err().to_string();
    let too_large = service.thorn.send(&Event::new("a"), "x".repeat(2 << 20)).unwrap_err();
    for (error, method) in [
        (refusal(subscribe("http://127.0.0.1:9/")), ".allow_networks("),
        (refusal(subscribe("http://127.0.0.1:9/").owner(1)), ".owner_allow_networks("),
        (refusal(subscribe("mailto:ada@example.com").owner(1)), ".owner_email("),
        (too_large.to_string(), ".max_payload("),
    ] {
        assert!(error.contains(method) && error.contains("Settings::from_env()"), "{error}");
    }

    let reading = service.db.thorn(Settings::from_env().unwrap());
    let error = reading.subscribe(subscribe("http://127.0.0.1:9/")).unwrap_err().to_string();
    assert!(error.ends_with("set THORN_ALLOW_NETWORKS=127.0.0.0/8"), "{error}");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_pattern_that_matches_no_declared_type_is_pointed_out() {
    let db = Db::migrated();
    db.cli(&["subscribe", "*.paid,invoices.*,thorn.*", "mailto:a@example.com"]);
    assert!(!db.cli(&["doctor"]).contains("no type in the catalog"));
    db.cli(&["catalog", "set", "invoice.paid"]);
    let report = db.cli(&["doctor"]);
    assert!(report.contains("no type in the catalog matches invoices.*;"), "{report}");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_search_that_finds_none_or_too_many_says_what_to_try() {
    let (service, receiver) = (Service::new(Kind::Sqlite), Receiver::accepting().await);
    assert!(service.db.cli(&["deliveries", "--state", "failed"]).contains("--state pending"));
    let named = |owner| Subscription::webhook("*", &receiver.url).name("crm").owner(owner);
    let ids = ["ada", "bob"].map(|owner| service.thorn.subscribe(named(owner)).unwrap().id);
    let error = fails(&mut service.db.command(&["subscriptions", "show", "crm"]), 1);
    assert!(error.contains(&format!("{} for bob", ids[1])), "{error}");
}
