//! Thorn as others' programs see it: their signature libraries and a fuzzer of APIs.

use serde_json::{Value, json};
use thorn_diesel::{Event, Secret};

use crate::api::Api;
use crate::parked::park;
use crate::store::{DAY, Service};
use crate::support::process::{node, python_tool, succeeds};
use crate::support::{Kind, Receiver, settings};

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
