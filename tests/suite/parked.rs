//! Parked changes, from the `thorn` command and the REST API.

use std::sync::Mutex;

use diesel::prelude::*;
use serde_json::{Value, json};
use thorn_diesel::prelude::*;

use crate::api::Api;
use crate::store::Service;
use crate::support::process::fails;
use crate::support::{Db, Kind, Receiver, on_databases, on_every_database, settings};

on_every_database!(
    the_api_pages_through_them_and_retries_and_discards_one_or_all,
    only_the_operator_of_all_tenants_sees_or_touches_them,
);

mod captured {
    use super::*;

    on_databases!([sqlite: Sqlite, "postgres" postgres: Postgres] {
        the_command_lists_them_without_their_rows_and_a_retry_delivers,
    });
}

/// Stores parked changes of a table that no model has.
pub fn park(db: &Db, count: usize, error: &str) {
    let row = format!("(1000000, 0, 'ledgers', '(hunter2)', '{}')", error.replace('\'', "''"));
    db.run_verbatim(&format!(
        "INSERT INTO thorn_changes (created_at, action, resource, new_row, error) VALUES {}",
        vec![row; count].join(", ")
    ));
}

fn ids(listed: &Value) -> Vec<i64> {
    Vec::from_iter(listed.as_array().unwrap().iter().map(|change| change["id"].as_i64().unwrap()))
}

diesel::table! {
    lockers { id -> Integer, site -> Text, code -> Text }
}

#[webhook_model(on_create = ModelEvent::new("locker.rented"), capture = triggers)]
#[derive(Queryable, Selectable)]
struct Locker {
    id: i32,
    site: String,
    code: String,
}

static MENDED_SITES: Mutex<Vec<String>> = Mutex::new(Vec::new());

impl Locker {
    fn webhook_payload(&self) -> Result<i32, &str> {
        let is_mended = MENDED_SITES.lock().unwrap().contains(&self.site);
        if is_mended { Ok(self.id) } else { Err("the site is unknown") }
    }
}

async fn the_command_lists_them_without_their_rows_and_a_retry_delivers(kind: Kind) {
    let service = Service::built(kind, Thorn::builder().settings(settings()).model::<Locker>());
    let (db, receiver) = (&service.db, Receiver::accepting().await);
    db.run("CREATE TABLE lockers (id INTEGER PRIMARY KEY, site TEXT NOT NULL, code TEXT NOT NULL)");
    service.thorn.install_triggers().unwrap();
    service.subscribe("*", &receiver);
    assert_eq!(db.cli(&["parked"]), "No change is parked.\n");
    for id in 1..=4 {
        db.run(&format!("INSERT INTO lockers VALUES ({id}, '{kind:?}', 'hunter2')"));
    }
    service.work().await;

    let (text, listed) = (db.cli(&["parked", "list"]), db.cli_json(&["parked"]));
    assert_eq!(text.matches("the site is unknown").count(), 4, "{text}");
    assert!(!format!("{text}{listed}").contains("hunter2"), "{text}{listed}");
    let ids = Vec::from_iter(ids(&listed).iter().map(i64::to_string));

    MENDED_SITES.lock().unwrap().push(format!("{kind:?}"));
    assert_eq!(db.cli_json(&["parked", "retry", &ids[2]]), json!({ "retried": 1 }));
    assert_eq!(db.cli(&["parked", "discard", &ids[0]]), "Discarded 1 change.\n");
    service.work().await;
    assert_eq!(db.cli_json(&["parked", "retry", "--all"]), json!({ "retried": 2 }));
    service.work().await;
    let sent = Vec::from_iter(receiver.requests().iter().map(|sent| sent.json()["data"].clone()));
    assert!(sent == [3, 2, 4] || sent == [3, 4, 2], "{sent:?}");
}

