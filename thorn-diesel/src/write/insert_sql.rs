//! The SQL of an insert, and the batches in which its rows fit the limit on bind parameters.
//!
//! It is made from borrowed parts, so that it also serves a statement that is only being shown.

use std::ops::Range;

use diesel::query_builder::QueryFragment;

use super::{FilterView, RowList, TableSql, Verb, WriteBackend};
use crate::connection::{Query, render};
use crate::error::Result;

/// How many bind parameters are left free for the values in a `RETURNING` clause.
const RETURNING_BINDS: usize = 1000;

/// How a database spells an insert.
pub struct InsertSyntax<DB: WriteBackend> {
    /// The verb of an insert that skips conflicts.
    pub(crate) ignore: &'static str,
    /// Writes the conflict clause.
    pub(crate) conflict: for<'q> fn(&ConflictView<'q, DB>, &'q TableSql<DB>) -> Query<'q, DB>,
    /// Whether a value can be `DEFAULT`. If not, rows that leave out different columns cannot share
    /// a statement.
    pub(crate) has_default: bool,
}

pub enum SourceView<'q, DB> {
    Rows(&'q dyn RowList<DB>),
    Select { columns: &'q dyn QueryFragment<DB>, query: &'q dyn QueryFragment<DB> },
}

/// An `ON CONFLICT` clause.
pub struct ConflictView<'q, DB> {
    pub(crate) target: Option<&'q dyn QueryFragment<DB>>,
    /// `None` for `DO NOTHING`.
    pub(crate) set: Option<&'q dyn QueryFragment<DB>>,
    pub(crate) filter: FilterView<'q, DB>,
}

impl<'q, DB: WriteBackend> ConflictView<'q, DB> {
    /// `ON CONFLICT (…)`.
    #[cfg(any(feature = "sqlite", feature = "_postgres"))]
    pub(crate) fn head(&self) -> Query<'q, DB> {
        self.target.into_iter().fold(Query::new().text(" ON CONFLICT"), Query::fragment)
    }

    /// The whole clause, as PostgreSQL and SQLite spell it.
    #[cfg(any(feature = "sqlite", feature = "_postgres"))]
    pub(crate) fn standard(&self) -> Query<'q, DB> {
        match self.set {
            Some(set) => self
                .head()
                .text(" DO UPDATE SET ")
                .fragment(set)
                .append(self.filter.query())
                .uncached(),
            None => self.head().text(" DO NOTHING"),
        }
    }

    fn count_binds(&self) -> Result<usize> {
        let parts = self.target.into_iter().chain(self.set);
        Ok(parts.fold(self.filter.query(), Query::fragment).count_binds(&DB::default())?)
    }
}

pub(crate) struct InsertView<'q, DB> {
    pub verb: Verb,
    pub source: SourceView<'q, DB>,
    pub conflict: Option<ConflictView<'q, DB>>,
}

impl<'q, DB: WriteBackend> InsertView<'q, DB> {
    /// The rows of each statement. A select is one statement.
    pub fn batches(&self) -> Result<Vec<Range<usize>>> {
        let rows = match self.source {
            SourceView::Rows(rows) if rows.count() != 1 => rows,
            _ => return Ok(std::iter::once(0..1).collect()),
        };
        let backend = DB::default();
        let clause_binds = self.conflict.as_ref().map_or(Ok(0), ConflictView::count_binds)?;
        let room = DB::MAX_BINDS.saturating_sub(RETURNING_BINDS + clause_binds);

        let mut batches = Vec::<Range<usize>>::new();
        let mut batch_binds = 0;
        // Without `DEFAULT`, rows can share a statement only if their SQL is the same.
        let mut batch_sql = None;
        for index in 0..rows.count() {
            let binds = rows.values(index).count_binds(&backend)?.max(1);
            let sql =
                if DB::INSERT_SYNTAX.has_default { None } else { Some(render(rows.whole(index))?) };
            let can_join = batch_binds + binds <= room
                && sql == batch_sql
                && !rows.values(index).is_noop(&backend)?;
            match batches.last_mut() {
                Some(batch) if can_join => {
                    batch.end = index + 1;
                    batch_binds += binds;
                }
                _ => {
                    batches.push(index..index + 1);
                    batch_binds = binds;
                    batch_sql = sql;
                }
            }
        }
        Ok(batches)
    }

    /// The statement with the given rows, up to its conflict clause.
    pub fn head(&self, table: &'q TableSql<DB>, batch: Range<usize>) -> Query<'q, DB> {
        let verb = match self.verb {
            Verb::Insert => "INSERT",
            Verb::Ignore => DB::INSERT_SYNTAX.ignore,
            Verb::Replace => "REPLACE",
        };
        let head = Query::new().text(verb).text(" INTO ").text(&table.name).text(" ");
        match self.source {
            SourceView::Select { columns, query } => head
                .text("(")
                .append(Query::new().fragment(columns).bare())
                .text(") ")
                .fragment(query),
            SourceView::Rows(rows) => {
                let first = head.fragment(rows.whole(batch.start)).uncached_if(batch.len() > 1);
                batch.skip(1).fold(first, |query, index| {
                    query.text(", (").fragment(rows.values(index)).text(")")
                })
            }
        }
    }

    /// The statement as the user wrote it, with the given rows.
    pub fn query(&self, table: &'q TableSql<DB>, batch: Range<usize>) -> Query<'q, DB> {
        let head = self.head(table, batch);
        match &self.conflict {
            Some(conflict) => head.append((DB::INSERT_SYNTAX.conflict)(conflict, table)),
            None => head,
        }
    }
}
