//! What the portal asks of the API: several patterns, recovery, figures, and words fit for a customer.

use std::time::Duration;

use serde_json::json;
use thorn_diesel::{Event, Settings, Subscription};

use super::Api;
use crate::store::{DAY, Service};
use crate::support::{Answer, Kind, Receiver, on_every_database, settings};

const ADA: &str = "owner:ada";

on_every_database!(a_subscription_s_figures_are_its_own_and_count_every_attempt);

async fn a_subscription_s_figures_are_its_own_and_count_every_attempt(kind: Kind) {
    let service = Service::new(kind);
    let receiver = Receiver::new(|request, _| match request.event() {
        "taken" => Answer::After(Duration::from_millis(20)),
        _ => Answer::Status(400),
    })
    .await;
    let api = Api::mount(&service).await;
    let hook = api.subscribe(ADA, &receiver).await;
    service.subscribe("*", &receiver);
    let stats = async || api.call(ADA, &format!("GET {hook}/stats?period=hour")).await.json;
    assert_eq!(
        json!([stats().await["success_rate"], stats().await["median_ms"]]),
        json!([null, null])
    );
    service.send(Event::new("taken").sender("ada"), ());
    service.work().await;
    service.clock.advance(DAY);
    service.send_many(4, |number| {
        Event::new(if number == 0 { "refused" } else { "taken" }).sender("ada")
    });
    service.work().await;

    let shown = stats().await;
    assert_eq!(
        json!([shown["delivered"], shown["pending"], shown["success_rate"]]),
        json!([3, 1, 0.75])
    );
    assert!(shown["median_ms"].as_f64().unwrap() >= 20.0, "{shown}");
    let steps = shown["timeline"].as_array().unwrap();
    assert!(steps.iter().all(|step| step["median_ms"].is_null() == (step["delivered"] == 0)));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_client_that_sends_back_what_it_read_changes_event_or_events() {
    let (service, receiver) = (Service::new(Kind::Sqlite), Receiver::accepting().await);
    let api = Api::mount(&service).await;
    let wanted = json!({ "events": ["b.*", "a.one", "b.*"], "url": receiver.url, "timeout": "1.5s", "retry_schedule": [5, "1m"] });
    let read = api.send(ADA, "POST /hooks/", &wanted).await.json;
    assert_eq!(
        json!([read["event"], read["events"], read["timeout"], read["retry_schedule"]]),
        json!(["b.*", ["b.*", "a.one"], 1.5, [5.0, 60.0]])
    );
    let line = format!("PUT /hooks/{}", read["id"].as_str().unwrap());
    for (field, value, events) in [
        ("description", json!("Billing, ÉTÉ"), json!(["b.*", "a.one"])),
        ("event", json!("c"), json!(["c", "a.one"])),
        ("events", json!(["d", "e"]), json!(["d", "e"])),
    ] {
        assert_eq!(api.send(ADA, &line, &read).await.status, 200);
        let mut changed = read.clone();
        changed[field] = value;
        let stored = api.send(ADA, &line, changed).await.json;
        assert_eq!(
            (&stored["events"], &stored["retry_schedule"]),
            (&events, &read["retry_schedule"])
        );
    }
    let again = json!({ "events": "e, d", "url": receiver.url, "overwrite": false });
    assert_eq!(api.send(ADA, "POST /hooks/", again).await.status, 409);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_search_pages_through_more_subscriptions_than_one_read_holds() {
    let service = Service::new(Kind::Sqlite);
    let api = Api::mount(&service).await;
    for number in 0..510 {
        let description = if number % 254 == 0 { "Billing, ÉTÉ" } else { "" };
        let wanted =
            Subscription::webhook("a", "http://127.0.0.1:9/?key=hush").name(number.to_string());
        service.thorn.subscribe(wanted.description(description)).unwrap();
    }
    let first = api.call("operator", "GET /hooks/?search=%C3%A9t%C3%A9&limit=2").await;
    let next = first.headers["link"].to_str().unwrap().split(['?', '>']).nth(1).unwrap();
    let second = api.call("operator", &format!("GET /hooks/?{next}")).await.json;
    assert_eq!(
        json!([first.json[0]["name"], first.json[1]["name"], second[0]["name"]]),
        json!(["0", "254", "508"])
    );
    assert_eq!(api.call("operator", "GET /hooks/?search=hush").await.text, "[]");
}

#[tokio::test(flavor = "multi_thread")]
async fn bad_input_to_the_portal_s_routes_is_refused_by_its_field() {
    let (service, receiver) = (Service::new(Kind::Sqlite), Receiver::accepting().await);
    let api = Api::mount(&service).await;
    let hook = api.subscribe(ADA, &receiver).await;
    service.send(Event::new("a").sender("ada"), "kept");
    service.work().await;
    let delivery = format!("POST /deliveries/{}", service.only_delivery().id);
    let (edit, replay) = (format!("PATCH {hook}"), format!("POST {hook}/replay"));
    for (line, body, field) in [
        (&*edit, json!({ "events": [] }), "events"),
        (&edit, json!({ "events": ["a", "b c"] }), "events"),
        (&edit, json!({ "events": [1] }), "events"),
        (&edit, json!({ "event": "a", "events": ["b"] }), "event"),
        (&edit, json!({ "timeout": 0 }), "timeout"),
        (&edit, json!({ "timeout": 91 }), "timeout"),
        (&edit, json!({ "retry_schedule": [-5] }), "retry_schedule"),
        (&edit, json!({ "retry_schedule": 5 }), "retry_schedule"),
        (&edit, json!({ "keep_headers": ["x"] }), "keep_headers"),
        (&replay, json!({ "until": "soon" }), "until"),
        (&replay, json!({ "missed": 2 }), "missed"),
        (&replay, json!({ "dryrun": true }), "dryrun"),
        (&format!("POST {hook}/cancel"), json!({ "dry_run": true }), "dry_run"),
        (&format!("{delivery}/cancel"), json!({ "dry_run": true }), "dry_run"),
        (&format!("{delivery}/replay"), json!({ "dry_run": true }), "dry_run"),
        (
            "GET /deliveries?since=2030-01-02T00:00:00Z&until=2030-01-01T00:00:00Z",
            json!({}),
            "until",
        ),
        ("POST /erasures", json!({}), "subject"),
        ("POST /erasures", json!({ "tenant": "default", "subject": null }), "subject"),
        ("POST /erasures", json!({ "tenant": "default", "sender": "" }), "sender"),
        ("POST /erasures", json!({ "tenant": "default", "owner": "ada" }), "owner"),
        ("POST /erasures", json!({ "tenant": "default", "dry_run": null }), "dry_run"),
        ("POST /erasures", json!({ "subject": "a", "tenant": null }), "tenant"),
        ("POST /sign-in-links", json!({}), "owner"),
        ("POST /sign-in-links", json!({ "owner": "a", "expires_in": "soon" }), "expires_in"),
        ("GET /deliveries?since=yesterday", json!({}), "since"),
    ] {
        let refused = api.send("operator", line, &body).await;
        assert!(refused.status == 400 && refused.json[field][0].is_string(), "{body}: {refused:?}");
    }
    assert_eq!(service.db.count("thorn_events WHERE payload <> 'null'"), 1);
}

#[tokio::test(flavor = "multi_thread")]
async fn only_the_operator_is_told_of_settings() {
    let blocked = ["127.0.0.2/32".parse().unwrap()];
    let service = Service::with(Kind::Sqlite, settings().block_networks(blocked));
    let (api, receiver) = (Api::mount(&service).await, Receiver::accepting().await);
    let hook = api.subscribe(ADA, &receiver).await;
    service.send(Event::new("a").sender("ada"), ());
    // This worker's guard refuses the receiver, and the log keeps its reason.
    service.db.thorn(Settings::default()).worker().run_until_idle().await.unwrap();
    service.db.run("UPDATE thorn_targets SET disabled = 'every attempt failed for the time in THORN_DISABLE_AFTER'");
    let edit = format!("PATCH {hook}");
    for (line, body, words) in [
        (&*edit, json!({ "url": "mailto:ada@example.com" }), "may not add email targets"),
        (&edit, json!({ "url": "http://127.0.0.2/" }), "that address is not allowed"),
        (&edit, json!({ "timeout": 91 }), "at most 90s"),
        (&format!("GET {hook}"), json!({}), "failed for too long"),
        ("GET /deliveries", json!({}), "is a loopback address"),
        (
            &format!("GET /deliveries/{}", service.only_delivery().id),
            json!({}),
            "is a loopback address",
        ),
    ] {
        let told = api.send(ADA, line, &body).await.text;
        assert!(told.contains(words) && !told.contains("THORN_"), "{told}");
        assert!(api.send("operator", line, &body).await.text.contains("THORN_"), "{line}");
    }
}

#[test]
fn a_setting_of_the_console_that_could_become_markup_or_a_policy_is_refused() {
    for (name, value) in [
        ("console_color", "red\"><script>"),
        ("console_name", "a\nb"),
        ("console_frame_origins", "https://a.example;script-src"),
        ("console_frame_origins", "https://a.example/path"),
        ("console_frame_origins", "*"),
        ("console_url", "javascript:alert(1)"),
        ("console_url", "https://a.example/#x"),
    ] {
        assert!(Settings::default().set(name, value).is_err(), "{value}");
    }
    assert!(
        Settings::default()
            .set("console_frame_origins", "https://*.example.com, http://localhost:3000/")
            .is_ok()
    );
}