#[tokio::test(flavor = "multi_thread")]
async fn the_command_lists_past_a_page_and_discards_only_what_it_is_told_to() {
    let Service { db, .. } = &Service::new(Kind::Sqlite);
    park(db, 2001, "it is \u{1b}[2Junfit");
    assert_eq!(ids(&db.cli_json(&["parked"])), Vec::from_iter(1..=2001));
    let text = db.cli(&["parked", "list", "--limit", "2"]);
    assert!(text.lines().count() == 3 && !text.contains('\u{1b}'), "{text}");

    for wrong in [&["discard"][..], &["discard", "1", "--all"], &["retry", "one"]] {
        fails(db.command(&["parked"]).args(wrong), 2);
    }
    let missing = fails(&mut db.command(&["parked", "retry", "9999"]), 1);
    assert!(missing.contains("there is no parked change 9999"), "{missing}");
    assert_eq!(db.cli(&["parked", "discard", "--all"]), "Discarded 2001 changes.\n");
}

async fn the_api_pages_through_them_and_retries_and_discards_one_or_all(kind: Kind) {
    let service = Service::new(kind);
    let api = Api::mount(&service).await;
    let call = async |line: &str| api.call("operator", line).await;
    park(&service.db, 5, "it is unfit");

    let first = call("GET /parked-changes?limit=3").await;
    let created_at = first.json[0]["created_at"].as_str().unwrap();
    assert!(created_at.starts_with("1970-01-01T00:00:01"), "{created_at}");
    assert_eq!(
        first.json[0],
        json!({ "id": 1, "resource": "ledgers", "error": "it is unfit", "created_at": created_at })
    );
    assert!(first.headers["link"].to_str().unwrap().contains("?after=3&limit=3>"), "{first:?}");
    assert_eq!(ids(&call("GET /parked-changes?after=3&limit=3").await.json), [4, 5]);
    assert_eq!(call("GET /parked-changes?after=x").await.status, 400);

    assert_eq!(call("POST /parked-changes/1/retry").await.json, json!({ "retried": 1 }));
    assert_eq!(call("POST /parked-changes/2/discard").await.json, json!({ "discarded": 1 }));
    // The first waits for a worker now, and is no longer a parked change.
    for gone in ["1/retry", "1/discard", "2/discard", "x/retry"] {
        assert_eq!(call(&format!("POST /parked-changes/{gone}")).await.status, 404, "{gone}");
    }
    assert_eq!(call("POST /parked-changes/retry").await.json, json!({ "retried": 3 }));
    park(&service.db, 2, "it is unfit");
    assert_eq!(call("POST /parked-changes/discard").await.json, json!({ "discarded": 2 }));
    assert_eq!(service.db.count("thorn_changes WHERE error IS NULL"), 4);
}

async fn only_the_operator_of_all_tenants_sees_or_touches_them(kind: Kind) {
    let service = Service::new(kind);
    let api = Api::mount(&service).await;
    park(&service.db, 1, "it is unfit");
    for caller in ["owner:ada", "service:jobs:default", "operator::default"] {
        assert_eq!(api.call(caller, "GET /parked-changes").await.text, "[]");
        for (path, status) in
            [("1/retry", 404), ("1/discard", 404), ("retry", 403), ("discard", 403)]
        {
            let answer = api.call(caller, &format!("POST /parked-changes/{path}")).await;
            assert_eq!(answer.status, status, "{caller}: {path}");
        }
    }
    assert_eq!(service.thorn.parked_changes().unwrap().len(), 1);
}

#[cfg(feature = "postgres")]
#[tokio::test(flavor = "multi_thread")]
async fn a_saved_value_that_the_database_quotes_is_left_out_of_the_error() {
    let builder = Thorn::builder().settings(settings()).model::<Locker>();
    let service = Service::built(Kind::Postgres, builder);
    service.db.run(
        r#"CREATE TYPE code AS ENUM ('hunter2 "and" more');
        CREATE TABLE lockers (id INTEGER PRIMARY KEY, site TEXT NOT NULL, code code NOT NULL)"#,
    );
    service.thorn.install_triggers().unwrap();
    service.db.run(
        r#"INSERT INTO lockers VALUES (1, 'a', 'hunter2 "and" more');
        ALTER TYPE code RENAME VALUE 'hunter2 "and" more' TO 'other'"#,
    );
    service.work().await;
    let [parked] = service.thorn.parked_changes().unwrap().try_into().unwrap();
    assert!(parked.error.ends_with(r#"enum code: "…""#), "{}", parked.error);
}
