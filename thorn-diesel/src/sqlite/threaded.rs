//! diesel-async's SQLite connection, which runs each call on a thread of the runtime.

use std::pin::Pin;
use std::task::{Context, Poll};

use diesel::connection::{AnsiTransactionManager, TransactionManager};
use diesel::sqlite::Sqlite;
use diesel::{QueryResult, SqliteConnection};
use diesel_async::sync_connection_wrapper::SyncConnectionWrapper;

use crate::backend::hookable;
use crate::connection::{QueryFuture, async_driver, wait};

type AsyncSqlite = SyncConnectionWrapper<SqliteConnection>;

async_driver!(AsyncSqlite, Sqlite, begin, finishing, roll_back);
hookable!(AsyncSqlite, Sqlite, Async);

fn begin<'c>(connection: &'c mut AsyncSqlite, sql: &str) -> QueryFuture<'c, ()> {
    let sql = sql.to_owned();
    connection
        .spawn_blocking(move |inner| AnsiTransactionManager::begin_transaction_sql(inner, &sql))
}

/// Rolls back at once, blocking the thread. A transaction left open would keep every other writer out,
/// and a local file answers quickly.
fn roll_back(connection: &mut AsyncSqlite, depth: u32) {
    let _ = wait(connection.spawn_blocking(move |inner| {
        while AnsiTransactionManager::transaction_manager_status_mut(inner)
            .transaction_depth()?
            .is_some_and(|open| open.get() > depth)
        {
            AnsiTransactionManager::rollback_transaction(inner)?;
        }
        Ok(())
    }));
}

/// A future that blocks until its call is done if it is dropped. The call goes on in its thread
/// anyway, and the connection panics if it is used meanwhile.
struct Finishing<'c, T>(Option<QueryFuture<'c, T>>);

fn finishing<'c, T: 'c>(pending: QueryFuture<'c, T>) -> QueryFuture<'c, T> {
    Box::pin(Finishing(Some(pending)))
}

impl<T> Future for Finishing<'_, T> {
    type Output = QueryResult<T>;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Self::Output> {
        let Some(mut pending) = self.0.take() else {
            return Poll::Pending;
        };
        let polled = pending.as_mut().poll(context);
        self.0 = polled.is_pending().then_some(pending);
        polled
    }
}

impl<T> Drop for Finishing<'_, T> {
    fn drop(&mut self) {
        drop(self.0.take().map(wait));
    }
}
