//! The parts of an insert, and running one whose rows are all created.

use diesel::QueryResult;
use diesel::query_builder::{AstPass, QueryFragment};

use super::{
    Action, ConflictView, Connective, FilterView, Fragment, InsertView, SourceView, Write,
    WriteBackend,
};
#[cfg(any(feature = "sqlite", feature = "_mysql"))]
use crate::connection::{Query, render};
use crate::error::Result;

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

impl<DB: WriteBackend> Conflict<'_, DB> {
    pub(crate) fn view(&self) -> ConflictView<'_, DB> {
        ConflictView {
            target: self.target.as_deref().map(|target| target as _),
            set: self.set.as_deref().map(|set| set as _),
            filter: match &self.condition {
                Some(condition) => FilterView::NONE.with(Connective::And, &**condition),
                None => FilterView::NONE,
            },
        }
    }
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

    pub(crate) fn view(&self) -> InsertView<'_, DB> {
        let source = match &self.source {
            Source::Rows(rows) => SourceView::Rows(&**rows),
            Source::Select { columns, query } => {
                SourceView::Select { columns: &**columns, query: &**query }
            }
        };
        InsertView { verb: self.verb, source, conflict: self.conflict.as_ref().map(Conflict::view) }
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
    pub(crate) async fn insert_batches(&mut self, insertion: InsertParts<'_, DB>) -> Result<()> {
        let batches = insertion.view().batches()?;
        self.make_atomic(batches.len()).await?;
        for batch in batches {
            let statement = insertion.view().query(self.table, batch);
            self.apply(Action::Create, statement).await?;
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
