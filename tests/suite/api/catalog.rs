//! Declaring event types through the API.

use serde_json::json;
use thorn_diesel::{Event, EventType, Format, Subscription, Thorn};

use super::Api;
use crate::store::Service;
use crate::support::{Kind, Receiver, on_every_database, settings};

on_every_database!(the_operator_adds_to_an_application_s_type_and_a_restart_keeps_that);

async fn the_operator_adds_to_an_application_s_type_and_a_restart_keeps_that(kind: Kind) {
    let schema = json!({ "required": ["id"] });
    let application = || {
        Thorn::builder().event_type(EventType::new("a:b").description("old").schema(schema.clone()))
    };
    let service = Service::built(kind, application());
    let api = Api::mount(&service).await;
    let declare = async |body| api.send("operator", "POST /catalog", body).await;
    assert!(declare(json!({ "name": "a:b", "schema": {} })).await.json["schema"].is_array());
    assert!(declare(json!({ "name": "a:b", "example": {} })).await.json["example"].is_array());

    let mut shown = api.call("owner:ada", "GET /catalog/a%3Ab").await.json;
    shown["description"] = "'; \0 <b>🦀".into();
    shown["example"] = json!({ "id": 7, "$ref": "text", "long": "x".repeat(70_000) });
    assert_eq!(declare(shown.clone()).await.json, shown);
    service.db.connect(application());
    service.db.connect(Thorn::builder().event_type("a:b"));
    assert_eq!(api.call("owner:ada", "GET /catalog").await.json, json!([shown]));

    assert_eq!(
        declare(json!({ "name": "a:b", "internal": true })).await.json["example"],
        shown["example"]
    );
    let taken_back =
        declare(json!({ "name": "a:b", "description": null, "example": null })).await.json;
    assert_eq!(json!([taken_back["description"], taken_back["example"]]), json!(["old", null]));
    assert_eq!(
        declare(json!({ "name": "a:b", "description": "new" })).await.json["internal"],
        true
    );
    for (query, count) in [("", 0), ("?internal=true", 1)] {
        let document = api.call("operator", &format!("GET /catalog.json{query}")).await.json;
        assert_eq!(document["webhooks"].as_object().unwrap().len(), count);
    }
    assert!(!api.call("owner:ada", "GET /catalog.json?internal=true").await.text.contains("a:b"));
    assert_eq!(api.call("operator", "DELETE /catalog/a:b").await.status, 409);
    for status in [204, 404] {
        assert_eq!(api.call("operator", "DELETE /catalog/a:b?internal=true").await.status, status);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_bad_type_is_refused_by_its_field_and_no_reference_is_fetched() {
    let (service, elsewhere) = (Service::new(Kind::Sqlite), Receiver::accepting().await);
    let api = Api::mount(&service).await;
    let deep = (0..110).fold(json!({}), |inner, _| json!({ "not": inner }));
    for (mut body, field) in [
        (json!({ "name": null }), "name"),
        (json!({ "name": "a.*" }), "name"),
        (json!({ "name": "thorn.test" }), "name"),
        (json!({ "description": "x".repeat(8193) }), "description"),
        (json!({ "schema": "object" }), "schema"),
        (json!({ "schema": { "type": "text" } }), "schema"),
        (json!({ "schema": { "pattern": "(" } }), "schema"),
        (json!({ "schema": { "$ref": elsewhere.url } }), "schema"),
        (json!({ "schema": { "items": { "$schema": elsewhere.url } } }), "schema"),
        (json!({ "schema": { "$ref": "#" }, "example": 1 }), "schema"),
        (json!({ "schema": deep }), "schema"),
        (json!({ "schema": { "type": "string" }, "example": 1 }), "example"),
        (json!({ "internal": "perhaps" }), "internal"),
        (json!({ "exmaple": 1 }), "exmaple"),
    ] {
        body.as_object_mut().unwrap().entry("name").or_insert("a".into());
        let refused = api.send("operator", "POST /catalog", &body).await;
        assert!(refused.status == 400 && refused.json[field][0].is_string(), "{body}: {refused:?}");
    }
    assert_eq!(service.db.count("thorn_event_types"), 0);
    let rooted =
        json!({ "name": "a", "schema": { "$schema": elsewhere.url, "$id": elsewhere.url } });
    assert_eq!(api.send("operator", "POST /catalog", rooted).await.status, 200);
    assert_eq!(elsewhere.connections(), 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn an_example_goes_to_one_subscription_marked_as_a_test() {
    let builder = Thorn::builder()
        .settings(settings())
        .event_type(EventType::new("a").example([7]))
        .event_type("b");
    let (service, receiver) = (Service::built(Kind::Sqlite, builder), Receiver::accepting().await);
    let api = Api::mount(&service).await;
    service.subscribe("*", &receiver);
    let hook = service.subscribe_owner("ada", &receiver);
    let line = format!("POST /hooks/{}/test", hook.id);
    for (format, mark) in [
        (Format::Thorn, json!(null)),
        (Format::CloudEvents, json!(true)),
        (Format::Notification, json!(true)),
    ] {
        service.change(&hook, Subscription::changes().format(format));
        receiver.forget();
        assert_eq!(api.send("owner:ada", &line, json!({ "event": "a" })).await.status, 202);
        service.work().await;
        let [test] = receiver.requests().try_into().unwrap();
        assert_eq!(
            (test.event(), test.headers["hook-test"].as_str(), &test.json()["test"]),
            ("a", "true", &mark)
        );
        assert!(test.body.contains("[7]") && test.is_signed_by(hook.secret.expose()));
    }
    assert!(service.deliveries().iter().all(|delivery| delivery.test));
    for (body, field) in [
        (json!({ "event": "b" }), "event"),
        (json!({ "event": "\0" }), "event"),
        (json!({ "type": "a" }), "type"),
    ] {
        assert!(api.send("owner:ada", &line, body).await.json[field].is_array());
    }
    assert_eq!(api.send("owner:ada", &line, "null").await.status, 202);
}

#[tokio::test(flavor = "multi_thread")]
async fn an_owner_cannot_read_a_payload_in_the_log_once_its_type_is_internal() {
    let (service, receiver) = (Service::new(Kind::Sqlite), Receiver::accepting().await);
    let api = Api::mount(&service).await;
    service.subscribe_owner("ada", &receiver);
    service.send(Event::new("a").sender("ada"), "hush");
    service.work().await;
    service.thorn.declare_event_type(EventType::new("a").internal()).unwrap();
    let line = format!("GET /deliveries/{}", service.only_delivery().id);
    assert!(!api.call("owner:ada", &line).await.text.contains("hush"));
    assert!(api.call("operator", &line).await.text.contains("hush"));
}
