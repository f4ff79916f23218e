//! Nobody sees or touches what is another's. The routes come from the OpenAPI document, so none is
//! left out.

use serde_json::json;
use thorn_diesel::Event;

use super::{Api, reply};
use crate::store::Service;
use crate::support::{Kind, Receiver, on_every_database};

on_every_database!(no_route_shows_or_changes_another_s_data);

async fn no_route_shows_or_changes_another_s_data(kind: Kind) {
    let (service, receiver) = (Service::new(kind), Receiver::accepting().await);
    let api = Api::mount(&service).await;
    let hook = api.subscribe("owner:ada:acme", &receiver).await;
    service.send(Event::new("a").tenant("acme").sender("ada"), "private");
    service.work().await;
    let (hook_id, delivery) = (hook.trim_start_matches("/hooks/"), service.only_delivery());
    let snapshot = async || {
        [
            api.call("operator", &format!("GET {hook}")).await.text,
            api.call("operator", "GET /deliveries").await.text,
        ]
    };
    let (before, mut checked) = (snapshot().await, 0);

    let document = api.call("nobody", "GET /openapi.json").await.json;
    for (template, methods) in
        document["paths"].as_object().unwrap().iter().filter(|(path, _)| *path != "/healthz")
    {
        let path = template.replace(
            "{id}",
            &if template.starts_with("/hooks") {
                hook_id.to_owned()
            } else {
                delivery.id.to_string()
            },
        );
        for method in methods.as_object().unwrap().keys() {
            let line = format!("{} {path}", method.to_uppercase());
            assert_eq!(api.call("nobody", &line).await.status, 401, "{line}");
            for stranger in [
                "owner:grace:acme",
                "owner:ADA:acme",
                "owner:ada",
                "service:ada:other",
                "operator::other",
            ] {
                let body = match template.as_str() {
                    "/events" => json!({ "event": "a", "sender": "ada", "tenant": "acme" }),
                    _ => {
                        json!({ "event": "*", "url": receiver.url, "owner": "ada", "tenant": "acme" })
                    }
                };
                let answer = api.send(stranger, &line, body).await;
                let expected = if template.contains("{id}") {
                    404
                } else if method == "post" || path == "/metrics" {
                    403
                } else {
                    200
                };
                assert_eq!(answer.status, expected, "{stranger}: {line}: {answer:?}");
                assert!(
                    !answer.text.contains(hook_id) && !answer.text.contains("\"delivered\":1"),
                    "{stranger}: {line}: {answer:?}"
                );
            }
            checked += 1;
        }
    }
    for query in [
        "hooks?owner=ada&tenant=acme".to_owned(),
        format!("deliveries?subscription={hook_id}"),
        format!("deliveries?event_id={}", delivery.event_id),
    ] {
        assert_eq!(api.call("owner:grace:acme", &format!("GET /{query}")).await.text, "[]");
        assert!(api.call("owner:ada:acme", &format!("GET /{query}")).await.text.contains(hook_id));
    }
    assert_eq!(
        api.send("owner:ada:acme", "POST /events", json!({ "event": "a" })).await.status,
        403
    );
    assert_eq!(
        api.send("owner:ada:acme", &format!("PATCH {hook}"), json!({ "owner": "grace" }))
            .await
            .status,
        400
    );
    service.work().await;
    assert_eq!((snapshot().await, checked, receiver.count()), (before, 38, 1));
}

#[tokio::test(flavor = "multi_thread")]
async fn another_site_cannot_write_with_the_user_s_cookie() {
    let (service, receiver) = (Service::new(Kind::Sqlite), Receiver::accepting().await);
    let api = Api::mount(&service).await;
    let (line, own) = (
        format!("POST {}/pause", api.subscribe("owner:ada", &receiver).await),
        api.base.replace("/app/webhooks", ""),
    );
    let cases = [
        ("sec-fetch-site", "cross-site", 403),
        ("sec-fetch-site", "same-site", 403),
        ("origin", "https://evil.example", 403),
        ("origin", "null", 403),
        ("origin", &own, 200),
    ];
    for (header, value, status) in cases {
        assert_eq!(
            reply(api.request("owner:ada", &line).header(header, value)).await.status,
            status,
            "{header}: {value}"
        );
    }
}
