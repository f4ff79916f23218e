//! Deletes.

use std::collections::HashSet;

use super::{Action, Filter, Selection, Write, WriteBackend};
use crate::connection::{Key, LoadedRow, Query};
use crate::error::Result;

impl<DB: WriteBackend> Write<'_, DB> {
    pub(super) async fn delete(&mut self, filter: Filter<'_, DB>) -> Result<()> {
        if DB::DELETE_RETURNS || self.is_plain() {
            return self
                .apply(Action::Delete, self.table.delete().append(Query::new().fragment(&filter)))
                .await;
        }
        let rows = self.lock(&filter, self.written_rows).await?;
        self.delete_locked(&rows).await.map(drop)
    }

    /// Deletes rows that are locked, and says of each whether it went. A trigger may keep one.
    pub(crate) async fn delete_locked(&mut self, rows: &[LoadedRow<DB>]) -> Result<Vec<bool>> {
        let batches = rows.chunks(self.table.keys_at_once());
        self.make_atomic(batches.len()).await?;
        let mut gone = HashSet::new();
        for batch in batches {
            let deleted = self.delete_by_key(batch).await?;
            if deleted.len() > batch.len() {
                self.progress.has_written = true;
                return Err(self.unhookable(super::NOT_UNIQUE));
            }
            let some_were_missed = deleted.len() < batch.len();
            for row in deleted {
                self.push_deleted(row.model);
                gone.insert(row.key);
            }
            if some_were_missed {
                self.find_cascaded(batch, &mut gone).await?;
            }
        }
        Ok(rows.iter().map(|row| gone.contains(&row.key)).collect())
    }

    /// Returns the rows that the statement itself deleted.
    async fn delete_by_key(&mut self, rows: &[LoadedRow<DB>]) -> Result<Vec<LoadedRow<DB>>> {
        let table = self.table;
        let condition = || table.where_key_in(rows.iter().map(|row| &row.key));
        if DB::DELETE_RETURNS {
            let deleted = self.returning(table.delete().append(condition())).await?;
            self.count += deleted.len();
            return Ok(deleted);
        }
        let deleted = self.read_back(condition()).await?;
        self.count += self.driver.execute(table.delete().append(condition())).await?;
        Ok(deleted)
    }

    /// Adds to `gone` those of `rows` that the cascade of an earlier row took before their own turn.
    async fn find_cascaded(
        &mut self,
        rows: &[LoadedRow<DB>],
        gone: &mut HashSet<Key<DB>>,
    ) -> Result<()> {
        let table = self.table;
        let locking =
            self.lock_where(table.where_key_in(rows.iter().map(|row| &row.key)), Selection::Key);
        let remaining: HashSet<_> = locking.await?.into_iter().map(|row| row.key).collect();
        // With no row deleted there was no cascade either, so the key has not found its row.
        if gone.is_empty() && rows.iter().any(|row| !remaining.contains(&row.key)) {
            self.progress.has_written = true;
            return Err(self.unhookable(
                "a row cannot be found again by its key; let no trigger change the key on a delete",
            ));
        }
        for row in rows {
            if !remaining.contains(&row.key) && gone.insert(row.key.clone()) {
                self.push_deleted(row.model.clone());
            }
        }
        Ok(())
    }
}
