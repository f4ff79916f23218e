//! The console in a browser, for the operator and for a customer.

use serde_json::json;
use thorn_diesel::{EventType, Subscription, Thorn};
use thorn_server::{Caller, Tokens};

use crate::api::Api;
use crate::parked::park;
use crate::store::Service;
use crate::support::process::{Process, node, succeeds};
use crate::support::{Answer, Kind, Receiver, settings};

const MARKUP: &str = "<img src=x onerror=document.title='run'>";

#[tokio::test(flavor = "multi_thread")]
async fn the_console_works_in_chromium() {
    let receiver = Receiver::new(move |request, _| {
        Answer::Full(if request.path == "/wrong" { 404 } else { 200 }, String::new(), MARKUP.into())
    })
    .await;
    let service = Service::with(Kind::Sqlite, settings().retry(false));
    service
        .thorn
        .subscribe(Subscription::webhook("secret.*", &receiver.url).owner("grace"))
        .unwrap();
    park(&service.db, 3, MARKUP);
    let server = Process::start(
        service
            .db
            .command(&["serve", "--listen", "127.0.0.1:0"])
            .env("THORN_ADMIN_TOKEN", "hush")
            .env("THORN_RETRY", "false"),
    );
    let (served, mounted) = (server.says("are at ").await, Api::mount(&service).await);
    succeeds(node("console.cjs").args([
        &served,
        &mounted.base,
        &receiver.url.replace("/hook", ""),
        MARKUP,
    ]));
    assert_eq!(
        Vec::from_iter(receiver.requests().into_iter().map(|request| request.path)),
        ["/wrong", "/right"]
    );
    assert_eq!(
        ["", "WHERE id = 1 AND error IS NULL"]
            .map(|only| service.db.count(&format!("thorn_changes {only}"))),
        [1, 1]
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_customer_follows_a_link_subscribes_and_recovers_on_a_desktop_and_a_phone() {
    let paid = EventType::new("invoice.paid")
        .description("An invoice has been paid in full.")
        .schema(json!({
            "required": ["id"],
            "properties": {
                "id": { "type": "integer", "description": "The invoice's number." },
                "note": { "type": ["string", "null"], "description": MARKUP },
                "lines": { "type": "array", "items": { "$ref": "#/$defs/Line" } },
            },
            "$defs": { "Line": { "oneOf": [
                { "required": ["product", "size"], "properties": { "product": { "const": "shirt" }, "size": {} } },
                { "required": ["product"], "properties": { "product": { "const": "mug" } } },
            ] } },
        }))
        .example(json!({ "id": 7, "note": MARKUP }));
    let builder = Thorn::builder()
        .event_type(paid)
        .event_type(EventType::new("invoice.voided").description(MARKUP))
        .event_type(EventType::new("x".repeat(255)).description("y".repeat(600)))
        .event_type(EventType::new("ledger.closed").internal());
    let service = Service::built(Kind::Sqlite, builder);
    let application = Caller::service_for_owners("shop");
    let token = Tokens::new(service.thorn.clone()).create(application).await.unwrap();
    let page = |_: &_, _| Answer::Full(200, "content-type: text/html".into(), "<p>".into());
    let (allowed, other) = (Receiver::new(page).await, Receiver::new(page).await);
    let server = Process::start(service.db.command(&["serve", "--listen", "127.0.0.1:0"]).envs([
        ("THORN_OWNER_ALLOW_NETWORKS", "127.0.0.0/8"),
        ("THORN_CONSOLE_NAME", &format!("Acme {MARKUP}")),
        // As it is, text in this colour could not be read on white.
        ("THORN_CONSOLE_COLOR", "#a78bfa"),
        ("THORN_CONSOLE_FRAME_ORIGINS", &allowed.url.replace("hook", "")),
        ("THORN_ADMIN_TOKEN", "hush"),
        ("RUST_LOG", "thorn=trace"),
    ]));
    let served = server.says("are at ").await;
    succeeds(node("portal.cjs").args([&served, token.expose(), MARKUP, &allowed.url, &other.url]));
    assert!(!server.log().contains("thorn_"), "a token is in the log");
}
