//! The `thorn` command.

use serde_json::json;

use crate::api::{client, reply};
use crate::support::process::{Process, fails, succeeds, utf16};
use crate::support::{Answer, Db, Kind, Receiver, on_every_database, until};

on_every_database!(subscribe_send_fail_mend_and_replay);

async fn subscribe_send_fail_mend_and_replay(kind: Kind) {
    let (db, broken, mended) = (
        Db::new(kind),
        Receiver::new(|_, _| Answer::Full(500, String::new(), "\x1b[2Jboom".into())).await,
        Receiver::accepting().await,
    );
    assert!(fails(&mut db.command(&["send", "a"]), 1).contains("thorn migrate"));
    db.cli(&["migrate"]);
    let made =
        db.cli_json(&["subscribe", "user.*", &broken.url, "--name", "crm", "--tenant", "acme"]);
    db.cli(&[
        "send",
        "user.created",
        "--data",
        r#"{"n": 1.0}"#,
        "--subject",
        "u/1",
        "--series",
        "s",
        "--tenant",
        "acme",
    ]);
    succeeds(db.command(&["worker", "--until-idle"]).env("THORN_RETRY", "false"));
    let failed = db.cli_json(&["deliveries", "--state", "failed"]);
    let shown = db.cli(&["deliveries", failed[0]["id"].as_str().unwrap()]);
    assert!(shown.contains("boom") && !shown.contains('\x1b'), "{shown}");

    db.cli(&["subscriptions", "edit", "crm", "--target", &mended.url]);
    assert_eq!(
        db.cli_json(&["replay", "--subscription", "crm", "--since", "1h"]),
        json!({ "replayed": 1 })
    );
    db.cli(&["worker", "--max-events", "1", "--ttl", "60s"]);
    assert!(
        mended.bodies() == [r#"{"n": 1.0}"#]
            && mended.requests()[0].is_signed_by(made["secret"].as_str().unwrap())
    );
    assert!(
        db.cli(&["subscriptions", "list"]).contains("active")
            && !db.cli(&["subscriptions", "show", "crm"]).contains("whsec_")
    );
    db.cli(&["doctor"]);
    db.cli(&["subscriptions", "delete", "crm"]);
    assert_eq!(
        (
            db.cli_json(&["subscriptions", "list"]),
            db.cli_json(&["deliveries", "--state", "pending"])
        ),
        (json!([]), json!([]))
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn an_event_file_is_read_as_people_save_it_and_sent_whole_or_not_at_all() {
    let (db, receiver) = (Db::migrated(), Receiver::accepting().await);
    db.cli(&["subscribe", "*", &receiver.url]);
    let clean = "{\"event\": \"a\", \"data\": \"é\", \"series\": 1}\n\n  {\"event\": \"b\", \"series\": \"1\"}  ";
    for content in [
        clean.into(),
        format!("\u{feff}{clean}\n").into(),
        clean.replace('\n', "\r").into(),
        utf16(clean),
    ] {
        db.write("events", content);
        assert_eq!(
            succeeds(
                db.command(&["send", "--file", "-"])
                    .stdin(std::fs::File::open(db.folder.path().join("events")).unwrap())
            ),
            "Sent 2 events.\n"
        );
    }
    let nested = format!(r#"{{"event": "a", "data": {}{}}}"#, "[".repeat(9000), "]".repeat(9000));
    let faults: [(&[u8], _); 6] = [
        (b"{\"event\": \"a\",}", "invalid JSON"),
        (b"{\"event\": \"a b\"}", "invalid event"),
        (b"{\"event\": \"a\", \"subjet\": 1}", "did you mean subject?"),
        (b"{\"event\": \"a\", \"data\": \"\xe9\"}", "not UTF-8"),
        (nested.as_bytes(), "levels deep"),
        (&[b'x'; 2 << 20], "THORN_MAX_PAYLOAD"),
    ];
    for (line, words) in faults {
        db.write("bad.jsonl", ["{\"event\": \"a\"}\r\n".repeat(2000).as_bytes(), line].concat());
        let error = fails(&mut db.command(&["send", "--file", "bad.jsonl"]), 1);
        assert!(error.contains("bad.jsonl, line 2001") && error.contains(words), "{error}");
    }
    db.cli(&["worker", "--until-idle"]);
    assert_eq!(receiver.bodies(), ["\"é\"", "{}"].repeat(4));
}

#[tokio::test(flavor = "multi_thread")]
async fn settings_come_from_the_file_and_a_mistake_is_named() {
    let (db, receiver) = (Db::new(Kind::Sqlite), Receiver::accepting().await);
    let file = format!(
        "user_agent = 'file'\nsource = 'file'\n[[subscriptions]]\nevent = '*'\nurl = '{}'\nformat \
         = 'cloudevents'\n",
        receiver.url
    );
    db.write(
        "thorn.toml",
        utf16(&format!("{file}[handlers]\n'a' = ['only-the-application-has-it']\n")),
    );
    for arguments in [&["migrate"][..], &["send", "a"], &["worker", "--until-idle"]] {
        succeeds(db.command(arguments).env("THORN_USER_AGENT", "variable"));
    }
    let [request] = receiver.requests().try_into().unwrap();
    assert_eq!(
        (request.headers["user-agent"].as_str(), &request.json()["source"]),
        ("variable", &json!("file"))
    );

    db.cli(&["subscriptions", "edit", &request.headers["hook-subscription"], "--enabled", "false"]);
    succeeds(db.command(&["migrate"]).env("THORN_API_PORT", "tcp://127.0.0.1:80"));
    assert_eq!(db.cli_json(&["subscriptions", "list"])[0]["enabled"], false);

    assert!(
        fails(db.command(&["worker"]).env("THORN_RETRY_MAXX", "1"), 1)
            .contains("did you mean THORN_RETRY_MAX?")
    );
    for (content, words) in [
        ("\nleese = 5", "line 2: leese: there is no such setting; did you mean lease?"),
        ("[[subscriptions]]\nevent = 'a'\nurll = 'x'", "did you mean url?"),
        (
            "subscriptions = [{ event = 'a', url = 'mailto:a@example.com', subject = 'x' },
                { event = 'a', url = 'mailto:a@example.com', subject = 'y' },
                { event = 'a', url = 'mailto:a@example.com', subject = 'y' },
                { event = 'a', url = 'mailto:a@example.com', filter = { n = 1 }, subject = 'x' }]",
            "numbers 1 and 4 would be stored as one",
        ),
    ] {
        db.write("thorn.toml", content);
        let report = fails(&mut db.command(&["doctor"]), 1);
        assert!(report.contains(words), "{report}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_wrong_call_exits_with_2_and_a_refusal_with_1() {
    let db = Db::migrated();
    for wrong in [
        &[][..],
        &["send"],
        &["deliveries", "--state", "lost"],
        &["worker", "--ttl", "soon"],
        &["replay"],
    ] {
        fails(&mut db.command(wrong), 2);
    }
    let refusal = fails(
        db.command(&["subscribe", "*", "http://u:hush@localhost:9000/?k=hush"])
            .env_remove("THORN_ALLOW_NETWORKS"),
        1,
    );
    assert!(
        refusal.contains("THORN_ALLOW_NETWORKS=127.0.0.0/8") && !refusal.contains("hush"),
        "{refusal}"
    );
    assert!(fails(&mut db.command(&["send", "a", "--data", "{"]), 1).contains("invalid data"));
    assert!(
        !fails(db.command(&["migrate"]).env("DATABASE_URL", "postgres://u:hush@127.0.0.1:1/x"), 1)
            .contains("hush")
    );
    assert!(db.cli(&["completions", "zsh"]).contains("subscribe"));
    db.cli(&["migrate", "--export", "sql"]);
    assert!(db.folder.path().join("sql/down.sql").exists());
}

#[tokio::test(flavor = "multi_thread")]
async fn a_command_does_not_succeed_when_it_has_left_something_out() {
    let db = Db::migrated();
    assert_eq!(db.cli_json(&["migrate", "--export", "sql"])["ok"], true);
    let log = db.command(&["migrate"]).env("RUST_LOG", "thorn=loud").output().unwrap().stderr;
    assert!(String::from_utf8_lossy(&log).contains("RUST_LOG"));

    let with_no_reader = |arguments: &[&str]| {
        let (_, writer) = std::io::pipe().unwrap();
        db.command(arguments).stdout(writer).output().unwrap().status.code()
    };
    assert_eq!(with_no_reader(&["subscriptions"]), Some(0));
    assert_eq!(with_no_reader(&["doctor", "--database-url", "unmigrated.db"]), Some(1));
    assert_eq!(with_no_reader(&["serve", "--listen", "127.0.0.1:0"]), Some(1));
    assert_eq!(with_no_reader(&["worker", "--listen", "127.0.0.1:0"]), Some(1));

    db.cli(&["token", "create", "--owner", "ada"]);
    let id = db.cli_json(&["token", "list"])[0]["id"].as_str().unwrap().to_owned();
    db.run("UPDATE thorn_registry SET detail = '{' WHERE kind = 'token'");
    assert!(fails(&mut db.command(&["token", "list"]), 1).contains(&id));
    db.cli(&["token", "revoke", &id]);

    std::os::unix::fs::symlink("gone.toml", db.folder.path().join("thorn.toml")).unwrap();
    assert!(fails(&mut db.command(&["migrate"]), 1).contains("thorn.toml"));
}

#[tokio::test(flavor = "multi_thread")]
async fn listen_does_not_accept_a_request_that_it_cannot_print() {
    let db = Db::migrated();
    let mut command = crate::support::process::in_shell(
        r#"exec "$@" >/dev/full"#,
        &db.command(&["listen", "--listen", "127.0.0.1:0"]),
    );
    let mut listener = Process::start(&mut command);
    let url = listener.says("Listening at ").await;
    let answer = crate::api::reply(crate::api::client().post(url.trim_end_matches('.'))).await;
    assert_eq!((answer.status, listener.exit_code().await), (503, Some(1)));
}

#[tokio::test(flavor = "multi_thread")]
async fn serve_takes_tokens_until_they_are_revoked_and_listen_checks_signatures() {
    let db = Db::new(Kind::Sqlite);
    let mut server = Process::start(
        db.command(&["serve", "--listen", "127.0.0.1:0"])
            .env("THORN_OWNER_ALLOW_NETWORKS", "127.0.0.0/8"),
    );
    let (operator, base) = (server.says("keep one):\n").await, server.says("are at ").await);
    let listener = Process::start(&mut db.command(&[
        "listen",
        "--listen",
        "127.0.0.1:0",
        "--secret",
        "right",
    ]));
    let target = listener.says("Listening at ").await;
    let post = async |token: &str, path: &str, body: serde_json::Value| {
        reply(client().post(format!("{base}{path}")).bearer_auth(token).body(body.to_string()))
            .await
            .status
    };

    let [owner, service] = [&[][..], &["--service"]].map(|more| {
        db.cli(&[&["token", "create", "--owner", "ada"], more].concat()).trim().to_owned()
    });
    for secret in ["right", "wrong"] {
        assert_eq!(
            post(
                &owner,
                "hooks/",
                json!({ "event": "*", "url": format!("{target}{secret}"), "hmac_secret": secret })
            )
            .await,
            201
        );
    }
    for (token, status) in
        [("", 401), ("thorn_guess", 401), (&owner, 403), (&service, 202), (&operator, 202)]
    {
        assert_eq!(post(token, "events", json!({ "event": "a", "sender": "ada" })).await, status);
    }
    until("all are printed", || {
        (["signature valid", "signature INVALID"]
            .map(|words| listener.log().matches(words).count())
            == [2, 2])
        .then_some(())
    })
    .await;
    assert_eq!(
        db.count(&format!("thorn_registry WHERE name || detail LIKE '%{}%'", &owner[6..])),
        0
    );
    db.cli(&["token", "revoke", &owner]);
    db.cli(&["token", "revoke", db.cli_json(&["token", "list"])[0]["id"].as_str().unwrap()]);
    assert_eq!(
        [post(&owner, "events", json!({})).await, post(&service, "events", json!({})).await],
        [401, 401]
    );
    server.signal("TERM");
    assert_eq!(server.exit_code().await, Some(0));
}

#[tokio::test(flavor = "multi_thread")]
async fn declare_recover_cancel_and_erase() {
    let (db, receiver) = (Db::migrated(), Receiver::accepting().await);
    let run = |line: &str| db.cli(&Vec::from_iter(line.split(' ')));
    std::fs::write(db.folder.path().join("schema.json"), "\u{feff}{\"required\": [\"id\"]}\r\n")
        .unwrap();
    run(r#"catalog set a.one --schema @schema.json --example {"id":7}"#);
    run("catalog set b.secret --internal");
    assert!(fails(&mut db.command(&["catalog", "delete", "b.secret"]), 1).contains("--internal"));
    let exported = run("catalog export");
    assert!(exported.contains("a.one") && !exported.contains("b.secret"), "{exported}");
    run(&format!(
        "subscribe a.one,b.* {} --name crm --timeout 5s --retry-schedule 1m,1h",
        receiver.url
    ));
    let shown = run("subscriptions show crm");
    assert!(shown.contains("a.one, b.*") && shown.contains("60s, 3600s"), "{shown}");
    run("subscriptions test crm --event a.one");

    run("subscriptions edit crm --enabled false");
    for line in ["send a.one --subject ada --data 1", "send b.two --data 2", "send b.two --data 3"]
    {
        run(line);
    }
    run("subscriptions edit crm --enabled true");
    assert!(
        run("replay --subscription crm --missed --dry-run")
            .starts_with("This would send 3 deliveries")
    );
    assert!(
        run("replay --subscription crm --missed --since 1h").starts_with("Queued 3 deliveries")
    );
    assert_eq!(
        run("erase --subject ada"),
        "Erased 1 event of the tenant default, and cancelled 1 pending delivery.\n"
    );
    let newest = db.cli_json(&["deliveries", "--limit", "1"]);
    assert_eq!(
        run(&format!("cancel {}", newest[0]["id"].as_str().unwrap())),
        "Cancelled 1 delivery.\n"
    );
    run("worker --until-idle");
    let mut bodies = receiver.bodies();
    bodies.sort();
    assert_eq!(bodies, ["2", r#"{"id":7}"#]);
    for vague in [&["erase"][..], &["erase", "--tenant", "default"], &["erase", "--all"]] {
        fails(&mut db.command(vague), 2);
    }

    let link = succeeds(
        db.command(&["token", "link", "--owner", "ada"])
            .env("THORN_CONSOLE_URL", "https://example.com"),
    );
    assert!(link.starts_with("https://example.com/#/sign-in/"), "{link}");
    run("token create --owner shop --service --for-owners --expires-in 1d");
    let listed = db.cli_json(&["token", "list"]);
    assert!(
        listed[0]["sign_in"] == "link"
            && listed[1]["acts_for_owners"] == true
            && listed[1]["expires_at"].is_string()
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn doctor_finds_an_example_that_does_not_fit_its_schema() {
    let db = Db::new(Kind::Sqlite);
    let unfit = thorn_diesel::EventType::new("a").schema(json!({ "type": "string" })).example(1);
    db.connect(thorn_diesel::Thorn::builder().event_type(unfit));
    assert!(fails(&mut db.command(&["doctor"]), 1).contains("a: invalid example"));
}
