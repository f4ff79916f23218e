//! Pooled connections, and transactions that are cut short.

use std::panic::{AssertUnwindSafe, catch_unwind};

use diesel::ExpressionMethods;
use diesel::r2d2::{ConnectionManager, Pool};
use thorn_diesel::prelude::*;
use thorn_diesel::{Error, insert_into};

use crate::blog::{Blog, articles};
use crate::support::Kind;

macro_rules! draft {
    ($title:expr, $tx:expr) => {
        insert_into(articles::table).values(articles::title.eq($title)).execute($tx)
    };
}

async fn assert_only_the_last_is_kept(blog: &Blog) {
    assert_eq!(
        Vec::from_iter(blog.events().await.iter().map(|event| event.data["title"].clone())),
        ["kept"]
    );
    assert_eq!(blog.db.count("articles"), 1);
}

macro_rules! blocking {
    ($($(#[$gate:meta])* $name:ident: $connection:ty, $kind:ident;)*) => {$(
        $(#[$gate])*
        #[tokio::test(flavor = "multi_thread")]
        async fn $name() {
            let blog = Blog::new(Kind::$kind);
            let pool = Pool::builder().max_size(1).build(ConnectionManager::<$connection>::new(&blog.db.url)).unwrap();
            let in_closure = || blog.thorn.transaction(&mut pool.get().unwrap(), |tx| draft!("lost", tx).map(|_| panic!("half way")));
            assert!(catch_unwind(AssertUnwindSafe(in_closure)).is_err());
            let conn = &mut pool.get().unwrap();
            assert!(
                catch_unwind(AssertUnwindSafe(|| draft!("explosive", &mut blog.thorn.on(conn)))).is_err()
            );
            let caught_inside = blog.thorn.transaction(conn, |tx| Ok(catch_unwind(AssertUnwindSafe(|| draft!("explosive", tx))).is_err()));
            assert!(matches!(caught_inside, Err(Error::Aborted(_))));
            blog.thorn.transaction(conn, |tx| draft!("kept", tx)).unwrap();
            assert_only_the_last_is_kept(&blog).await;
        }
    )*};
}

blocking! {
    a_panic_sends_nothing_on_sqlite: diesel::SqliteConnection, Sqlite;
    #[cfg(feature = "postgres")]
    a_panic_sends_nothing_on_postgres: diesel::PgConnection, Postgres;
    #[cfg(feature = "mysql")]
    a_panic_sends_nothing_on_mysql: diesel::MysqlConnection, Mysql;
}

/// Drops a transaction's future after each number of polls in turn, until it gets to its end.
macro_rules! waiting {
    ($($(#[$gate:meta])* $name:ident: $connection:ty, $kind:ident, |$manager:ident| $pool:expr;)*) => {$(
        $(#[$gate])*
        #[tokio::test(flavor = "multi_thread")]
        async fn $name() {
            use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
            use std::task::Poll;

            let blog = Blog::new(Kind::$kind);
            let $manager = diesel_async::pooled_connection::AsyncDieselConnectionManager::<$connection>::new(&blog.db.url);
            let (pool, thorn) = ($pool, blog.thorn.clone());
            // Spawning it also shows that the futures are `Send`.
            let cut_short = tokio::spawn(async move {
                let reached_end = AtomicBool::new(false);
                for mut polls in 1.. {
                    let conn = &mut pool.get().await.unwrap();
                    let mut transaction = Box::pin(thorn.transaction_async(conn, async |tx| {
                        draft!("lost", tx).await?;
                        tx.transaction_async(async |inner| draft!("lost too", inner).await).await?;
                        thorn.transaction_async(tx.conn(), async |inner| draft!("joined", &mut thorn.on(inner.conn())).await).await?;
                        reached_end.store(true, SeqCst);
                        std::future::pending::<Result<(), Error>>().await
                    }));
                    std::future::poll_fn(|context| {
                        assert!(transaction.as_mut().poll(context).is_pending());
                        polls -= 1;
                        if polls == 0 || reached_end.load(SeqCst) { Poll::Ready(()) } else { Poll::Pending }
                    })
                    .await;
                    if reached_end.load(SeqCst) {
                        break;
                    }
                }
                thorn.transaction_async(&mut pool.get().await.unwrap(), async |tx| draft!("kept", tx).await).await
            });
            cut_short.await.unwrap().unwrap();
            assert_only_the_last_is_kept(&blog).await;
        }
    )*};
}

waiting! {
    #[cfg(feature = "async-sqlite")]
    a_dropped_future_sends_nothing_on_sqlite: diesel_async::sync_connection_wrapper::SyncConnectionWrapper<diesel::SqliteConnection>, Sqlite,
        |manager| diesel_async::pooled_connection::bb8::Pool::builder().max_size(1).build(manager).await.unwrap();
    #[cfg(all(feature = "postgres", feature = "async-postgres"))]
    a_dropped_future_sends_nothing_on_postgres: diesel_async::AsyncPgConnection, Postgres,
        |manager| diesel_async::pooled_connection::deadpool::Pool::builder(manager).max_size(1).build().unwrap();
    #[cfg(all(feature = "mysql", feature = "async-mysql"))]
    a_dropped_future_sends_nothing_on_mysql: diesel_async::AsyncMysqlConnection, Mysql,
        |manager| diesel_async::pooled_connection::bb8::Pool::builder().max_size(1).build(manager).await.unwrap();
}

#[cfg(feature = "async-sqlite")]
#[tokio::test(flavor = "multi_thread")]
async fn the_transaction_of_a_leaked_future_is_not_joined() {
    use diesel_async::AsyncConnection;
    use futures_util::FutureExt;
    type Conn =
        diesel_async::sync_connection_wrapper::SyncConnectionWrapper<diesel::SqliteConnection>;

    let (thorn, events) = Thorn::builder().recording().unwrap();
    let mut conn = Conn::establish(":memory:").await.unwrap();
    let (began, has_begun) = tokio::sync::oneshot::channel();
    let mut leaked = Box::pin(thorn.transaction_async(&mut conn, async |_| {
        began.send(()).unwrap();
        std::future::pending::<Result<(), Error>>().await
    }));
    futures_util::future::select(leaked.as_mut(), has_begun).map(drop).await;
    std::mem::forget(leaked);

    conn = Conn::establish(":memory:").await.unwrap();
    conn.begin_test_transaction().await.unwrap();
    Event::new("user.created").send((), &mut thorn.on(&mut conn)).await.unwrap();
    events.assert_names(&["user.created"]);
}
