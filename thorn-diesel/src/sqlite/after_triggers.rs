//! Rows that a trigger changes after they were written.
//!
//! A trigger on SQLite cannot edit the new row, so it updates that row afterwards, as the one of
//! `diesel_manage_updated_at` does. `RETURNING` does not show this, and the row is read again.

use std::collections::HashMap;

use diesel::sqlite::Sqlite;

use crate::connection::{LoadedRow, load_value};
use crate::error::Result;
use crate::sql::Sql;
use crate::write::{Selection, Write};

/// How many rows the connection had written before a statement, those of triggers included.
///
/// Counting costs less than a search of the catalog, and also finds temporary triggers and those that
/// come back by way of another table.
pub(super) struct RowsWritten(i64);

impl RowsWritten {
    pub async fn so_far(write: &mut Write<'_, Sqlite>) -> Result<Self> {
        Ok(Self(load_value(write.driver, &Sql::new("SELECT total_changes()")).await?))
    }

    /// The rows that the statement has returned since, as they are now stored.
    pub async fn bring_up_to_date(
        self,
        write: &mut Write<'_, Sqlite>,
        mut rows: Vec<LoadedRow<Sqlite>>,
    ) -> Result<Vec<LoadedRow<Sqlite>>> {
        if rows.is_empty() {
            return Ok(rows);
        }
        write.progress.has_written = true;
        if usize::try_from(Self::so_far(write).await?.0 - self.0) != Ok(rows.len()) {
            for batch in rows.chunks_mut(write.table.keys_at_once()) {
                read_again(write, batch).await?;
            }
        }
        Ok(rows)
    }
}

/// A row stays as it was written if its key now finds none, or more than one.
async fn read_again(write: &mut Write<'_, Sqlite>, rows: &mut [LoadedRow<Sqlite>]) -> Result<()> {
    let table = write.table;
    let reading = write
        .lock_where(table.where_key_in(rows.iter().map(|row| &row.key)), Selection::KeyAndModel);
    let mut by_key = HashMap::<_, Vec<_>>::new();
    for stored in reading.await? {
        by_key.entry(stored.key).or_default().push(stored.model);
    }
    for row in rows {
        if let Some([only]) = by_key.get(&row.key).map(Vec::as_slice) {
            row.model.clone_from(only);
        }
    }
    Ok(())
}
