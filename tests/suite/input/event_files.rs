//! `thorn send`: its files and its flags.

use serde_json::json;

use super::log_of;
use crate::support::process::{fails, utf16};
use crate::support::{Db, Receiver};

#[tokio::test(flavor = "multi_thread")]
async fn an_array_or_indented_objects_are_read_like_lines() {
    let (db, receiver) = (Db::migrated(), Receiver::accepting().await);
    db.cli(&["subscribe", "*", &receiver.url]);
    let first = json!({ "event": "a", "data": "] } \" [", "series": "s" });
    let second = json!({ "event": " b ", "series": "s" });
    let array = json!([first, second]);
    let files: [Vec<u8>; 4] = [
        array.to_string().into(),
        utf16(&format!("{array:#}")),
        format!("{first:#}\n{second:#}\n").into(),
        format!("[]\n{first},{second}").into(),
    ];
    for content in &files {
        db.write("events.json", content);
        assert_eq!(db.cli(&["send", "--file", "events.json"]), "Sent 2 events.\n");
    }
    db.cli(&["worker", "--until-idle"]);
    assert_eq!(receiver.events(), ["a", "b"].repeat(4));
    assert_eq!(receiver.bodies()[0], first["data"].to_string());
}

#[tokio::test(flavor = "multi_thread")]
async fn the_limit_is_for_each_event_of_an_array_and_not_for_the_file() {
    let db = Db::migrated();
    let event = json!({ "event": "a", "data": "x".repeat(900) });
    db.write("events.json", json!(vec![event; 1000]).to_string());
    log_of(db.command(&["send", "--file", "events.json"]).env("THORN_MAX_PAYLOAD", "1000"));
    assert_eq!(db.count("thorn_events"), 1000);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_fault_in_any_layout_is_named_with_its_line_and_nothing_is_sent() {
    let db = Db::migrated();
    for (content, line, words) in [
        ("[{\"event\": \"a\"},\n{\"event\": \"b\"}", 2, "no closing ]"),
        ("{\"event\": \"a\"}\n]", 2, "invalid JSON"),
        ("[\n{\n\"event\": \"a\"\n\"data\": 1\n}\n]", 4, "starts on line 2"),
        ("[\r\n{\"event\": \"a\"},\r\n[1]]", 3, "expected an object"),
        ("\n{\n\"event\": \"a\",\n\"event\": \"b\"}", 2, "several values"),
    ] {
        db.write("bad.json", content);
        let error = fails(&mut db.command(&["send", "--file", "bad.json"]), 1);
        assert!(error.contains(&format!("line {line}: ")) && error.contains(words), "{error}");
    }
    assert_eq!(db.count("thorn_events"), 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn each_field_has_a_flag_and_the_payload_can_be_a_file() {
    let (db, receiver) = (Db::migrated(), Receiver::accepting().await);
    let url = &receiver.url;
    let subscribe = ["subscribe", "*", url, "--format", "notification", "--owner", "bob"];
    log_of(db.command(&subscribe).env("THORN_OWNER_ALLOW_NETWORKS", "127.0.0.0/8"));
    db.write("data.json", utf16("{\"n\": 1.50}\n"));
    let flags = "--data @data.json --subject s --series r --source jobs --user ada --public \
                 --timestamp 2030-01-31T12:00:00+0100 --end-series --delete-subscriptions-matching-subject";
    let send = |key| {
        let arguments = ["send", "a", "--idempotency-key", key].into_iter();
        db.cli(&Vec::from_iter(arguments.chain(flags.split(' '))))
    };
    assert_eq!(send("1"), send("1"));
    send("2");
    log_of(
        db.command(&["worker", "--until-idle"]).env("THORN_OWNER_ALLOW_NETWORKS", "127.0.0.0/8"),
    );
    let fields = [
        "data",
        "source",
        "user",
        "timestamp",
        "seriesSeqCount",
        "deleteSubscriptionsMatchingSubject",
    ];
    let expected = json!(["{\"n\": 1.50}", "jobs", "ada", "2030-01-31T11:00:00Z", 1, true]);
    let got = receiver.requests().into_iter();
    let got = got.map(|request| json!(fields.map(|field| request.json()["event"][field].clone())));
    assert_eq!(Vec::from_iter(got), [expected.clone(), expected]);

    let error = fails(&mut db.command(&["send", "a", "--data", "@missing.json"]), 1);
    assert!(error.contains("cannot read missing.json"), "{error}");
    fails(&mut db.command(&["send", "--file", "data.json", "--public"]), 2);
}
