//! The built-in Redis listener.

use std::time::Duration;

use diesel::{Connection, ExpressionMethods, SqliteConnection};
use redis::TypedCommands;
use serde_json::{Value, json};
use thorn_diesel::prelude::*;
use thorn_diesel::{Clock, Context, DeliveryQuery, insert_into};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

use crate::blog::{Blog, articles};
use crate::configured::settings_from;
use crate::support::Kind;
use crate::support::names::{server, unique_name};
use crate::support::proxy::Proxy;
use crate::support::tls::Authority;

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
        "record_ids": ["1", "2"], "uri": "/b/7", "user_id": "ada", "blog_id": "7", "articles_id": "1",
    });
    assert_eq!((&pushed[0], &pushed[1]["action"], pushed.len()), (&expected, &json!("update"), 2));
}

/// Makes `count` changes for a listener with these settings. Gives the errors of their deliveries,
/// and the length of the list.
async fn push(settings: &str, options: &str, count: usize) -> (Vec<String>, usize) {
    let list = unique_name();
    let toml = format!("{settings}\n[listeners.redis]\nlist = '{list}'\n{options}");
    let blog = Blog::with(Kind::Sqlite, |builder| builder.settings(settings_from(&toml)));
    let conn = &mut SqliteConnection::establish(&blog.db.url).unwrap();
    for n in 0..count {
        let insert = insert_into(articles::table).values(articles::title.eq(n.to_string()));
        insert.execute(&mut blog.thorn.on(conn)).unwrap();
    }
    blog.events().await;
    let deliveries = blog.thorn.deliveries(DeliveryQuery::new().event("thorn.listener.redis"));
    let errors = deliveries.unwrap().into_iter().filter_map(|delivery| delivery.last_error);
    let mut redis = redis::Client::open(server("TEST_REDIS_URL", "redis://127.0.0.1")).unwrap();
    let length = redis.llen(&list).unwrap();
    redis.del(&list).unwrap();
    (errors.collect(), length)
}

#[tokio::test(flavor = "multi_thread")]
async fn a_slow_answer_does_not_repeat_the_push() {
    let mut url = server("TEST_REDIS_URL", "redis://127.0.0.1");
    let redis = format!("{}:{}", url.host_str().unwrap(), url.port().unwrap_or(6379));
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    url.set_host(Some("127.0.0.1")).unwrap();
    url.set_port(Some(listener.local_addr().unwrap().port())).unwrap();
    tokio::spawn(async move {
        while let Ok((client, _)) = listener.accept().await {
            tokio::spawn(answer_late(client, TcpStream::connect(&redis).await.unwrap()));
        }
    });
    assert_eq!(push("", &format!("url = '{url}'"), 1).await, (Vec::new(), 1));
    // One after the other, these would outlast the handler's timeout.
    assert_eq!(push("", &format!("url = '{url}'\nordered = false"), 40).await, (Vec::new(), 40));
}

async fn answer_late(client: TcpStream, redis: TcpStream) -> std::io::Result<()> {
    let (mut commands, mut to_client) = client.into_split();
    let (mut answers, mut to_redis) = redis.into_split();
    tokio::spawn(async move { tokio::io::copy(&mut commands, &mut to_redis).await });
    let mut buffer = [0; 4096];
    while let length @ 1.. = answers.read(&mut buffer).await? {
        tokio::time::sleep(Duration::from_millis(700)).await;
        to_client.write_all(&buffer[..length]).await?;
    }
    Ok(())
}

#[tokio::test(flavor = "multi_thread")]
async fn a_rediss_url_has_tls_and_checks_the_certificate() {
    let (url, authority) = (server("TEST_REDIS_URL", "redis://127.0.0.1"), Authority::new());
    let proxy = Proxy::through(url.as_str(), Some(authority.acceptor())).await;
    let root = format!("root_ca = '{}'", authority.root.path().display());
    let options = format!("url = '{}'", proxy.url);
    assert_eq!(push(&root, &options, 2).await, (Vec::new(), 2));
    for (settings, options) in [("", &options), (&root, &options.replace("127.0.0.1", "localhost"))]
    {
        let (errors, length) = push(settings, options, 1).await;
        assert!(errors[0].contains("certificate") && length == 0, "{errors:?}");
    }
}
