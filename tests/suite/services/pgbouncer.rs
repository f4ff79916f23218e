//! PgBouncer in transaction mode.

use std::process::Command;

use diesel::connection::CacheSize;
use diesel::{Connection, ExpressionMethods, PgConnection};
use thorn_diesel::prelude::*;

use crate::blog::{Blog, tags};
use crate::support::process::{Process, succeeds};
use crate::support::{Kind, Receiver, settings};

#[tokio::test(flavor = "multi_thread")]
async fn everything_works_through_pgbouncer() {
    let (blog, receiver, port) =
        (Blog::new(Kind::Postgres), Receiver::accepting().await, super::free_port());
    let server: url::Url = blog.db.url.parse().unwrap();
    let password =
        server.password().map(|password| format!(" password={password}")).unwrap_or_default();
    let target = format!(
        "host={} port={} user={} dbname={}{password}",
        server.host_str().unwrap(),
        server.port().unwrap_or(5432),
        server.username(),
        &server.path()[1..]
    );
    // It refuses to run as root.
    let user =
        if succeeds(Command::new("id").arg("-u")).trim() == "0" { "user = nobody" } else { "" };
    let file = blog.db.folder.path().join("pgbouncer.ini");
    let options = format!(
        "listen_addr = 127.0.0.1\nlisten_port = {port}\nunix_socket_dir =\nauth_type = \
         any\npool_mode = transaction\ndefault_pool_size = 3\nserver_round_robin = 1\n{user}"
    );
    std::fs::write(&file, format!("[databases]\napp = {target}\n[pgbouncer]\n{options}\n"))
        .unwrap();
    let _pooler = Process::start(
        Command::new("pgbouncer")
            .arg(file)
            .env("PATH", format!("{}:/usr/sbin", std::env::var("PATH").unwrap())),
    );
    super::answers(port).await;

    let url = format!("postgres://any@127.0.0.1:{port}/app");
    let thorn = Thorn::builder().settings(settings()).connect(&url).unwrap();
    thorn.migrate().unwrap();
    thorn.subscribe(Subscription::webhook("*", &receiver.url)).unwrap();
    let conn = &mut PgConnection::establish(&url).unwrap();
    conn.set_prepared_statement_cache_size(CacheSize::Disabled);
    let mut write = || {
        (0..30).for_each(|n| {
            assert_eq!(
                thorn_diesel::update(tags::table)
                    .set(tags::name.eq(n.to_string()))
                    .execute(&mut thorn.on(conn))
                    .unwrap(),
                3
            )
        })
    };

    let worker = thorn.worker().spawn();
    write();
    receiver.has(90).await;
    worker.shutdown().await.unwrap();
    // This one has no libpq.
    let other = Process::start(
        blog.db.command(&["worker"]).env("DATABASE_URL", &url).env("THORN_NOTIFY", "false"),
    );
    write();
    assert_eq!(receiver.has(180).await.len(), 180);
    assert!(!other.log().contains("WARN"), "{}", other.log());
}
