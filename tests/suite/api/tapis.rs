//! Events and subscriptions in the shapes of Tapis.

use serde_json::{Value, json};
use thorn_diesel::{Replay, Subscription};

use super::Api;
use crate::store::{DAY, Service};
use crate::support::{Kind, Receiver, on_every_database};

on_every_database!(
    an_event_s_data_arrives_unchanged_and_its_series_is_counted_for_each_subject,
    a_missed_event_is_replayed_in_the_series_of_its_subject,
);

fn subscription(subject: &str, receiver: &Receiver) -> Value {
    json!({
        "name": null,
        "description": null,
        "ttlMinutes": null,
        "typeFilter": "jobs.*.*",
        "subjectFilter": subject,
        "deliveryTargets": [{ "deliveryMethod": "WEBHOOK", "deliveryAddress": receiver.url }],
    })
}

fn with(mut object: Value, more: Value) -> Value {
    object.as_object_mut().unwrap().extend(more.as_object().unwrap().clone());
    object
}

fn event(more: Value) -> Value {
    let required = json!({ "source": "Jobs", "type": "jobs.new~status.DONE", "timestamp": "2030-01-31T12:00:00Z" });
    with(required, more)
}

async fn an_event_s_data_arrives_unchanged_and_its_series_is_counted_for_each_subject(kind: Kind) {
    let (service, receiver) = (Service::new(kind), Receiver::accepting().await);
    let api = Api::mount(&service).await;
    assert_eq!(
        api.send("operator", "POST /hooks/", subscription("*", &receiver)).await.status,
        201
    );
    let arrived = async |event: Value| {
        let sent = api.send("service:jobs", "POST /events", event).await;
        assert_eq!(sent.status, 202, "{sent:?}");
        service.work().await;
        receiver.requests().pop().unwrap().json()["event"].take()
    };

    let whole = event(json!({
        "subject": "1", "data": "{\"état\": \"a\\nb\"}", "seriesId": "s", "tenant": "default",
        "user": "ada", "deleteSubscriptionsMatchingSubject": false, "endSeries": false,
    }));
    let ignored = json!({ "uuid": "x", "received": "y", "seriesSeqCount": 9 });
    let got = arrived(with(whole.clone(), ignored)).await;
    let own = json!({ "uuid": got["uuid"], "received": got["received"], "seriesSeqCount": 1 });
    assert_eq!(got, with(whole, own));
    assert!(got["uuid"] != "x" && got["received"] != "y");

    for (more, data, count) in [
        (json!({ "subject": "2", "seriesId": "s", "data": "null" }), json!("null"), 1),
        (
            json!({ "subject": "1", "seriesId": "s", "data": null, "endSeries": true }),
            json!(null),
            2,
        ),
        (
            json!({ "subject": "2", "seriesId": "s", "deleteSubscriptionsMatchingSubject": true }),
            json!(null),
            2,
        ),
        (json!({ "subject": "1", "seriesId": "s", "data": "" }), json!(""), 1),
        (json!({ "subject": "2", "seriesId": "s" }), json!(null), 1),
        (
            json!({ "subject": "", "seriesId": "", "deleteSubscriptionsMatchingSubject": true }),
            json!(null),
            -1,
        ),
    ] {
        let got = arrived(event(more.clone())).await;
        assert_eq!((&got["data"], &got["seriesSeqCount"]), (&data, &json!(count)), "{more}");
    }

    for (subject, count) in [("1", 1), ("2", 2)] {
        let got =
            arrived(json!({ "event": "jobs.a.b", "data": "x", "series": "s", "subject": subject }))
                .await;
        assert_eq!((&got["data"], &got["seriesSeqCount"]), (&json!("\"x\""), &json!(count)));
    }
}

