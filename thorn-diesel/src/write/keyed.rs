//! Reading and locking rows first, for a write that then goes by their keys.
//!
//! Going by the keys, and not by the filter again, leaves no room for a row that appeared between
//! the two statements, or for a filter that is not deterministic.

use std::collections::HashMap;

use super::{Filter, Found, Query, Write, reader};
use crate::backend::Backend;
use crate::connection::Step;
use crate::error::Result;
use crate::model::Action;

impl<DB: Backend> Write<'_, DB> {
    /// Locks the rows that match, and reads their keys and, if `model`, their state.
    pub(crate) fn lock<'c>(
        &'c mut self,
        filter: &Filter<'_, DB>,
        model: bool,
    ) -> Step<'c, Vec<Found<DB>>> {
        self.lock_where(Query::new().node(filter), model)
    }

    pub(crate) fn lock_where<'c>(
        &'c mut self,
        condition: Query<'_, DB>,
        model: bool,
    ) -> Step<'c, Vec<Found<DB>>> {
        let table = self.table;
        let select = Query::new()
            .text("SELECT ")
            .append(table.columns(model))
            .text(" FROM ")
            .text(&table.name);
        self.driver.load(select.append(condition).text(DB::LOCK), reader(table, model, None))
    }

    /// Runs a statement that returns the key and state of rows which it does not really change.
    #[cfg(feature = "sqlite")]
    pub(crate) fn peek<'c>(&'c mut self, statement: Query<'_, DB>) -> Step<'c, Vec<Found<DB>>> {
        let query = statement.text(" RETURNING ").append(self.table.columns(true).bare());
        self.driver.load(query, reader(self.table, true, None))
    }

    /// Notes the updates of `olds`, which are one row or have kept their keys.
    #[cfg(any(feature = "sqlite", feature = "_mysql"))]
    pub(crate) fn pair(&mut self, olds: &[Found<DB>], news: Vec<Found<DB>>) -> Result<()> {
        self.safety.wrote = true;
        let by_key: HashMap<_, _> = olds.iter().map(|old| (&old.key, old)).collect();
        for new in news {
            let old = if let [only] = olds { Some(only) } else { by_key.get(&new.key).copied() };
            let old = old.ok_or_else(|| self.unhookable("the database changed a row's primary key on its own; update such rows one at a time"))?;
            self.note(Action::Update, old.row.clone(), new.row);
        }
        Ok(())
    }

    /// Notes what a `REPLACE` did. A row that it put in the place of one with the same key changed.
    #[cfg(any(feature = "sqlite", feature = "_mysql"))]
    pub(crate) fn replaced(&mut self, displaced: Vec<Found<DB>>, new: Found<DB>) {
        let (same, others): (Vec<_>, Vec<_>) =
            displaced.into_iter().partition(|old| old.key == new.key);
        others.into_iter().for_each(|old| self.note(Action::Delete, old.row, None));
        match same.into_iter().next() {
            Some(old) => self.note(Action::Update, old.row, new.row),
            None => self.note(Action::Create, None, new.row),
        }
    }
}
