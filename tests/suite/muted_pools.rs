//! A muted transaction that is cut short leaves no muted connection in its pool.

use std::panic::{AssertUnwindSafe, catch_unwind};

use diesel::r2d2::{ConnectionManager, Pool};
use thorn_diesel::Error;

use crate::blog::{Blog, CapturedItem};
use crate::support::Kind;

fn blog(kind: Kind) -> Blog {
    let blog = Blog::with(kind, |builder| builder.model::<CapturedItem>());
    blog.thorn.install_triggers().unwrap();
    blog
}

fn insert(id: usize) -> String {
    format!("INSERT INTO items VALUES ({id}, {id}, 0)")
}

macro_rules! blocking {
    ($($(#[$gate:meta])* $name:ident: $connection:ty, $kind:ident;)*) => {$(
        $(#[$gate])*
        #[tokio::test(flavor = "multi_thread")]
        async fn $name() {
            use diesel::connection::SimpleConnection;

            let blog = blog(Kind::$kind);
            let pool = Pool::builder().max_size(1).build(ConnectionManager::<$connection>::new(&blog.db.url)).unwrap();
            // r2d2 discards a connection that a panic drops, so this one is held outside.
            let panic_while_muted = |conn: &mut $connection| {
                let muted = || blog.thorn.on(conn).muted().transaction::<(), Error>(|_| panic!("half way"));
                catch_unwind(AssertUnwindSafe(muted)).unwrap_err();
            };
            panic_while_muted(&mut pool.get().unwrap());
            pool.get().unwrap().batch_execute(&insert(1)).unwrap();
            let in_savepoint = blog.thorn.transaction(&mut pool.get().unwrap(), |tx| {
                panic_while_muted(tx.conn());
                Ok::<_, Error>(tx.conn().batch_execute(&insert(2))?)
            });
            in_savepoint.unwrap();
            assert_eq!(blog.summary().await, ["item.written items/1", "item.written items/2"]);
        }
    )*};
}

blocking! {
    a_panic_ends_muting_on_sqlite: diesel::SqliteConnection, Sqlite;
    #[cfg(feature = "postgres")]
    a_panic_ends_muting_on_postgres: diesel::PgConnection, Postgres;
    #[cfg(feature = "mysql")]
    a_panic_ends_muting_on_mysql: diesel::MysqlConnection, Mysql;
}

/// Drops a muted transaction's future after each number of polls in turn, until it gets to its end,
/// and then does the same to one that rolls back.
macro_rules! waiting {
    ($($(#[$gate:meta])* $name:ident: $connection:ty, $kind:ident;)*) => {$(
        $(#[$gate])*
        #[tokio::test(flavor = "multi_thread")]
        async fn $name() {
            use std::task::Poll;

            use diesel_async::SimpleAsyncConnection;
            use diesel_async::pooled_connection::{AsyncDieselConnectionManager, bb8};

            let blog = blog(Kind::$kind);
            let manager = AsyncDieselConnectionManager::<$connection>::new(&blog.db.url);
            let pool = bb8::Pool::builder().max_size(1).build(manager).await.unwrap();
            let mut written = 0;
            for commits in [true, false] {
                for mut polls in 1.. {
                    let mut conn = pool.get().await.unwrap();
                    let mut muted = blog.thorn.on(&mut conn).muted();
                    let mut transaction = Box::pin(muted.transaction_async(async |_| {
                        tokio::task::yield_now().await;
                        if commits { Ok(()) } else { Err(Error::from(diesel::NotFound)) }
                    }));
                    let has_ended = std::future::poll_fn(|context| {
                        polls -= 1;
                        let has_ended = transaction.as_mut().poll(context).is_ready();
                        if has_ended || polls == 0 { Poll::Ready(has_ended) } else { Poll::Pending }
                    })
                    .await;
                    drop(transaction);
                    drop(muted);
                    drop(conn);
                    written += 1;
                    pool.get().await.unwrap().batch_execute(&insert(written)).await.unwrap();
                    if has_ended {
                        break;
                    }
                }
            }
            assert!(written > 2);
            assert_eq!(blog.events().await.len(), written);
        }
    )*};
}

waiting! {
    #[cfg(feature = "async-sqlite")]
    a_dropped_future_ends_muting_on_sqlite: diesel_async::sync_connection_wrapper::SyncConnectionWrapper<diesel::SqliteConnection>, Sqlite;
    #[cfg(all(feature = "postgres", feature = "async-postgres"))]
    a_dropped_future_ends_muting_on_postgres: diesel_async::AsyncPgConnection, Postgres;
    #[cfg(all(feature = "mysql", feature = "async-mysql"))]
    a_dropped_future_ends_muting_on_mysql: diesel_async::AsyncMysqlConnection, Mysql;
}
