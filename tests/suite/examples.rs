//! The examples do what they say. `cargo test` builds them, unless it is given `--test`.

use std::process::Command;

use crate::api::{client, reply};
use crate::support::process::{Process, succeeds};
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

#[tokio::test(flavor = "multi_thread")]
async fn the_tutorial_s_shop_sends_its_webhooks() {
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
