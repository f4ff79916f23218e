//! The built-in Redis listener.

use std::time::Duration;

use diesel::{Connection, ExpressionMethods, SqliteConnection};
use redis::TypedCommands;
use serde_json::{Value, json};
use thorn_diesel::prelude::*;
use thorn_diesel::{Clock, Context, DeliveryQuery, insert_into};

use crate::blog::{Blog, articles};
use crate::configured::settings_from;
use crate::support::Kind;
use crate::support::names::{server, unique_name};
use crate::support::proxy::Proxy;

#[tokio::test(flavor = "multi_thread")]
async fn payloads_reach_the_list_in_order_after_an_outage() {
    let (url, list, clock) =
        (server("TEST_REDIS_URL", "redis://127.0.0.1"), unique_name(), Clock::new());
    let proxy = Proxy::to(url.as_str()).await;
    let toml = format!(
        "[listeners.redis]\nurl = '{}'\nlist = '{list}'\nresources = ['articles']",
        proxy.url
    );
    let blog = Blog::with(Kind::Sqlite, |builder| {
        builder.settings(settings_from(&toml)).clock(clock.clone())
    });
    let conn = &mut SqliteConnection::establish(&blog.db.url).unwrap();
    let hooked = &mut blog.thorn.on(conn).context(
        Context::new().user("ada").uri("/b/7").param("blog_id", 7).value("address", "private"),
    );

    proxy.cut(false);
    insert_into(articles::table)
        .values([articles::title.eq("a"), articles::title.eq("b")])
        .execute(hooked)
        .unwrap();
    hooked
        .transaction(|tx| {
            thorn_diesel::delete(articles::table)
                .execute(tx)
                .and(Err::<(), _>(diesel::NotFound.into()))
        })
        .unwrap_err();
    thorn_diesel::update(articles::table).set(articles::state.eq("X")).execute(hooked).unwrap();
    blog.events().await;
    assert!(
        blog.thorn.deliveries(DeliveryQuery::new().event("thorn.listener.redis")).unwrap()[1]
            .last_error
            .is_some()
    );
    proxy.cut(true);
    clock.advance(Duration::from_secs(60));
    blog.events().await;

    let mut redis = redis::Client::open(url.as_str()).unwrap();
    let pushed = Vec::from_iter(
        redis.lrange(&list, 0, -1).unwrap().iter().rev().map(|text| text.parse::<Value>().unwrap()),
    );
    redis.del(&list).unwrap();
    let expected = json!({
        "timestamp": pushed[0]["timestamp"].as_i64().unwrap(), "action": "create", "resource_name": "articles", "record_id": "1",
        "record_ids": ["1", "2"], "uri": "/b/7", "user_id": "ada", "blog_id": "7",
    });
    assert_eq!((&pushed[0], &pushed[1]["action"], pushed.len()), (&expected, &json!("update"), 2));
}
