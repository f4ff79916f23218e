//! Reading the rows that a statement wrote.
//!
//! Each row comes as its key, then the model's columns if they are wanted, and then the columns
//! that the user asked to get back.

use diesel::deserialize;
use diesel::query_builder::QueryFragment;

use super::{Fragment, Selection, TableSql, Write, WriteBackend};
use crate::connection::{AnyRow, Driver, LoadedRow, Query, QueryFuture, RowReader};

/// The columns that the user asked to get back, and where to put each row of them.
pub struct Returning<'a, DB> {
    pub(crate) columns: Fragment<'a, DB>,
    pub(crate) push: Push<'a, DB>,
}

type Push<'a, DB> = Box<dyn FnMut(&AnyRow<'_, DB>) -> deserialize::Result<()> + Send + 'a>;

impl<DB: WriteBackend> Write<'_, DB> {
    /// Runs a statement with `RETURNING`, and hands its rows to the user too.
    pub(crate) fn returning<'c>(
        &'c mut self,
        statement: Query<'_, DB>,
    ) -> QueryFuture<'c, Vec<LoadedRow<DB>>> {
        let statement = Query::new().text(self.comment).append(statement);
        load_returning(self.driver, self.table, &mut self.returning, self.written_rows, statement)
    }

    /// Reads rows that the statement wrote, or is about to delete, and hands them to the user too.
    pub(crate) fn read_back<'c>(
        &'c mut self,
        condition: Query<'_, DB>,
    ) -> QueryFuture<'c, Vec<LoadedRow<DB>>> {
        let table = self.table;
        let (users_columns, push) = split(&mut self.returning);
        let select = Query::new()
            .text("SELECT ")
            .append(table.columns(self.written_rows).maybe(", ", users_columns))
            .text(" FROM ")
            .text(&table.name)
            .append(condition)
            .text(DB::LOCK);
        self.driver.load(select, reader(table, self.written_rows, push))
    }

    /// Runs a query that gives each row both before and after the write.
    ///
    /// The query is `head`, the model's and the user's columns, and `tail`.
    #[cfg(feature = "_postgres")]
    pub(crate) fn load_old_and_new<'c>(
        &'c mut self,
        head: Query<'_, DB>,
        tail: Query<'_, DB>,
        layout: OldAndNew,
    ) -> QueryFuture<'c, Vec<LoadedRow<DB>>> {
        let table = self.table;
        let needs_new_key = layout == OldAndNew::OfUpsert || self.written_keys.is_some();
        let head = Query::new().text(self.comment).append(head);
        let (users_columns, push) = split(&mut self.returning);
        let query = head.append(table.model_columns()).maybe(", ", users_columns).append(tail);
        let mut read_old = reader(table, Selection::KeyAndModel, None);
        let mut read_new = reader(table, Selection::KeyAndModel, push);
        let read_both = move |mut row: AnyRow<'_, DB>| {
            if layout == OldAndNew::OfUpdate {
                let locked = row.take(table.key.len());
                if row.starts_with_null() {
                    let key = (!locked.starts_with_null()).then(|| locked.keep());
                    let before = key.map(|key| Box::new(LoadedRow::new(key, None)));
                    return Ok(LoadedRow { before, ..LoadedRow::of_model(None) });
                }
            }
            let old = row.take(table.key.len() + table.width);
            let before = if old.starts_with_null() { None } else { Some(Box::new(read_old(old)?)) };
            if layout == OldAndNew::OfUpsert {
                row.take(1);
            }
            let LoadedRow { key, model, .. } = read_new(row)?;
            Ok(LoadedRow { key: if needs_new_key { key } else { Vec::new() }, model, before })
        };
        self.driver.stream(query, Box::new(read_both))
    }
}

/// The columns of a query that gives an old row and a new one, each as its key and its model.
#[cfg(feature = "_postgres")]
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum OldAndNew {
    /// A key, the old row and the new one. A row that was only locked has just the first key, and any
    /// other has all but that.
    OfUpdate,
    /// The old row, which is NULL if there was none, a column to skip, and the new row.
    OfUpsert,
}

/// [`Write::returning`], for a caller that borrows other fields of the `Write` meanwhile.
pub(super) fn load_returning<'c, DB: WriteBackend>(
    driver: &'c mut dyn Driver<DB>,
    table: &'c TableSql<DB>,
    returning: &'c mut Option<Returning<'_, DB>>,
    selection: Selection,
    statement: Query<'_, DB>,
) -> QueryFuture<'c, Vec<LoadedRow<DB>>> {
    let (users_columns, push) = split(returning);
    let mut columns = table.columns(selection).maybe(", ", users_columns);
    if DB::BARE_RETURNING {
        columns = table.without_schema(columns);
    }
    let query = statement.text(" RETURNING ").append(columns).uncached_if(!DB::PREPARES_RETURNING);
    driver.load(query, reader(table, selection, push))
}

type UsersColumns<'a, DB> = dyn QueryFragment<DB> + Send + 'a;

fn split<'r, 'a, DB>(
    returning: &'r mut Option<Returning<'a, DB>>,
) -> (Option<&'r UsersColumns<'a, DB>>, Option<&'r mut Push<'a, DB>>) {
    returning.as_mut().map(|Returning { columns, push }| (&**columns, push)).unzip()
}

/// Reads the key and perhaps the model from each row, and gives the rest of the row to `push`.
pub(super) fn reader<'c, DB: WriteBackend>(
    table: &'c TableSql<DB>,
    selection: Selection,
    mut push: Option<&'c mut Push<'_, DB>>,
) -> RowReader<'c, DB> {
    Box::new(move |mut row| {
        let key = row.take(table.key.len()).keep();
        let model = match selection {
            Selection::Key => None,
            Selection::KeyAndModel => Some((table.decode)(&row.take(table.width))?),
        };
        if let Some(push) = &mut push {
            push(&row)?;
        }
        Ok(LoadedRow::new(key, model))
    })
}
