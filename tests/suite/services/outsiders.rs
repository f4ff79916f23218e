//! Thorn as others' programs see it: their signature libraries, a fuzzer of APIs, and a browser.

use std::process::Command;

use serde_json::{Value, json};
use thorn_diesel::{Event, Secret, Subscription};

use crate::api::Api;
use crate::parked::park;
use crate::store::{DAY, Service};
use crate::support::process::{Process, python_tool, repository, succeeds};
use crate::support::{Answer, Kind, Receiver, settings};

fn node(script: &str) -> Command {
    let mut command = Command::new("node");
    command
        .arg(repository().join("tests/tools").join(script))
        .env("NODE_PATH", repository().join("target/tools/node_modules"));
    command
}

#[tokio::test(flavor = "multi_thread")]
async fn the_python_and_javascript_libraries_verify_before_during_and_after_a_rotation() {
    let (service, receiver) = (Service::new(Kind::Sqlite), Receiver::accepting().await);
    let (old, new) = (service.subscribe("*", &receiver), Secret::generate());
    for phase in 0..3 {
        match phase {
            1 => drop(service.thorn.rotate_secret(old.id, new.clone(), DAY).unwrap()),
            _ => service.clock.advance(DAY),
        }
        service.send(Event::new("a"), json!({ "text": "é 🦀" }));
        service.work().await;
    }
    let requests = Vec::from_iter(
        receiver
            .requests()
            .iter()
            .map(|request| json!({ "headers": request.headers, "body": request.body })),
    );
    let input =
        json!({ "secrets": [old.secret.expose(), new.expose()], "requests": requests }).to_string();
    for verifier in [python_tool("python").arg("verify.py"), &mut node("verify.cjs")] {
        assert_eq!(
            succeeds(verifier.arg(&input)).parse::<Value>().unwrap(),
            json!([[true, false], [true, true], [false, true]])
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn schemathesis_finds_no_server_error_and_no_answer_that_breaks_the_document() {
    // No name is looked up, and no worker runs, so the URLs that it makes up are never contacted.
    let builder = thorn_diesel::Thorn::builder()
        .settings(settings())
        .resolver(|_: &str| Err(std::io::Error::other("not in a test")));
    let (service, receiver) =
        (Service::built(Kind::Postgres, builder), Receiver::accepting().await);
    service.subscribe("*", &receiver);
    service.send(Event::new("a"), ());
    service.work().await;
    park(&service.db, 3, "it is unfit");
    let (api, checks) = (
        Api::mount(&service).await,
        "not_a_server_error,status_code_conformance,content_type_conformance,response_schema_conformance",
    );
    let mut fuzzer = python_tool("schemathesis");
    fuzzer.args([
        "run",
        &format!("{}/openapi.json", api.base),
        "--url",
        &api.base,
        "--header",
        "Cookie: user=operator",
        "--checks",
        checks,
    ]);
    fuzzer.args([
        "--seed",
        "1",
        "--max-examples",
        &std::env::var("TEST_FUZZ_EXAMPLES").unwrap_or("10".into()),
        "--exclude-path",
        "/healthz",
    ]);
    let report =
        succeeds(fuzzer.args(["--suppress-health-check", "all"]).current_dir(&service.db.folder));
    assert!(report.contains("Tested: 38"), "{report}");
}

#[tokio::test(flavor = "multi_thread")]
async fn the_console_works_in_chromium() {
    let markup = "<img src=x onerror=document.title='run'>";
    let receiver = Receiver::new(move |request, _| {
        Answer::Full(if request.path == "/wrong" { 404 } else { 200 }, String::new(), markup.into())
    })
    .await;
    let service = Service::with(Kind::Sqlite, settings().retry(false));
    service
        .thorn
        .subscribe(Subscription::webhook("secret.*", &receiver.url).owner("grace"))
        .unwrap();
    park(&service.db, 3, markup);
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
        markup,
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
