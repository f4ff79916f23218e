//! Running named statements on a connection.

use diesel::QueryResult;
use thorn_core::Clock;
use thorn_core::internal::Micros;

use super::deadline::{Deadline, server_limit};
use super::{Access, StoreDialect};
use crate::connection::{Session, load_rows};
use crate::error::Result;
use crate::sql::{BoundStatement, FromColumn, FromRow, SingleColumn, statements};

statements! {
    SELECT_NOW = "SELECT :clock";
}

/// A connection to the database that has Thorn's tables: one of the pool's, or a user's own.
pub(crate) struct StoreConnection<'c> {
    pub session: &'c mut dyn Session,
    pub dialect: &'static dyn StoreDialect,
    pub clock: &'c Clock,
    /// `None` on a user's connection, and for work that may take any time, such as a migration.
    pub deadline: Option<&'c Deadline>,
}

impl StoreConnection<'_> {
    /// Runs a statement, and counts the rows that it matched.
    pub async fn execute(&mut self, statement: BoundStatement<'_>) -> QueryResult<usize> {
        let mut count = 0;
        for sql in statement.render(self.dialect, self.clock)? {
            count += self.session.execute_sql(&sql).await?;
        }
        Ok(count)
    }

    /// Runs a query, and reads each row into a struct.
    pub(super) async fn load<T: FromRow>(
        &mut self,
        query: BoundStatement<'_>,
    ) -> QueryResult<Vec<T>> {
        let mut rows = Vec::new();
        for sql in query.render(self.dialect, self.clock)? {
            rows.append(&mut load_rows(self.session, &sql).await?);
        }
        Ok(rows)
    }

    /// Runs a query that gives exactly one row.
    pub(super) async fn load_one<T: FromRow>(
        &mut self,
        query: BoundStatement<'_>,
    ) -> QueryResult<T> {
        self.load(query).await?.pop().ok_or(diesel::NotFound)
    }

    /// Runs a query that has one column.
    pub(super) async fn load_column<T: FromColumn + Send>(
        &mut self,
        query: BoundStatement<'_>,
    ) -> QueryResult<Vec<T>> {
        let rows = self.load(query).await?;
        Ok(rows.into_iter().map(|SingleColumn(value)| value).collect())
    }

    /// Runs a query that gives exactly one value.
    pub(super) async fn load_value<T: FromColumn + Send>(
        &mut self,
        query: BoundStatement<'_>,
    ) -> QueryResult<T> {
        self.load_one(query).await.map(|SingleColumn(value)| value)
    }

    /// The database's time.
    pub async fn now(&mut self) -> QueryResult<Micros> {
        self.load_value(SELECT_NOW.without_params()).await
    }

    /// Runs `work` in a transaction that may write.
    pub async fn transaction<T>(
        &mut self,
        work: impl AsyncFnOnce(&mut Self) -> Result<T>,
    ) -> Result<T> {
        self.run_in_transaction(Access::ReadWrite, work).await
    }

    /// The same for writes that are harmless to lose, whose commit need not wait for the disk.
    pub async fn volatile_transaction<T>(
        &mut self,
        work: impl AsyncFnOnce(&mut Self) -> Result<T>,
    ) -> Result<T> {
        self.run_in_transaction(Access::Volatile, work).await
    }

    /// Runs queries in a transaction, so that its limits and planner settings apply to them.
    pub async fn read_only<T>(
        &mut self,
        work: impl AsyncFnOnce(&mut Self) -> Result<T>,
    ) -> Result<T> {
        self.run_in_transaction(Access::ReadOnly, work).await
    }

    /// Begins a transaction, for a caller that ends it itself.
    pub async fn begin(&mut self, access: Access) -> QueryResult<()> {
        let limit = self.deadline.map(|deadline| server_limit(deadline.timeout));
        self.session.begin(&self.dialect.begin(access, limit)).await
    }

    /// Fails if the call has been abandoned.
    pub fn check_deadline(&self) -> Result<()> {
        Ok(self.deadline.map_or(Ok(()), Deadline::check)?)
    }

    async fn run_in_transaction<T>(
        &mut self,
        access: Access,
        work: impl AsyncFnOnce(&mut Self) -> Result<T>,
    ) -> Result<T> {
        self.begin(access).await?;
        let result = work(self).await.and_then(|value| {
            // The caller of an abandoned call has been told that it failed.
            self.check_deadline()?;
            Ok(value)
        });
        match result {
            Ok(value) => {
                self.session.commit().await?;
                Ok(value)
            }
            Err(error) => {
                // If this fails too, the transaction stays open and the pool drops the connection.
                let _ = self.session.rollback().await;
                Err(error)
            }
        }
    }
}
