//! Nobody sees or touches what is another's. The routes come from the OpenAPI document, so none is
//! left out.

use serde_json::json;
use thorn_diesel::{Event, EventType};

use super::{Api, reply};
use crate::store::Service;
use crate::support::{Kind, Receiver, on_every_database};

on_every_database!(no_route_shows_or_changes_another_s_data);

async fn no_route_shows_or_changes_another_s_data(kind: Kind) {
    let (service, receiver) = (Service::new(kind), Receiver::accepting().await);
    let api = Api::mount(&service).await;
    let hook = api.subscribe("owner:ada:acme", &receiver).await;
    service.send(Event::new("a").tenant("acme").sender("ada"), "private");
    service.thorn.declare_event_type(EventType::new("hidden").internal()).unwrap();
    service.work().await;
    let (hook_id, delivery) = (hook.trim_start_matches("/hooks/"), service.only_delivery());
    let snapshot = async || {
        [
            api.call("operator", &format!("GET {hook}")).await.text,
            api.call("operator", "GET /deliveries").await.text,
            api.call("operator", &format!("GET /deliveries/{}", delivery.id)).await.text,
            api.call("operator", "GET /catalog").await.text,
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
            } else if template.starts_with("/catalog") {
                "hidden".to_owned()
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
                "service:grace:acme",
                "platform:ada:other",
                "operator::other",
            ] {
                // A service may publish in its own tenant, and all operators read the one catalog.
                let reads_catalog =
                    method == "get" && (path.starts_with("/catalog") || path == "/event-types");
                if (stranger == "service:grace:acme" && path == "/events")
                    || (stranger.starts_with("operator") && reads_catalog)
                {
                    continue;
                }
                let body = match template.as_str() {
                    "/events" => json!({ "event": "a", "sender": "ada", "tenant": "acme" }),
                    "/erasures" => json!({ "sender": "ada", "tenant": "acme" }),
                    "/sign-in-links" => json!({ "owner": "ada", "tenant": "acme" }),
                    "/catalog" => json!({ "name": "hidden", "internal": false }),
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
                    [hook_id, "\"delivered\":1", "hidden"]
                        .iter()
                        .all(|word| !answer.text.contains(word)),
                    "{stranger}: {line}: {answer:?}"
                );
            }
            checked += 1;
        }
    }
    for query in [
        "hooks?owner=ada&tenant=acme".to_owned(),
        "hooks?search=127.0.0.1".to_owned(),
        "deliveries?since=2001-01-01T00:00:00Z".to_owned(),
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
    for (line, body) in [
        ("POST /erasures".to_owned(), json!({ "sender": "ada" })),
        ("POST /sign-in-links".to_owned(), json!({ "owner": "ada" })),
        (format!("POST {hook}/replay"), json!({ "before_subscription": true })),
    ] {
        for itself in ["owner:ada:acme", "service:ada:acme"] {
            assert_eq!(api.send(itself, &line, &body).await.status, 403, "{itself}: {line}");
        }
    }
    service.work().await;
    assert_eq!((snapshot().await, checked, receiver.count()), (before, 38, 1));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_service_for_owners_reaches_every_owner_of_its_tenant_but_not_the_operator() {
    let (service, receiver) = (Service::new(Kind::Sqlite), Receiver::accepting().await);
    let (api, platform) = (Api::mount(&service).await, "platform:shop:acme");
    let of_operator = api.subscribe("operator::acme", &receiver).await;
    let wanted = json!({ "event": "*", "url": receiver.url, "owner": "ada" });
    let made = api.send(platform, "POST /hooks/", wanted).await.json;
    assert_eq!((&made["owner"], &made["tenant"]), (&json!("ada"), &json!("acme")));
    service.send(Event::new("a").tenant("acme").sender("ada"), ());
    service.work().await;

    let id = made["id"].as_str().unwrap();
    let [operator_s, ada_s] = service.deliveries().try_into().unwrap();
    for (path, is_shown) in [
        (format!("/hooks/{id}"), true),
        ("/hooks?owner=ada".to_owned(), true),
        (format!("/deliveries?subscription={id}"), true),
        (format!("/deliveries/{}", ada_s.id), true),
        (of_operator, false),
        (format!("/deliveries?subscription={}", operator_s.subscription), false),
        (format!("/deliveries/{}", operator_s.id), false),
    ] {
        let answer = api.call(platform, &format!("GET {path}")).await;
        assert_eq!(answer.text.contains("acme"), is_shown, "{path}: {answer:?}");
    }
    assert_eq!(api.send(platform, "POST /erasures", json!({ "sender": "ada" })).await.status, 403);
    let unusable = api.send(platform, "POST /sign-in-links", json!({ "owner": "ada" })).await;
    assert_eq!(unusable.status, 409, "this router would not accept the link");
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
