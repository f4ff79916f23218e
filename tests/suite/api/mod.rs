//! The REST API, mounted under a prefix in an application that says who the caller is.

mod access;
mod catalog;
mod portal;
mod routes;
mod sign_in;
mod tapis;

use axum::http::request::Parts;
use serde_json::{Value, json};
use thorn_server::{Authenticate, Caller};
use tokio::task::JoinSet;

use crate::store::Service;
use crate::support::Receiver;

pub struct Api {
    pub base: String,
    _server: JoinSet<std::io::Result<()>>,
}

#[derive(Debug)]
pub struct Reply {
    pub status: u16,
    pub json: Value,
    pub text: String,
    pub headers: reqwest::header::HeaderMap,
}

/// From a cookie such as `owner:ada:acme`, `service:jobs:acme`, `operator::acme` or `operator`. A
/// `platform` is a service that acts for owners.
fn who(request: &Parts) -> Option<Caller> {
    let mut parts =
        request.headers.get("cookie")?.to_str().ok()?.trim_start_matches("user=").split(':');
    let caller = match (parts.next()?, parts.next().unwrap_or_default()) {
        ("operator", _) => Caller::operator(),
        ("service", name) => Caller::service(name),
        ("platform", name) => Caller::service_for_owners(name),
        ("owner", name) => Caller::owner(name),
        _ => return None,
    };
    Some(parts.fold(caller, Caller::tenant))
}

pub fn client() -> reqwest::Client {
    let _ = crate::support::tls::provider().install_default();
    reqwest::Client::builder().no_proxy().tls_certs_only([]).build().unwrap()
}

pub async fn reply(request: reqwest::RequestBuilder) -> Reply {
    let response = request.send().await.unwrap();
    let (status, headers, text) =
        (response.status().as_u16(), response.headers().clone(), response.text().await.unwrap());
    Reply { status, json: serde_json::from_str(&text).unwrap_or_default(), text, headers }
}

impl Api {
    pub async fn mount(service: &Service) -> Self {
        Self::mount_with(service, who).await
    }

    pub async fn mount_with(service: &Service, authenticate: impl Authenticate) -> Self {
        let app = axum::Router::new().nest_service(
            "/app/webhooks",
            thorn_server::router(service.thorn.clone(), authenticate),
        );
        let (listener, mut server) =
            (tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap(), JoinSet::new());
        let base = format!("http://{}/app/webhooks", listener.local_addr().unwrap());
        server.spawn(axum::serve(listener, app).into_future());
        Self { base, _server: server }
    }

    /// `line` is a method and a path.
    pub fn request(&self, user: &str, line: &str) -> reqwest::RequestBuilder {
        let (method, path) = line.split_once(' ').unwrap();
        client()
            .request(method.parse().unwrap(), format!("{}{path}", self.base))
            .header("cookie", format!("user={user}"))
    }

    pub async fn call(&self, user: &str, line: &str) -> Reply {
        reply(self.request(user, line)).await
    }

    pub async fn send(&self, user: &str, line: &str, body: impl ToString) -> Reply {
        reply(
            self.request(user, line)
                .header("content-type", "application/json")
                .body(body.to_string()),
        )
        .await
    }

    /// Subscribes to everything, and gives the subscription's path.
    pub async fn subscribe(&self, user: &str, receiver: &Receiver) -> String {
        let made =
            self.send(user, "POST /hooks/", json!({ "event": "*", "url": receiver.url })).await;
        assert_eq!(made.status, 201, "{made:?}");
        format!("/hooks/{}", made.json["id"].as_str().unwrap())
    }
}
