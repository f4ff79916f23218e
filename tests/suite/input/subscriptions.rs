//! A subscription's fields.

use serde_json::json;

use crate::api::{Api, reply};
use crate::store::Service;
use crate::support::process::fails;
use crate::support::{Db, Kind, Receiver};

#[tokio::test(flavor = "multi_thread")]
async fn several_patterns_or_targets_are_all_kept_however_they_are_listed() {
    let (service, receiver) = (Service::new(Kind::Sqlite), Receiver::accepting().await);
    let api = Api::mount(&service).await;
    let (one, two) = (format!("{}/1", receiver.url), format!("{}/2?a=1,2", receiver.url));
    for body in [
        format!("event=a&event=b&url={one}&url={two}"),
        format!("events=a&events=+b+&targets={one},+{two}"),
        format!("event=a,b&url={one},{two}"),
        format!("event[]=a&event[]=b&url={one}&targets={two}"),
        json!({ "event": "a,b", "url": one, "targets": [two, one] }).to_string(),
        json!({ "event": ["a", "b"], "url": [one, two] }).to_string(),
        json!({ "event": " a, b ", "url": format!("{one}\n{two}\n") }).to_string(),
    ] {
        let form = "application/x-www-form-urlencoded";
        let request = api.request("operator", "POST /hooks/").header("content-type", form);
        let made = reply(request.body(body.clone())).await.json;
        let targets = json!([made["targets"][0]["url"], made["targets"][1]["url"]]);
        assert_eq!((&made["events"], targets), (&json!(["a", "b"]), json!([one, two])), "{body}");
    }

    let db = Db::migrated();
    let (first, both) = (format!("{one},"), format!("{one}, {one}2"));
    for targets in [&[&*first, &format!("{one}2")][..], &[&both]] {
        let made = db.cli_json(&[&["subscribe", " a ", "--paused", "Yes"], targets].concat());
        let urls = json!([made["targets"][0]["url"], made["targets"][1]["url"]]);
        assert_eq!((urls, &made["paused"]), (json!([one, format!("{one}2")]), &json!(true)));
    }
    let twice = ["subscribe", "a", &one, "--header", "X-Key: 1", "--header", "x-key: 2"];
    assert!(fails(&mut db.command(&twice), 1).contains("twice"));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_field_with_two_values_or_of_the_wrong_type_is_refused() {
    let (service, receiver) = (Service::new(Kind::Sqlite), Receiver::accepting().await);
    let api = Api::mount(&service).await;
    let rotate = format!("POST {}/rotate-secret", api.subscribe("operator", &receiver).await);
    let hook = |more: &str| format!(r#"{{"event": "a", "url": "{}", {more}}}"#, receiver.url);
    for (line, body, field) in [
        (&*rotate, r#"{"hmac_secret": {}}"#.to_owned(), "hmac_secret"),
        ("POST /hooks/", hook(r#""hmac_secret": {}"#), "hmac_secret"),
        ("POST /hooks/", hook(r#""event": "b""#), "event"),
        ("POST /hooks/", hook(r#""pattern": "b""#), "pattern"),
        ("POST /hooks/", hook(r#""secret": "a", "hmac_secret": "b""#), "secret"),
        ("POST /hooks/", hook(r#""headers": {"X-A": "1", "x-a": "2"}"#), "headers"),
        (
            "POST /hooks/",
            json!({ "event": "a", "url": format!("{} # old", receiver.url) }).to_string(),
            "url",
        ),
        ("POST /events", r#"{"event": "a", "sender": 42.0}"#.to_owned(), "sender"),
        ("POST /events", r#"{"event": "a", "tenant": "a", "tenant": "b"}"#.to_owned(), "tenant"),
    ] {
        let refused = api.send("operator", line, &body).await;
        assert!(refused.status == 400 && refused.json[field][0].is_string(), "{body}: {refused:?}");
    }
    assert_eq!((service.db.count("thorn_subscriptions"), service.db.count("thorn_events")), (1, 0));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_secret_in_the_wrong_place_is_not_quoted() {
    let db = Db::migrated();
    let url = "http://u:hush@127.0.0.1:9/";
    for (arguments, code) in [
        (&["subscribe", url, "a"][..], 1),
        (&["subscribe", "a", url, "--header", "Authorization=Bearer hush:1"], 1),
        (&["deliveries", url], 2),
    ] {
        let error = fails(&mut db.command(arguments), code);
        assert!(!error.contains("hush"), "{error}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_script_s_carriage_return_is_dropped_and_spaces_are_reported() {
    let db = Db::migrated();
    let subscribe = |owner| ["subscribe", "a", "http://127.0.0.1:9/", "--owner", owner];
    let allowed = ("THORN_OWNER_ALLOW_NETWORKS", "127.0.0.1");
    let quiet = super::log_of(db.command(&subscribe("ada\r")).envs([allowed]));
    assert_eq!(db.cli_json(&["subscriptions", "list"])[0]["owner"], "ada");
    let warned = super::log_of(db.command(&subscribe("ada ")).envs([allowed]));
    assert!(warned.contains("spaces around the value of --owner") && !quiet.contains("spaces"));
}
