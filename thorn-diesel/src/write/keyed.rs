//! Reading and locking rows first, for a write that then goes by their keys.
//!
//! Going by the keys, and not by the filter again, leaves no room for a row that appeared between
//! the two statements, or for a filter that is not deterministic.

use super::returning::reader;
use super::{Filter, Selection, TableSql, Write, WriteBackend};
use crate::connection::{AnyModel, Driver, Key, LoadedRow, Query, QueryFuture};
use crate::error::Result;
#[cfg(any(feature = "sqlite", feature = "_mysql"))]
use crate::write::Action;

impl<DB: WriteBackend> Write<'_, DB> {
    /// Locks and reads the rows that match.
    pub(crate) fn lock<'c>(
        &'c mut self,
        filter: &Filter<'_, DB>,
        selection: Selection,
    ) -> QueryFuture<'c, Vec<LoadedRow<DB>>> {
        self.lock_where(Query::new().fragment(filter), selection)
    }

    /// The same for a `condition` that starts with ` WHERE`.
    pub(crate) fn lock_where<'c>(
        &'c mut self,
        condition: Query<'_, DB>,
        selection: Selection,
    ) -> QueryFuture<'c, Vec<LoadedRow<DB>>> {
        self.select(condition.text(DB::LOCK), selection)
    }

    pub(super) fn select<'c>(
        &'c mut self,
        condition: Query<'_, DB>,
        selection: Selection,
    ) -> QueryFuture<'c, Vec<LoadedRow<DB>>> {
        select(self.driver, self.table, condition, selection)
    }

    /// Runs a statement only to learn which rows it touches. They are not handed to the user.
    #[cfg(feature = "sqlite")]
    pub(crate) fn peek<'c>(
        &'c mut self,
        statement: Query<'_, DB>,
    ) -> QueryFuture<'c, Vec<LoadedRow<DB>>> {
        let query = statement
            .text(" RETURNING ")
            .append(self.table.without_schema(self.table.columns(Selection::KeyAndModel)));
        self.driver.load(query, reader(self.table, Selection::KeyAndModel, None))
    }

    /// Matches each updated row with its old state, by key. If there is only one, its key may differ.
    #[cfg(any(feature = "sqlite", feature = "_mysql"))]
    pub(crate) fn push_updates(
        &mut self,
        olds: &[LoadedRow<DB>],
        news: Vec<LoadedRow<DB>>,
    ) -> Result<()> {
        self.progress.has_written = true;
        if news.len() > olds.len() {
            return Err(self.unhookable(super::NOT_UNIQUE));
        }
        // Both lists are nearly always in the same order.
        let by_key = std::cell::LazyCell::new(|| {
            olds.iter().map(|old| (&old.key, old)).collect::<std::collections::HashMap<_, _>>()
        });
        for (new, old) in news.into_iter().zip(olds) {
            let old = if olds.len() == 1 || old.key == new.key {
                Some(old)
            } else {
                by_key.get(&new.key).copied()
            };
            let old = old.ok_or_else(|| self.unhookable(
                "the database changed a row's primary key on its own; update such rows one at a time"
            ))?;
            self.push_written(Action::Update, old.model.clone(), new);
        }
        Ok(())
    }

    /// Notes what a `REPLACE` did. It is an update if `new` displaced a row with the same key, and
    /// else a create. Every other displaced row was deleted.
    #[cfg(any(feature = "sqlite", feature = "_mysql"))]
    pub(crate) fn push_replacement(&mut self, displaced: Vec<LoadedRow<DB>>, new: LoadedRow<DB>) {
        let (same, others): (Vec<_>, Vec<_>) =
            displaced.into_iter().partition(|old| old.key == new.key);
        for old in others {
            self.push_deleted(old.model);
        }
        match same.into_iter().next() {
            Some(old) => self.push_written(Action::Update, old.model, new),
            None => self.push_written(Action::Create, None, new),
        }
    }
}

/// Reads those of the rows that are there, in no particular order.
pub(crate) async fn read_by_key<DB: WriteBackend>(
    driver: &mut dyn Driver<DB>,
    table: &TableSql<DB>,
    keys: &[&Key<DB>],
    locks: bool,
) -> Result<Vec<AnyModel>> {
    let lock = if locks { DB::LOCK } else { "" };
    let mut models = Vec::new();
    for batch in keys.chunks(table.keys_at_once()) {
        let condition = table.where_key_in(batch.iter().copied()).text(lock);
        models.extend(read_where(driver, table, condition).await?);
    }
    Ok(models)
}

/// Reads the rows that match a `condition` that starts with ` WHERE`.
pub(crate) fn read_where<'c, DB: WriteBackend>(
    driver: &'c mut dyn Driver<DB>,
    table: &'c TableSql<DB>,
    condition: Query<'_, DB>,
) -> QueryFuture<'c, Vec<AnyModel>> {
    let rows = select(driver, table, condition, Selection::KeyAndModel);
    Box::pin(async move { Ok(rows.await?.into_iter().filter_map(|row| row.model).collect()) })
}

fn select<'c, DB: WriteBackend>(
    driver: &'c mut dyn Driver<DB>,
    table: &'c TableSql<DB>,
    condition: Query<'_, DB>,
    selection: Selection,
) -> QueryFuture<'c, Vec<LoadedRow<DB>>> {
    let head = Query::new().text("SELECT ").append(table.columns(selection)).text(" FROM ");
    driver.load(head.text(&table.name).append(condition), reader(table, selection, None))
}
