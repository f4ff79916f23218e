//! Sign-in links, and tokens that expire.

use serde_json::{Value, json};
use thorn_server::{Caller, SignInRequest, Tokens};

use super::{Api, Reply, reply};
use crate::store::{DAY, MINUTE, Service};
use crate::support::{Kind, on_every_database, settings};

on_every_database!(a_link_works_once_for_one_owner_and_not_for_long);

impl Api {
    async fn with_token(&self, token: &str, line: &str, body: Value) -> Reply {
        reply(self.request("nobody", line).bearer_auth(token).body(body.to_string())).await
    }

    async fn status_for(&self, token: &str, line: &str) -> u16 {
        self.with_token(token, line, json!({})).await.status
    }
}

async fn a_link_works_once_for_one_owner_and_not_for_long(kind: Kind) {
    let service = Service::new(kind);
    let tokens = Tokens::new(service.thorn.clone());
    let api = Api::mount_with(&service, tokens.clone()).await;
    let maker = tokens.create(Caller::service_for_owners("shop").tenant("acme")).await.unwrap();
    let link = async || {
        let made =
            api.with_token(maker.expose(), "POST /sign-in-links", json!({ "owner": 42 })).await;
        let url = made.json["url"].as_str().unwrap();
        url.strip_prefix(&format!("{}/#/sign-in/", api.base)).unwrap().to_owned()
    };

    let (first, late) = (link().await, link().await);
    assert_eq!(api.status_for(&first, "GET /me").await, 401);
    let tries = (0..6).map(|_| api.with_token(&first, "POST /sign-in", json!({})));
    let mut answers = futures_util::future::join_all(tries).await;
    answers.sort_by_key(|answer| answer.status);
    assert_eq!(
        Vec::from_iter(answers.iter().map(|answer| answer.status)),
        [200, 401, 401, 401, 401, 401]
    );

    let session = answers[0].json["token"].as_str().unwrap();
    let me = api.with_token(session, "GET /me", json!({})).await.json;
    assert_eq!(
        json!([me["role"], me["owner"], me["tenant"], me["sign_in_links"]]),
        json!(["owner", "42", "acme", false])
    );
    assert_eq!(
        api.with_token(session, "POST /sign-in-links", json!({ "owner": 42 })).await.status,
        403
    );
    assert_eq!(api.status_for(session, "POST /sign-in").await, 403, "it cannot prolong itself");
    assert_eq!(api.status_for(maker.expose(), "POST /sign-out").await, 403);

    service.clock.advance(MINUTE * 11);
    assert_eq!(api.status_for(&late, "POST /sign-in").await, 401);
    assert_eq!(api.status_for(session, "GET /me").await, 200);
    service.clock.advance(MINUTE * 8 * 60);
    assert_eq!(api.status_for(session, "GET /me").await, 401);
    link().await;
    assert_eq!(service.db.count("thorn_expiring_tokens"), 1, "the expired ones are gone");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_token_expires_and_one_from_the_last_release_gains_nothing() {
    let service = Service::new(Kind::Sqlite);
    let tokens = Tokens::new(service.thorn.clone());
    let api = Api::mount_with(&service, tokens.clone()).await;
    let expiring = tokens.create_expiring(Caller::owner("ada"), DAY).await.unwrap();
    assert_eq!(
        service.db.count("thorn_registry"),
        0,
        "a released server would take it for permanent"
    );
    // The digest is that of "abc".
    service.db.run_verbatim(
        r#"INSERT INTO thorn_registry VALUES ('token',
            'ba7816bf8f01cfea414140de5dae2223b00361a396177a9cb410ff61f20015ad',
            '{"role":"service","owner":"jobs","tenant":"default"}', 0)"#,
    );
    assert_eq!(
        api.with_token("abc", "POST /sign-in-links", json!({ "owner": "jobs" })).await.status,
        403
    );
    let listed = tokens.list().await.unwrap();
    assert_eq!(
        Vec::from_iter(listed.iter().map(|token| token.expires_at.is_some())),
        [false, true]
    );

    for (wait, status) in [(DAY - MINUTE, 200), (MINUTE, 401)] {
        service.clock.advance(wait);
        assert_eq!(api.status_for(expiring.expose(), "GET /me").await, status);
        assert_eq!(api.status_for("abc", "GET /me").await, 200);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_link_from_rust_needs_the_console_s_url_and_stays_out_of_debug() {
    let service = Service::new(Kind::Sqlite);
    let ada = || SignInRequest::owner("ada");
    let refused = Tokens::new(service.thorn.clone()).sign_in_link(ada()).await.unwrap_err();
    assert!(refused.to_string().contains("THORN_CONSOLE_URL"), "{refused}");

    let tokens = Tokens::new(service.db.thorn(settings().console_url("https://example.com/hooks")));
    let link = tokens.sign_in_link(ada()).await.unwrap();
    let token = link.url.expose().strip_prefix("https://example.com/hooks/#/sign-in/").unwrap();
    assert!(!format!("{link:?}").contains(token));
    assert!(
        tokens
            .sign_in_link(ada().expires_in(DAY))
            .await
            .unwrap_err()
            .to_string()
            .contains("at most 1h")
    );
}
