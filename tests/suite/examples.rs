//! The examples do what they say. `cargo test` builds them, unless it is given `--test`.

use std::process::Command;

use crate::api::{client, reply};
use crate::support::process::{Process, repository, succeeds};
use crate::support::{Db, Kind, Receiver};

/// The example, in the database's folder.
fn example(name: &str, db: &Db) -> Command {
    let mut command =
        Command::new(std::env::current_exe().unwrap().with_file_name("../examples").join(name));
    command.current_dir(&db.folder).env_remove("DATABASE_URL");
    command
}

#[tokio::test(flavor = "multi_thread")]
async fn the_blog_prints_what_the_readme_shows() {
    let printed = succeeds(&mut example("blog", &Db::new(Kind::Sqlite)));
    assert!(
        printed.lines().count() == 5 && include_str!("../../README.md").contains(&printed),
        "{printed}"
    );
    #[cfg(feature = "postgres")]
    {
        let db = Db::new(Kind::Postgres);
        assert_eq!(succeeds(example("blog", &db).env("DATABASE_URL", &db.url)), printed);
        assert_eq!(db.count("thorn_events"), 4);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn the_listener_examples_show_a_veto_an_index_and_a_counter() {
    for (name, words) in [
        ("quota", "507 Insufficient Storage"),
        ("search_index", "it is in [1, 2]"),
        ("page_views", r#"{"/": 2, "/pricing": 1}"#),
    ] {
        let printed = succeeds(&mut example(name, &Db::new(Kind::Sqlite)));
        assert!(printed.contains(words), "{printed}");
    }
}

#[cfg(all(feature = "postgres", feature = "async-postgres"))]
#[tokio::test(flavor = "multi_thread")]
async fn the_help_desk_sends_webhooks_for_each_kind_of_plain_write() {
    use serde_json::json;

    let (db, receiver) = (Db::new(Kind::Postgres), Receiver::accepting().await);
    let mut command = example("helpdesk", &db);
    command.arg("127.0.0.1:0").env("DATABASE_URL", &db.url);
    let desk = Process::start(command.env("THORN_ALLOW_NETWORKS", "127.0.0.0/8"));
    let base = desk.says("is at ").await;
    db.cli(&["subscribe", "*", &receiver.url]);
    let post = async |path: &str, body: serde_json::Value| {
        let request = client().post(format!("{base}/{path}")).body(body.to_string());
        reply(request.header("content-type", "application/json")).await.status
    };
    let ticket = |body| json!({ "email": "ada@example.com", "title": "No honey", "body": body });

    assert_eq!(post("tickets", ticket("The jar is empty.")).await, 200);
    // This one is rolled back after its ticket has been inserted.
    assert_eq!(post("tickets", ticket("")).await, 400);
    assert_eq!(post("tickets/1/close", json!(null)).await, 200);
    assert_eq!(post("tickets/1/comments", json!({ "body": "Still empty." })).await, 200);
    db.run("UPDATE tickets SET updated_at = now() - interval '1 year'");
    assert_eq!(post("tickets/close-idle", json!(null)).await, 200);
    assert_eq!(reply(client().delete(format!("{base}/tickets/1"))).await.status, 200);

    let sent = Vec::from_iter(receiver.has(8).await.iter().map(|request| request.json()));
    let of = |resource: &str| {
        let names = sent.iter().map(|body| body["event"].as_str().unwrap());
        Vec::from_iter(names.filter_map(|name| name.strip_prefix(resource)))
    };
    assert_eq!(of("ticket."), ["opened", "closed", "closed", "deleted"]);
    let mut of_comments = of("comment.");
    of_comments.sort_unstable();
    assert_eq!(of_comments, ["added", "added", "deleted", "deleted"]);
    let opened = sent.iter().find(|body| body["event"] == "ticket.opened").unwrap();
    assert_eq!(
        json!([opened["sender"], opened["data"]["title"], opened["data"]["priority"]]),
        json!(["ada@example.com", "No honey", 3])
    );
    assert_eq!(db.count("thorn_events"), 8);
}

#[test]
fn the_help_desk_gains_its_webhooks_in_15_lines_that_change_no_write() {
    let mut added = Vec::new();
    for entry in repository().join("examples/helpdesk").read_dir().unwrap() {
        let path = entry.unwrap().path();
        if path.is_dir() {
            continue;
        }
        let text = without_webhook_attributes(&std::fs::read_to_string(&path).unwrap());
        for line in text.lines() {
            match line.strip_suffix(" // Thorn") {
                Some(code) => added.push((path.file_name().unwrap().to_owned(), code.to_owned())),
                None => assert!(!line.to_lowercase().contains("thorn"), "{path:?}: {line}"),
            }
        }
    }
    assert!((1..=15).contains(&added.len()), "{added:#?}");
    for (file, code) in added {
        // The writes, the signatures and the error type are all in other files.
        assert!(file == "main.rs" || code.starts_with("use "), "{file:?}: {code}");
        assert!(!code.contains("fn ") && code.matches(';').count() <= 1, "{code}");
    }
}

fn without_webhook_attributes(source: &str) -> String {
    let mut parts = source.split("#[webhook_model(");
    let first = parts.next().unwrap().to_owned();
    parts.fold(first, |text, part| text + part.split_once("\n)]\n").unwrap().1)
}

#[tokio::test(flavor = "multi_thread")]
async fn the_shop_sends_its_webhooks_through_hooked_statements() {
    let (db, receiver) = (Db::new(Kind::Sqlite), Receiver::accepting().await);
    let shop = Process::start(
        example("shop", &db).arg("127.0.0.1:0").env("THORN_ALLOW_NETWORKS", "127.0.0.0/8"),
    );
    let base = shop.says("is at ").await;
    db.cli(&["subscribe", "order.*", &receiver.url, "--database-url", "shop.db"]);
    let order = client()
        .post(format!("{base}/customers/1/orders"))
        .header("content-type", "application/json");
    reply(order.body(r#"[{"product": "honey", "quantity": 2}]"#)).await;
    assert_eq!(
        reply(client().post(format!("{base}/orders/1/ship"))).await.json["status"],
        "shipped"
    );
    let shipped = receiver.has(2).await[1].json();
    assert_eq!(
        [&shipped["event"], &shipped["sender"], &shipped["data"]["lines"][0]["product"]],
        ["order.shipped", "ada@example.com", "honey"]
    );
}

#[cfg(feature = "async-sqlite")]
#[tokio::test(flavor = "multi_thread")]
async fn the_async_service_sends_each_user_their_own_tasks() {
    let (db, receiver) = (Db::new(Kind::Sqlite), Receiver::accepting().await);
    let service = Process::start(
        example("axum_async", &db)
            .arg("127.0.0.1:0")
            .env("THORN_OWNER_ALLOW_NETWORKS", "127.0.0.0/8"),
    );
    let base = service.says("is at ").await;
    let hook = serde_json::json!({ "event": "task.*", "url": receiver.url }).to_string();
    for (user, path, body) in [
        ("ada", "webhooks/hooks/", hook),
        ("grace", "tasks", "hers".into()),
        ("ada", "tasks", "mine".into()),
    ] {
        assert!(
            reply(client().post(format!("{base}/{path}")).header("x-user", user).body(body))
                .await
                .status
                < 300
        );
    }
    assert_eq!(receiver.has(1).await[0].json()["data"], "mine");
}
