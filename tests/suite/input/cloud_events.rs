//! CloudEvents whose data is text.

use serde_json::json;
use thorn_diesel::{Format, Subscription};

use crate::api::{Api, Reply, reply};
use crate::store::Service;
use crate::support::{Kind, Receiver, on_every_database};

on_every_database!(text_reaches_a_cloudevents_subscriber_with_its_content_type);

async fn post(api: &Api, content_type: &str, body: impl Into<Vec<u8>>) -> Reply {
    let id = uuid::Uuid::now_v7().to_string();
    let attributes = [("specversion", "1.0"), ("id", &id), ("source", "/"), ("type", "a")];
    let mut request = api.request("operator", "POST /events").header("content-type", content_type);
    for (name, value) in attributes {
        request = request.header(format!("ce-{name}"), value);
    }
    reply(request.body(body.into())).await
}

async fn text_reaches_a_cloudevents_subscriber_with_its_content_type(kind: Kind) {
    let service = Service::new(kind);
    let (cloud, plain) = (Receiver::accepting().await, Receiver::accepting().await);
    let api = Api::mount(&service).await;
    service.subscribe("*", &plain);
    let subscription = Subscription::webhook("*", &cloud.url).format(Format::CloudEvents);
    service.thorn.subscribe(subscription).unwrap();
    let arrived = async |reply: Reply| {
        assert_eq!(reply.status, 202, "{reply:?}");
        service.work().await;
        let event = cloud.requests().pop().unwrap().json();
        json!([event["datacontenttype"], event["data"], plain.requests().pop().unwrap().json()])
    };
    for (content_type, text) in [
        ("text/plain; charset=utf-8", "Hello, 🌎!\n"),
        ("text/plain; charset=us-ascii", "42"),
        ("text/plain", ""),
        ("application/xml", "<say to=\"all\">hi</say>"),
    ] {
        let sent = post(&api, content_type, text).await;
        assert_eq!(arrived(sent).await, json!([content_type, text, text]));
    }
    // Clients send JSON under whatever label their library has by default.
    let sent = post(&api, "text/plain", r#"{"n": 1}"#).await;
    assert_eq!(arrived(sent).await, json!(["text/plain", r#"{"n": 1}"#, { "n": 1 }]));
    let sent = post(&api, "application/x-www-form-urlencoded", "[1]").await;
    assert_eq!(arrived(sent).await, json!(["application/json", [1], [1]]));
    let sent = post(&api, "application/ld+json", "[1]").await;
    assert_eq!(arrived(sent).await, json!(["application/ld+json", [1], [1]]));

    let structured = json!({
        "specversion": "1.0", "id": "1", "source": "/", "type": "a",
        "datacontenttype": "text/csv", "data": "a,b",
    });
    let sent = api.send("operator", "POST /events", structured).await;
    assert_eq!(arrived(sent).await, json!(["text/csv", "a,b", "a,b"]));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_body_that_is_neither_its_json_nor_utf_8_is_refused() {
    let service = Service::new(Kind::Sqlite);
    let api = Api::mount(&service).await;
    let bodies: [(_, &[u8], _); 3] = [
        ("application/json", b"hello", "not JSON"),
        ("image/png", b"\x89PNG", "UTF-8"),
        ("text/plain; charset=utf-16le", b"h\0i\0", "UTF-8"),
    ];
    for (content_type, body, words) in bodies {
        let refused = post(&api, content_type, body).await;
        assert!(refused.status == 400 && refused.text.contains(words), "{refused:?}");
    }
    assert_eq!(service.db.count("thorn_events"), 0);
}
