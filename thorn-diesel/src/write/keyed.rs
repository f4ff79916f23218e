//! Reading and locking rows first, for a write that then goes by their keys.
//!
//! Going by the keys, and not by the filter again, leaves no room for a row that appeared between
//! the two statements, or for a filter that is not deterministic.

use super::{Filter, Write, WriteBackend, reader};
use crate::connection::{LoadedRow, Query, QueryFuture};
#[cfg(any(feature = "sqlite", feature = "_mysql"))]
use crate::{error::Result, write::Action};

impl<DB: WriteBackend> Write<'_, DB> {
    /// Locks the rows that match, and reads their keys and, if `model`, their state.
    pub(crate) fn lock<'c>(
        &'c mut self,
        filter: &Filter<'_, DB>,
        model: bool,
    ) -> QueryFuture<'c, Vec<LoadedRow<DB>>> {
        self.lock_where(Query::new().fragment(filter), model)
    }

    pub(crate) fn lock_where<'c>(
        &'c mut self,
        condition: Query<'_, DB>,
        model: bool,
    ) -> QueryFuture<'c, Vec<LoadedRow<DB>>> {
        self.select(condition, model, DB::LOCK)
    }

    pub(super) fn select<'c>(
        &'c mut self,
        condition: Query<'_, DB>,
        model: bool,
        lock: &'static str,
    ) -> QueryFuture<'c, Vec<LoadedRow<DB>>> {
        let table = self.table;
        let select = Query::new()
            .text("SELECT ")
            .append(table.columns(model))
            .text(" FROM ")
            .text(&table.name);
        self.driver.load(select.append(condition).text(lock), reader(table, model, None))
    }

    /// Runs a statement that returns the key and state of rows which it does not really change.
    #[cfg(feature = "sqlite")]
    pub(crate) fn peek<'c>(
        &'c mut self,
        statement: Query<'_, DB>,
    ) -> QueryFuture<'c, Vec<LoadedRow<DB>>> {
        let query =
            statement.text(" RETURNING ").append(self.table.unqualified(self.table.columns(true)));
        self.driver.load(query, reader(self.table, true, None))
    }

    /// Notes the updates of `olds`, which are one row or have kept their keys.
    #[cfg(any(feature = "sqlite", feature = "_mysql"))]
    pub(crate) fn pair(&mut self, olds: &[LoadedRow<DB>], news: Vec<LoadedRow<DB>>) -> Result<()> {
        self.progress.wrote = true;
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
            self.push_change(Action::Update, old.row.clone(), new.row);
        }
        Ok(())
    }

    /// Notes what a `REPLACE` did. A row that it put in the place of one with the same key changed.
    #[cfg(any(feature = "sqlite", feature = "_mysql"))]
    pub(crate) fn replaced(&mut self, displaced: Vec<LoadedRow<DB>>, new: LoadedRow<DB>) {
        let (same, others): (Vec<_>, Vec<_>) =
            displaced.into_iter().partition(|old| old.key == new.key);
        others.into_iter().for_each(|old| self.push_change(Action::Delete, old.row, None));
        match same.into_iter().next() {
            Some(old) => self.push_change(Action::Update, old.row, new.row),
            None => self.push_change(Action::Create, None, new.row),
        }
    }
}
