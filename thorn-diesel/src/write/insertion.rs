//! Inserts: their parts, and the batches in which their rows fit the limit on bind parameters.

use std::ops::Range;

use diesel::QueryResult;
use diesel::query_builder::{AstPass, QueryFragment};

use super::{Action, Fragment, TableSql, Write, WriteBackend};
use crate::connection::{Query, render};
use crate::error::Result;

/// How many bind parameters are left free for the values in a `RETURNING` clause.
const RETURNING_BINDS: usize = 1000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verb {
    Insert,
    Ignore,
    Replace,
}

/// Rows of values.
pub trait RowList<DB: WriteBackend> {
    fn count(&self) -> usize;

    /// `(a, b) VALUES (?, ?)`.
    fn whole(&self, index: usize) -> &dyn QueryFragment<DB>;

    /// `?, ?`.
    fn values(&self, index: usize) -> &dyn QueryFragment<DB>;
}

pub enum Source<'a, DB> {
    Rows(Box<dyn RowList<DB> + Send + 'a>),
    Select { columns: Fragment<'a, DB>, query: Fragment<'a, DB> },
}

/// An `ON CONFLICT` clause.
pub struct Conflict<'a, DB> {
    pub(crate) target: Option<Fragment<'a, DB>>,
    /// `None` for `DO NOTHING`.
    pub(crate) set: Option<Fragment<'a, DB>>,
    pub(crate) condition: Option<Fragment<'a, DB>>,
}

#[cfg(any(feature = "sqlite", feature = "_postgres"))]
impl<DB: WriteBackend> Conflict<'_, DB> {
    /// `ON CONFLICT (…)`.
    pub(crate) fn head(&self) -> Query<'_, DB> {
        Query::new().text(" ON CONFLICT").maybe("", self.target.as_deref())
    }

    /// The whole clause, as PostgreSQL and SQLite spell it.
    pub(crate) fn standard<'q>(&'q self, _: &'q TableSql<DB>) -> Query<'q, DB> {
        match &self.set {
            Some(set) => self
                .head()
                .text(" DO UPDATE SET ")
                .fragment(&**set)
                .maybe(" WHERE ", self.condition.as_deref())
                .uncached(),
            None => self.head().text(" DO NOTHING"),
        }
    }
}

/// How a database spells an insert.
pub(crate) struct InsertSyntax<DB: WriteBackend> {
    /// The verb of an insert that skips conflicts.
    pub ignore: &'static str,
    /// Writes the conflict clause.
    pub conflict: for<'q> fn(&'q Conflict<'q, DB>, &'q TableSql<DB>) -> Query<'q, DB>,
    /// Whether a value can be `DEFAULT`. If not, rows that leave out different columns cannot share
    /// a statement.
    pub has_default: bool,
}

pub struct InsertParts<'a, DB> {
    pub(crate) verb: Verb,
    pub(crate) source: Source<'a, DB>,
    pub(crate) conflict: Option<Conflict<'a, DB>>,
}

impl<'a, DB: WriteBackend> InsertParts<'a, DB> {
    /// Whether it is an upsert that can change a row.
    pub(crate) fn updates(&self) -> bool {
        self.conflict.as_ref().is_some_and(|conflict| conflict.set.is_some())
    }

    /// The rows of each statement. A select is one statement.
    pub(crate) fn batches(&self, syntax: &InsertSyntax<DB>) -> Result<Vec<Range<usize>>> {
        let rows = match &self.source {
            Source::Rows(rows) if rows.count() != 1 => rows,
            _ => return Ok(std::iter::once(0..1).collect()),
        };
        let backend = DB::default();
        let mut clause_binds = 0;
        if let Some(conflict) = &self.conflict {
            for clause in
                [&conflict.target, &conflict.set, &conflict.condition].into_iter().flatten()
            {
                clause_binds += clause.count_binds(&backend)?;
            }
        }
        let room = DB::MAX_BINDS.saturating_sub(RETURNING_BINDS + clause_binds);

        let mut batches = Vec::<Range<usize>>::new();
        let mut batch_binds = 0;
        // Without `DEFAULT`, rows can share a statement only if their SQL is the same.
        let mut batch_sql = None;
        for index in 0..rows.count() {
            let binds = rows.values(index).count_binds(&backend)?.max(1);
            let sql = if syntax.has_default { None } else { Some(render(rows.whole(index))?) };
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
    pub(crate) fn head<'q>(
        &'q self,
        syntax: &InsertSyntax<DB>,
        table: &'q TableSql<DB>,
        batch: Range<usize>,
    ) -> Query<'q, DB> {
        let verb = match self.verb {
            Verb::Insert => "INSERT",
            Verb::Ignore => syntax.ignore,
            Verb::Replace => "REPLACE",
        };
        let head = Query::new().text(verb).text(" INTO ").text(&table.name).text(" ");
        match &self.source {
            Source::Select { columns, query } => head
                .text("(")
                .append(Query::new().fragment(&**columns).bare())
                .text(") ")
                .fragment(&**query),
            Source::Rows(rows) => {
                let first = head.fragment(rows.whole(batch.start)).uncached_if(batch.len() > 1);
                batch.skip(1).fold(first, |query, index| {
                    query.text(", (").fragment(rows.values(index)).text(")")
                })
            }
        }
    }

