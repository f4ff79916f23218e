//! The few things that Thorn does on a connection, as object-safe traits.

use std::any::Any;
use std::sync::Arc;
use std::time::Duration;

use diesel::connection::TransactionManagerStatus;
use diesel::{QueryResult, deserialize};
use futures_util::future::BoxFuture;

use super::{AnyRow, DriverBackend, Query};
use crate::error::Result;
use crate::sql::{Row, Sql};

/// One round trip to the database. The statement is rendered before the future is returned, so the
/// future does not borrow it.
pub type QueryFuture<'c, T> = BoxFuture<'c, QueryResult<T>>;

/// Any number of round trips, which can fail with one of Thorn's own errors too.
pub type ResultFuture<'c, T> = BoxFuture<'c, Result<T>>;

/// Reads one row of Thorn's own tables.
pub type EachRow<'a> = dyn FnMut(&Row<'_>) -> deserialize::Result<()> + Send + 'a;

/// A connection, as far as Thorn's own tables need it.
pub trait Session: Send + Any {
    /// Runs statements that have no parameters.
    fn batch<'c>(&'c mut self, sql: &'c str) -> QueryFuture<'c, ()>;

    /// Runs a statement, and counts its rows.
    fn execute_sql(&mut self, sql: &Sql<'_>) -> QueryFuture<'_, usize>;

    /// Runs a query, and passes each row to `each`.
    fn query_sql<'c>(
        &'c mut self,
        sql: &Sql<'_>,
        each: &'c mut EachRow<'_>,
    ) -> QueryFuture<'c, Vec<()>>;

    /// Begins a transaction with `sql`, or a savepoint if one is open.
    fn begin<'c>(&'c mut self, sql: &'c str) -> QueryFuture<'c, ()>;

    /// Commits the transaction, or releases the savepoint.
    fn commit(&mut self) -> QueryFuture<'_, ()>;

    /// Rolls the transaction or savepoint back.
    fn rollback(&mut self) -> QueryFuture<'_, ()>;

    /// Diesel's record of the open transaction.
    fn status(&mut self) -> &mut TransactionManagerStatus;

    /// Rolls back the levels above `depth` without awaiting, for a guard that is being dropped.
    ///
    /// An async connection to a server cannot roll back then. It is marked broken, so that nothing
    /// commits on it and a pool discards it.
    fn abandon(&mut self, depth: u32);

    /// Waits a short while for a notification, and says whether one came.
    fn notified(&mut self, _at_most: Duration) -> QueryFuture<'_, bool> {
        Box::pin(async { Ok(false) })
    }

    /// Runs statements that only some databases need.
    fn batch_if<'c>(&'c mut self, sql: Option<&'c str>) -> QueryFuture<'c, ()> {
        match sql {
            Some(sql) => self.batch(sql),
            None => Box::pin(std::future::ready(Ok(()))),
        }
    }

    /// How many levels of transaction are open.
    fn depth(&mut self) -> QueryResult<u32> {
        Ok(self.status().transaction_depth()?.map_or(0, Into::into))
    }
}

/// Ends each statement that a [`Driver`] runs. An instrumentation sees only the text, perhaps on another
/// thread, and tells Thorn's statements from plain ones by this.
pub(crate) const THORN_COMMENT: &str = " /* thorn */";

/// A connection, for statements on the user's tables.
pub trait Driver<DB: DriverBackend>: Session {
    /// Runs a statement, and counts its rows.
    fn execute(&mut self, query: Query<'_, DB>) -> QueryFuture<'_, usize>;

    /// Runs a query, and reads each row.
    fn load<'c>(
        &'c mut self,
        query: Query<'_, DB>,
        read: RowReader<'c, DB>,
    ) -> QueryFuture<'c, Vec<LoadedRow<DB>>>;

    /// The same without keeping the whole result in the client library too. It must be inside a
    /// transaction, since Diesel then drops an error that follows the last row, as one at a commit does.
    #[cfg(feature = "_postgres")]
    fn stream<'c>(
        &'c mut self,
        query: Query<'_, DB>,
        read: RowReader<'c, DB>,
    ) -> QueryFuture<'c, Vec<LoadedRow<DB>>> {
        self.load(query, read)
    }
}

/// A decoded row of some model.
pub type AnyModel = Arc<dyn Any + Send + Sync>;

/// A primary key, as the database sent it.
pub type Key<DB> = Vec<<DB as DriverBackend>::Raw>;

/// What was read of one row of a user's table.
pub struct LoadedRow<DB: DriverBackend> {
    pub(crate) key: Key<DB>,
    /// `None` if only the key was read.
    pub(crate) model: Option<AnyModel>,
    /// Its state before the statement, from a database that returns both at once.
    #[cfg_attr(not(feature = "_postgres"), allow(dead_code))]
    pub(crate) before: Option<Box<LoadedRow<DB>>>,
}

impl<DB: DriverBackend> LoadedRow<DB> {
    pub(crate) fn new(key: Key<DB>, model: Option<AnyModel>) -> Self {
        Self { key, model, before: None }
    }

    /// A row whose key was not read.
    pub(crate) fn of_model(model: Option<AnyModel>) -> Self {
        Self::new(Vec::new(), model)
    }
}

/// Decodes one row.
pub type RowReader<'c, DB> =
    Box<dyn FnMut(AnyRow<'_, DB>) -> deserialize::Result<LoadedRow<DB>> + Send + 'c>;
