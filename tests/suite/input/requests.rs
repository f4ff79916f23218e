//! What a request has besides its fields.

use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::api::{Api, reply};
use crate::store::Service;
use crate::support::process::Process;
use crate::support::{Kind, PATIENCE, on_every_database};

on_every_database!(an_idempotency_key_in_a_header_stores_one_event);

async fn an_idempotency_key_in_a_header_stores_one_event(kind: Kind) {
    let service = Service::new(kind);
    let api = Api::mount(&service).await;
    let post = async |key: &str, body: &'static str| {
        let request = api.request("service:jobs", "POST /events").header("Idempotency-Key", key);
        reply(request.body(body)).await.json["id"].as_str().unwrap().to_owned()
    };
    let first = post("k", r#"{"event": "a"}"#).await;
    assert_eq!(post("\"k\"", r#"{"event": "a"}"#).await, first);
    assert_eq!(post("other", r#"{"event": "a", "idempotency_key": "k"}"#).await, first);
    assert_eq!(service.db.count("thorn_events"), 1);
    assert_ne!(post("", r#"{"event": "a"}"#).await, post("", r#"{"event": "a"}"#).await);
    assert_ne!(post("other", r#"{"event": "a"}"#).await, first);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_body_that_is_announced_as_too_large_is_refused_before_it_comes() {
    let service = Service::new(Kind::Sqlite);
    let api = Api::mount(&service).await;
    let start = |command| {
        let mut command = service.db.command(&[command, "--listen", "127.0.0.1:0"]);
        Process::start(command.env("THORN_ADMIN_TOKEN", "dev"))
    };
    let (server, listener) = (start("serve"), start("listen"));
    let bases = [
        format!("{}/", api.base),
        server.says("are at ").await,
        listener.says("Listening at ").await,
    ];
    for base in bases {
        let (host, path) = base.trim_start_matches("http://").split_once('/').unwrap();
        let mut socket = tokio::net::TcpStream::connect(host).await.unwrap();
        let head = format!(
            "POST /{path}events HTTP/1.1\r\nHost: {host}\r\nCookie: user=operator\r\n\
             Authorization: Bearer dev\r\nContent-Length: 10000000000\r\n\r\n"
        );
        socket.write_all(head.as_bytes()).await.unwrap();
        let mut status = [0; 12];
        tokio::time::timeout(PATIENCE, socket.read_exact(&mut status)).await.unwrap().unwrap();
        assert_eq!(str::from_utf8(&status), Ok("HTTP/1.1 413"), "{base}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn an_unknown_route_or_method_gets_an_error_in_json() {
    let service = Service::new(Kind::Sqlite);
    let api = Api::mount(&service).await;
    for (line, status) in [("GET /hook", 404), ("POST /hooks/1/nothing", 404), ("GET /events", 405)]
    {
        let answer = api.call("operator", line).await;
        assert!(answer.status == status && answer.json["detail"].is_string(), "{answer:?}");
        assert_eq!(answer.headers.contains_key("allow"), status == 405);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn an_application_that_merges_the_router_keeps_its_own_fallback() {
    let service = Service::new(Kind::Sqlite);
    let nobody = |_: &axum::http::request::Parts| None;
    let own = axum::Router::new().fallback(async || "the application's");
    let app = own.merge(thorn_server::router(service.thorn.clone(), nobody));
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("http://{}/elsewhere", listener.local_addr().unwrap());
    tokio::spawn(axum::serve(listener, app).into_future());
    assert_eq!(reply(crate::api::client().get(url)).await.text, "the application's");
}