async fn a_missed_event_is_replayed_in_the_series_of_its_subject(kind: Kind) {
    let (service, receiver) = (Service::new(kind), Receiver::accepting().await);
    let api = Api::mount(&service).await;
    let made = service.subscribe("*", &receiver);
    for (enabled, subject) in [(false, "1"), (true, "1"), (true, "2")] {
        service.change(&made, Subscription::changes().enabled(enabled).paused(true));
        let sent = event(json!({ "subject": subject, "seriesId": "s" }));
        api.send("operator", "POST /events", sent).await;
        service.work().await;
    }
    assert_eq!(service.replay(&made, Replay::new().missed()), [0, 0, 1]);
    assert_eq!(service.db.count("(SELECT DISTINCT series_key FROM thorn_deliveries) series"), 2);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_subscription_lasts_a_week_and_each_post_makes_one() {
    let (service, receiver) = (Service::new(Kind::Sqlite), Receiver::accepting().await);
    let api = Api::mount(&service).await;
    let week = api.send("operator", "POST /hooks/", subscription("1", &receiver)).await.json;
    let mut lasting = with(subscription("*", &receiver), json!({ "ttlMinutes": 0 }));
    let mailbox = json!({ "deliveryMethod": "EMAIL", "deliveryAddress": "ops@example.com" });
    lasting["deliveryTargets"].as_array_mut().unwrap().push(mailbox);
    let lasting = api.send("operator", "POST /hooks/", lasting).await.json;
    assert_eq!(
        json!([
            week["ttl_minutes"],
            week["subject"],
            lasting["expiry"],
            lasting["targets"][1]["url"]
        ]),
        json!([7 * 24 * 60, "1", null, "mailto:ops@example.com"])
    );
    for (wait, total) in [(DAY * 6, 2), (DAY * 2, 3)] {
        service.clock.advance(wait);
        api.send("operator", "POST /events", event(json!({ "subject": "1" }))).await;
        service.work().await;
        assert_eq!(receiver.count(), total);
    }

    let patch = format!("PATCH /hooks/{}", lasting["id"].as_str().unwrap());
    let changed = api.send("operator", &patch, json!({ "typeFilter": "apps.*.*" })).await.json;
    assert_eq!((&changed["event"], &changed["expiry"]), (&json!("apps.*.*"), &json!(null)));
}

#[tokio::test(flavor = "multi_thread")]
async fn the_rules_on_who_may_receive_what_still_hold() {
    let (service, receiver) = (Service::new(Kind::Sqlite), Receiver::accepting().await);
    let api = Api::mount(&service).await;
    let own = with(subscription("*", &receiver), json!({ "owner": "${apiUserId}" }));
    assert_eq!(api.send("owner:ada", "POST /hooks/", &own).await.json["owner"], "ada");
    let mail = json!([{ "deliveryMethod": "EMAIL", "deliveryAddress": "ada@example.com" }]);
    for (caller, line, body, status) in [
        ("owner:ada", "POST /hooks/", with(own.clone(), json!({ "owner": "bob" })), 403),
        ("owner:ada", "POST /hooks/", with(own.clone(), json!({ "deliveryTargets": mail })), 400),
        ("operator", "POST /hooks/", own, 400),
        ("owner:ada", "POST /events", event(json!({})), 403),
        ("service:jobs", "POST /events", event(json!({ "tenant": "acme" })), 403),
        ("service:jobs", "POST /events?tenant=acme", event(json!({})), 403),
        ("operator", "POST /events?tenant=acme", event(json!({ "tenant": "other" })), 400),
        ("operator", "POST /events?tenant=acme", event(json!({ "sender": "ada" })), 202),
        ("service:jobs", "POST /events", event(json!({ "user": "ada" })), 202),
        ("service:jobs", "POST /events", event(json!({ "sender": "ada", "data": "hers" })), 202),
    ] {
        assert_eq!(api.send(caller, line, &body).await.status, status, "{line} {body}");
    }
    service.work().await;
    let [only] = receiver.requests().try_into().unwrap();
    assert_eq!(only.json()["event"]["data"], "hers");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_fault_is_reported_under_the_name_that_the_client_used() {
    let (service, receiver) = (Service::new(Kind::Sqlite), Receiver::accepting().await);
    let api = Api::mount(&service).await;
    let hook = |more| with(subscription("*", &receiver), more);
    let target = |method: &str, address: &str| {
        hook(
            json!({ "deliveryTargets": [{ "deliveryMethod": method, "deliveryAddress": address }] }),
        )
    };
    for (line, body, field) in [
        ("POST /events", event(json!({ "data": { "a": 1 } })), "data"),
        ("POST /events", event(json!({ "type": "a b" })), "type"),
        ("POST /events", event(json!({ "seriesId": [] })), "seriesId"),
        ("POST /events", event(json!({ "series": "s" })), "series"),
        ("POST /events", event(json!({ "event": "a" })), "type"),
        ("POST /hooks/", hook(json!({ "typeFilter": "a..b" })), "typeFilter"),
        ("POST /hooks/", hook(json!({ "event": "a" })), "typeFilter"),
        ("POST /hooks/", hook(json!({ "ttlMinutes": "soon" })), "ttlMinutes"),
        ("POST /hooks/", json!({ "typeFilter": "a" }), "deliveryTargets"),
        (
            "POST /hooks/",
            json!({ "event": "a", "url": receiver.url, "ttlMinutes": 5 }),
            "typeFilter",
        ),
        ("POST /hooks/", target("SMS", "1"), "deliveryTargets"),
        ("POST /hooks/", target("WEBHOOK", "mailto:ops@example.com"), "deliveryTargets"),
        ("POST /hooks/", target("EMAIL", &receiver.url), "deliveryTargets"),
        ("POST /hooks/", target("WEBHOOK", "http://[::1]/"), "deliveryTargets"),
    ] {
        let refused = api.send("operator", line, &body).await;
        assert!(refused.status == 400 && refused.json[field][0].is_string(), "{body}: {refused:?}");
    }
    assert_eq!((service.db.count("thorn_subscriptions"), service.db.count("thorn_events")), (0, 0));
}
