//! Sending [`Sql`] through Diesel, and reading its rows.

use diesel::QueryResult;
use diesel::query_builder::{AstPass, QueryFragment};

use super::{DriverBackend, Session};
use crate::sql::{FromColumn, FromRow, SingleColumn, Sql};

impl<DB: DriverBackend> QueryFragment<DB> for Sql<'_> {
    fn walk_ast<'b>(&'b self, mut out: AstPass<'_, 'b, DB>) -> QueryResult<()> {
        if !self.cached {
            out.unsafe_to_cache_prepared();
        }
        let mut values = self.values.iter();
        for text in self.text.splitn(self.values.len() + 1, '?') {
            out.push_sql(text);
            if let Some(value) = values.next() {
                DB::bind(value, out.reborrow())?;
            }
        }
        Ok(())
    }
}

/// Runs a query, and reads each row into a struct.
pub(crate) async fn load_rows<T: FromRow>(
    session: &mut dyn Session,
    sql: &Sql<'_>,
) -> QueryResult<Vec<T>> {
    let mut rows = Vec::new();
    session.query_sql(sql, &mut |row| T::from_row(row).map(|read| rows.push(read))).await?;
    Ok(rows)
}

/// Runs a query that has one column.
pub(crate) async fn load_column<T: FromColumn + Send>(
    session: &mut dyn Session,
    sql: &Sql<'_>,
) -> QueryResult<Vec<T>> {
    let rows = load_rows(session, sql).await?;
    Ok(rows.into_iter().map(|SingleColumn(value)| value).collect())
}

/// Runs a query that gives exactly one value.
pub(crate) async fn load_value<T: FromColumn + Send>(
    session: &mut dyn Session,
    sql: &Sql<'_>,
) -> QueryResult<T> {
    load_column(session, sql).await?.pop().ok_or(diesel::NotFound)
}
