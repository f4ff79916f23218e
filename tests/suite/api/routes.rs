//! What each route does.

use std::time::Duration;

use serde_json::json;
use thorn_diesel::{DeliveryState, Event, Thorn};

use super::{Api, reply};
use crate::store::Service;
use crate::support::{Answer, Kind, Receiver, on_every_database, settings, until};

on_every_database!(a_failed_delivery_is_found_mended_and_replayed, lists_are_paged_and_filtered);

const ADA: &str = "owner:42";

#[tokio::test(flavor = "multi_thread")]
async fn a_client_of_python_thorn_keeps_working() {
    let (service, receiver) = (Service::new(Kind::Sqlite), Receiver::accepting().await);
    let api = Api::mount(&service).await;
    let url = format!("{}?key=hush", receiver.url);
    let fields = [
        ("event", "article.*"),
        ("url", &url),
        ("hmac_secret", "hush"),
        ("hmac_digest", "SHA512"),
        ("content_type", "application/json"),
    ];
    let form = url::form_urlencoded::Serializer::new(String::new()).extend_pairs(fields).finish();
    let made = reply(
        api.request(ADA, "POST /hooks")
            .header("content-type", "application/x-www-form-urlencoded")
            .body(form),
    )
    .await;
    let (path, hook) = (format!("/hooks/{}/", made.json["id"].as_str().unwrap()), made.json);
    assert_eq!((made.status, &hook["subscription"]), (201, &json!(format!("{}{path}", api.base))));
    assert_eq!(
        json!(["event", "url", "hmac_secret", "hmac_digest", "user"].map(|field| &hook[field])),
        json!(["article.*", url, "hush", "sha512", 42])
    );
    assert!(hook["created_at"].is_string() && hook["updated_at"].is_string());

    let list = api.call(ADA, "GET /hooks/").await;
    assert!(list.json.as_array().unwrap().len() == 1 && !list.text.contains("hush"), "{list:?}");
    // What was listed, with its URL's secrets hidden, can be sent back.
    let put = api.send(ADA, &format!("PUT {path}"), &list.json[0]).await;
    assert_eq!((put.status, &put.json["url"]), (200, &json!(url)));
    assert_eq!(
        api.send(ADA, &format!("PATCH {path}"), json!({ "event": "user.*" })).await.json["event"],
        "user.*"
    );
    assert_eq!(
        api.send(ADA, &format!("PUT {path}"), json!({ "event": "a" })).await.json,
        json!({ "url": ["This field is required."] })
    );
    assert_eq!(
        api.call(ADA, &format!("GET {}", path.trim_end_matches('/'))).await.json["hmac_secret"],
        "hush"
    );
    assert_eq!(
        [
            api.call(ADA, &format!("DELETE {path}")).await.status,
            api.call(ADA, &format!("GET {path}")).await.status
        ],
        [204, 404]
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn bad_input_is_answered_by_field() {
    let (service, receiver) = (
        Service::with(Kind::Sqlite, settings().max_subscriptions_per_owner(1).max_payload(100)),
        Receiver::accepting().await,
    );
    let api = Api::mount(&service).await;
    let good = |more: serde_json::Value| {
        let mut fields = json!({ "event": "*", "url": receiver.url, "name": "one" });
        fields.as_object_mut().unwrap().extend(more.as_object().unwrap().clone());
        fields.to_string()
    };
    for (line, body, field) in [
        ("POST /hooks/", good(json!({ "event": "a..b" })), "event"),
        ("POST /hooks/", good(json!({ "url": "ftp://example.com" })), "url"),
        ("POST /hooks/", good(json!({ "url": "http://[::1]/" })), "url"),
        ("POST /hooks/", good(json!({ "url": "mailto:ada@example.com" })), "url"),
        ("POST /hooks/", good(json!({ "hmac_digest": "md5" })), "hmac_digest"),
        ("POST /hooks/", good(json!({ "content_type": "text/xml" })), "content_type"),
        ("POST /hooks/", good(json!({ "name": "a b" })), "name"),
        ("POST /hooks/", good(json!({ "description": "x".repeat(2049) })), "description"),
        ("POST /hooks/", good(json!({ "headers": { "x": "a\r\nb: c" } })), "headers"),
        ("POST /hooks/", good(json!({ "subjet": "x" })), "subjet"),
        ("POST /hooks/", "{".into(), "non_field_errors"),
        ("POST /events", json!({ "data": 1 }).to_string(), "event"),
        ("POST /events", json!({ "event": "thorn.test" }).to_string(), "event"),
        ("POST /events", json!({ "event": "a", "data": "x".repeat(100) }).to_string(), "data"),
        ("POST /events", json!({ "event": "a", "timestamp": "today" }).to_string(), "timestamp"),
        ("GET /deliveries?state=lost", String::new(), "state"),
        ("GET /deliveries?limit=1001", String::new(), "limit"),
    ] {
        let refused = api.send("service:jobs", line, &body).await;
        assert!(refused.status == 400 && refused.json[field][0].is_string(), "{body}: {refused:?}");
    }
    assert_eq!(api.send(ADA, "POST /hooks/", " ".repeat(200_000)).await.status, 413);
    assert_eq!(api.send(ADA, "POST /hooks/", good(json!({}))).await.status, 201);
    assert!(api.send(ADA, "POST /hooks/", good(json!({}))).await.json["name"].is_array());
    assert!(
        api.send(ADA, "POST /hooks/", good(json!({ "name": "two" })))
            .await
            .text
            .contains("at most 1 ")
    );
    assert_eq!((service.db.count("thorn_subscriptions"), service.db.count("thorn_events")), (1, 0));
}

#[tokio::test(flavor = "multi_thread")]
async fn an_edit_of_what_was_read_changes_only_what_the_client_changed() {
    let (service, receiver) = (Service::new(Kind::Sqlite), Receiver::accepting().await);
    let (api, second) = (Api::mount(&service).await, format!("{}/2", receiver.url));
    let targets = [receiver.url.clone(), second.replace("//", "//user:hush@")];
    let mut hook = api
        .send(ADA, "POST /hooks/", json!({ "event": "*", "targets": targets, "ttl_minutes": 60 }))
        .await
        .json;
    hook["targets"].as_array_mut().unwrap().remove(0);
    let path = format!("/hooks/{}", hook["id"].as_str().unwrap());
    let edited = api.send(ADA, &format!("PUT {path}"), &hook).await.json;
    assert_eq!((&edited["targets"], &edited["expiry"]), (&hook["targets"], &hook["expiry"]));
    assert_eq!(
        api.send(ADA, &format!("PATCH {path}"), json!({ "url": second })).await.json["url"],
        second
    );
}

async fn a_failed_delivery_is_found_mended_and_replayed(kind: Kind) {
    let (service, mended) =
        (Service::with(kind, settings().retry(false)), Receiver::accepting().await);
    let (api, broken) = (
        Api::mount(&service).await,
        Receiver::new(|_, _| Answer::Full(404, String::new(), "no such page".into())).await,
    );
    let hook = api.subscribe(ADA, &broken).await;
    api.send(ADA, &format!("PATCH {hook}"), json!({ "headers": { "X-Key": "hush" } })).await;
    assert_eq!(
        api.send(
            "operator",
            "POST /events",
            r#"{"event": "a", "sender": 42, "data": {"n": 1.50}}"#
        )
        .await
        .status,
        202
    );
    service.work().await;
    let delivery = format!(
        "/deliveries/{}",
        api.call(ADA, "GET /deliveries?state=failed").await.json[0]["id"].as_str().unwrap()
    );
    let shown = api.call(ADA, &format!("GET {delivery}")).await;
    assert_eq!(
        (&shown.json["attempt_log"][0]["response"], &shown.json["request"]["body"]),
        (&json!("no such page"), &json!(r#"{"n": 1.50}"#))
    );
    assert!(shown.text.contains("x-key") && !shown.text.contains("hush"));

    let secret =
        api.call(ADA, &format!("POST {hook}/rotate-secret")).await.json["hmac_secret"].clone();
    api.send(ADA, &format!("PATCH {hook}"), json!({ "url": mended.url })).await;
    assert_eq!(api.call(ADA, &format!("POST {hook}/pause")).await.json["paused"], true);
    assert_eq!(api.call(ADA, &format!("POST {hook}/replay")).await.json["replayed"], 1);
    assert_eq!(api.call(ADA, &format!("POST {delivery}/replay")).await.status, 409);
    service.work().await;
    assert_eq!(
        (mended.count(), &api.call(ADA, "GET /stats").await.json["backlog"]),
        (0, &json!(1))
    );
    api.call(ADA, &format!("POST {hook}/resume")).await;
    api.subscribe("operator", &broken).await;
    assert_eq!(api.call(ADA, &format!("POST {hook}/test")).await.status, 202);
    service.work().await;
    assert!(
        mended.count() == 2
            && mended.events().contains(&"thorn.test".into())
            && mended.requests()[0].is_signed_by(secret.as_str().unwrap())
    );
    assert_eq!(broken.count(), 1);

    let timeline =
        api.call(ADA, "GET /stats?period=hour").await.json["timeline"].as_array().unwrap().clone();
    assert_eq!(
        (
            timeline.len(),
            timeline.iter().map(|period| period["delivered"].as_i64().unwrap()).sum::<i64>()
        ),
        (60, 2)
    );
    let metrics = api.call("operator", "GET /metrics").await.text;
    for line in [
        "thorn_backlog 0",
        r#"thorn_attempts_total{outcome="failure"} 1"#,
        r#"thorn_delivery_latency_seconds_bucket{le="+Inf"} 2"#,
    ] {
        assert!(metrics.lines().any(|other| other == line), "{metrics}");
    }
    api.call(ADA, &format!("POST {hook}/disable")).await;
    assert_eq!(api.call(ADA, &format!("POST {hook}/test")).await.status, 409);
    assert_eq!(api.call(ADA, &format!("POST {hook}/enable")).await.json["enabled"], true);
}

async fn lists_are_paged_and_filtered(kind: Kind) {
    let builder = Thorn::builder()
        .settings(settings())
        .model::<crate::blog::Tag>()
        .event_type("user.created");
    let (service, receiver) = (Service::built(kind, builder), Receiver::accepting().await);
    let api = Api::mount(&service).await;
    (0..5).for_each(|n| drop(service.subscribe(&format!("e{n}"), &receiver)));
    service.send_many(5, |n| Event::new(format!("e{n}")).subject(n % 2));
    service.work().await;
    for (first, expected) in [
        ("/hooks/?limit=2", "e0 e1|e2 e3|e4"),
        ("/deliveries?subject=0&limit=2", "e4 e2|e0"),
        ("/deliveries?event=e3&state=delivered", "e3"),
    ] {
        let (mut next, mut pages) = (Some(first.to_owned()), Vec::new());
        while let Some(path) = next {
            let page = api.call("operator", &format!("GET {path}")).await;
            pages.push(
                Vec::from_iter(
                    page.json
                        .as_array()
                        .unwrap()
                        .iter()
                        .map(|item| item["event"].as_str().unwrap()),
                )
                .join(" "),
            );
            next = page.headers.get("link").map(|link| {
                link.to_str()
                    .unwrap()
                    .replace(&format!("<{}", api.base), "")
                    .replace(">; rel=\"next\"", "")
            });
        }
        assert_eq!(pages.join("|"), expected);
    }
    let types = api.call(ADA, "GET /event-types").await.json;
    assert_eq!(
        (&types[0], &types[3]),
        (
            &json!({ "name": "tag.changed", "resource": "tags" }),
            &json!({ "name": "user.created", "resource": null })
        )
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_cloud_event_is_published_once_in_either_mode() {
    let (service, receiver) = (Service::new(Kind::Sqlite), Receiver::accepting().await);
    let api = Api::mount(&service).await;
    service.subscribe("*", &receiver);
    let attributes = [
        ("specversion", "1.0"),
        ("id", "1"),
        ("source", "/jobs"),
        ("type", "job.done"),
        ("subject", "j%201"),
    ];
    let binary = attributes
        .iter()
        .fold(api.request("service:jobs", "POST /events"), |request, (name, value)| {
            request.header(format!("ce-{name}"), *value)
        });
    let first = reply(binary.body("[1]")).await;
    let structured = json!({
        "specversion": "1.0",
        "id": "1",
        "source": "/jobs",
        "type": "job.done",
        "data": [2],
        "unknown": 1,
    });
    assert_eq!(
        (first.status, api.send("service:jobs", "POST /events", structured).await.json),
        (202, first.json)
    );
    service.work().await;
    assert_eq!(
        (receiver.bodies(), service.only_delivery().subject.as_deref()),
        (vec!["[1]".to_owned()], Some("j 1"))
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn the_content_type_decides_a_cloud_event_s_mode_and_nothing_in_it_is_guessed() {
    let (service, receiver) = (Service::new(Kind::Sqlite), Receiver::accepting().await);
    let api = Api::mount(&service).await;
    service.subscribe("*", &receiver);
    let post = async |id: &str, (name, value): (&str, &str), body: &str| {
        let request = api.request("service:jobs", "POST /events").header("ce-specversion", "1.0");
        let request =
            request.header("ce-id", id).header("ce-source", "/").header("ce-type", "head");
        let status = reply(request.header(name, value).body(body.to_owned())).await.status;
        service.work().await;
        status
    };
    let event = r#"{"specversion": "1.0", "id": "1", "source": "/", "type": "body", "data": [1]}"#;
    let structured = ("content-type", "Application/CloudEvents+JSON; charset=utf-8");
    assert_eq!(post("1", structured, event).await, 202);
    assert_eq!(post("2", ("ce-subject", r#""a \"b\" %C3%A9""#), "[2]").await, 202);
    for (header, body, status) in [
        (structured, r#"{"event": "a"}"#, 400),
        (("content-type", "application/cloudevents-batch+json"), "[]", 415),
        (("content-type", "application/cloudevents+xml"), "1", 415),
        (("ce-subject", "caf%E9"), "1", 400),
        (("ce-type", "other"), "1", 400),
        (("ce-data", "1"), "", 400),
    ] {
        assert_eq!(post("3", header, body).await, status, "{header:?}");
    }
    assert_eq!(receiver.events(), ["body", "head"]);
    assert_eq!(receiver.bodies(), ["[1]", "[2]"]);
    assert_eq!(service.deliveries()[1].subject.as_deref(), Some(r#"a "b" é"#));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_value_that_would_be_dropped_or_mangled_is_refused() {
    let (service, receiver) = (Service::new(Kind::Sqlite), Receiver::accepting().await);
    let api = Api::mount(&service).await;
    let rotate = format!("POST {}/rotate-secret", api.subscribe("operator", &receiver).await);
    let url = &receiver.url;
    for (line, body, field) in [
        ("GET /deliveries?state=failed&state=pending", String::new(), "state"),
        ("GET /deliveries?subject=caf%E9", String::new(), "subject"),
        ("POST /hooks/", format!("event=a&url={url}&name=a&name=b"), "name"),
        ("POST /hooks/", format!("event=a&url={url}&hmac_secret=caf%E9"), "hmac_secret"),
        // With no owner, it would get the events of every user.
        ("POST /hooks/", format!("event=a&url={url}&user=42"), "user"),
        (&rotate, json!({ "hmac_secret": false }).to_string(), "hmac_secret"),
    ] {
        let form = "application/x-www-form-urlencoded";
        let refused =
            reply(api.request("operator", line).header("content-type", form).body(body)).await;
        assert!(refused.status == 400 && refused.json[field][0].is_string(), "{line}: {refused:?}");
    }
    assert_eq!(service.db.count("thorn_subscriptions"), 1);
}

#[tokio::test(flavor = "multi_thread")]
async fn healthz_fails_once_the_worker_is_silent() {
    let quick =
        settings().lease(Duration::from_millis(500)).poll_interval(Duration::from_millis(20));
    let (service, receiver) = (Service::with(Kind::Sqlite, quick), Receiver::accepting().await);
    let api = Api::mount(&service).await;
    assert_eq!(api.call("nobody", "GET /healthz").await.status, 200);
    service.subscribe("*", &receiver);
    service.send(Event::new("a"), ());
    let worker = tokio::spawn(service.thorn.worker().run());
    until("it has worked", || (service.count(DeliveryState::Delivered) == 1).then_some(())).await;
    worker.abort();
    let runtime = tokio::runtime::Handle::current();
    let ask =
        || tokio::task::block_in_place(|| runtime.block_on(api.call("nobody", "GET /healthz")));
    assert_eq!(
        until("it is reported", || Some(ask()).filter(|reply| reply.status == 503)).await.json["status"],
        "the worker has stalled"
    );
}