    /// The statement as the user wrote it, with the given rows.
    pub(crate) fn query<'q>(
        &'q self,
        syntax: &InsertSyntax<DB>,
        table: &'q TableSql<DB>,
        batch: Range<usize>,
    ) -> Query<'q, DB> {
        let head = self.head(syntax, table, batch);
        match &self.conflict {
            Some(conflict) => head.append((syntax.conflict)(conflict, table)),
            None => head,
        }
    }

    /// The number of rows, once a select has been [listed](Write::list_rows).
    #[cfg(any(feature = "sqlite", feature = "_mysql"))]
    pub(crate) fn count(&self) -> usize {
        match &self.source {
            Source::Rows(rows) => rows.count(),
            Source::Select { .. } => 1,
        }
    }
}

impl<DB: WriteBackend> Write<'_, DB> {
    /// Runs an insert for which every row that comes back was created.
    pub(crate) async fn insert_batches(
        &mut self,
        insertion: InsertParts<'_, DB>,
        syntax: InsertSyntax<DB>,
    ) -> Result<()> {
        let batches = insertion.batches(&syntax)?;
        self.make_atomic(batches.len()).await?;
        for batch in batches {
            self.apply(Action::Create, insertion.query(&syntax, self.table, batch)).await?;
        }
        Ok(())
    }

    /// Turns a select into its rows, so that they can be inserted one at a time.
    #[cfg(any(feature = "sqlite", feature = "_mysql"))]
    pub(crate) async fn list_rows(&mut self, insertion: &mut InsertParts<'_, DB>) -> Result<()> {
        let (columns, pending) = match &insertion.source {
            Source::Rows(_) => return Ok(()),
            Source::Select { columns, query } => (
                std::sync::Arc::<str>::from(render(&Query::new().fragment(&**columns).bare())?),
                self.driver.load(
                    Query::new().fragment(&**query),
                    Box::new(|row| Ok(crate::connection::LoadedRow::new(row.keep(), None))),
                ),
            ),
        };
        let boxed = |raw| Box::new(raw) as Fragment<'_, DB>;
        let rows = pending.await?.into_iter().map(|found| {
            ListedRow::new(columns.clone(), found.key.into_iter().map(boxed).collect())
        });
        insertion.source = Source::Rows(Box::new(rows.collect::<Vec<_>>()));
        Ok(())
    }
}

/// A row that Thorn made itself.
pub(crate) struct ListedRow<'a, DB> {
    columns: std::sync::Arc<str>,
    values: Values<'a, DB>,
}

struct Values<'a, DB>(Vec<Fragment<'a, DB>>);

impl<'a, DB> ListedRow<'a, DB> {
    pub fn new(columns: std::sync::Arc<str>, values: Vec<Fragment<'a, DB>>) -> Self {
        Self { columns, values: Values(values) }
    }
}

impl<DB: WriteBackend> QueryFragment<DB> for ListedRow<'_, DB> {
    fn walk_ast<'b>(&'b self, mut out: AstPass<'_, 'b, DB>) -> QueryResult<()> {
        out.push_sql("(");
        out.push_sql(&self.columns);
        out.push_sql(") VALUES (");
        self.values.walk_ast(out.reborrow())?;
        out.push_sql(")");
        Ok(())
    }
}

impl<DB: WriteBackend> QueryFragment<DB> for Values<'_, DB> {
    fn walk_ast<'b>(&'b self, mut out: AstPass<'_, 'b, DB>) -> QueryResult<()> {
        for (index, value) in self.0.iter().enumerate() {
            out.push_sql(if index > 0 { ", " } else { "" });
            value.walk_ast(out.reborrow())?;
        }
        Ok(())
    }
}

impl<DB: WriteBackend> RowList<DB> for Vec<ListedRow<'_, DB>> {
    fn count(&self) -> usize {
        self.len()
    }

    fn whole(&self, index: usize) -> &dyn QueryFragment<DB> {
        &self[index]
    }

    fn values(&self, index: usize) -> &dyn QueryFragment<DB> {
        &self[index].values
    }
}
