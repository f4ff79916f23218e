//! Deletes.

use std::collections::HashSet;

use super::{Action, Filter, Write, WriteBackend};
use crate::connection::{LoadedRow, Query};
use crate::error::Result;

impl<DB: WriteBackend> Write<'_, DB> {
    pub(super) async fn delete(&mut self, filter: Filter<'_, DB>) -> Result<()> {
        if DB::DELETE_RETURNS || self.is_plain() {
            return self
                .apply(Action::Delete, self.table.delete().append(Query::new().fragment(&filter)))
                .await;
        }
        let rows = self.lock(&filter, self.captures).await?;
        self.delete_locked(&rows).await.map(drop)
    }

    /// Deletes rows that are locked, and says of each whether it went. A trigger may keep one.
    pub(crate) async fn delete_locked(&mut self, rows: &[LoadedRow<DB>]) -> Result<Vec<bool>> {
        let table = self.table;
        let batches = rows.chunks(table.keys_at_once());
        self.make_atomic(batches.len()).await?;
        let mut gone = HashSet::new();
        for batch in batches {
            let keys = || table.where_key_in(batch.iter().map(|found| &found.key));
            let deleted = if DB::DELETE_RETURNS {
                let deleted = self.returning(table.delete().append(keys())).await?;
                self.count += deleted.len();
                deleted
            } else {
                let doomed = self.read_back(keys()).await?;
                self.count += self.driver.execute(table.delete().append(keys())).await?;
                doomed
            };
            if deleted.len() > batch.len() {
                self.progress.wrote = true;
                return Err(self.unhookable(super::NOT_UNIQUE));
            }
            let is_short = deleted.len() < batch.len();
            for found in deleted {
                self.push_change(Action::Delete, found.row, None);
                gone.insert(found.key);
            }
            if is_short {
                // The cascade of an earlier row may have taken some.
                let kept: HashSet<_> = self
                    .lock_where(keys(), false)
                    .await?
                    .into_iter()
                    .map(|found| found.key)
                    .collect();
                for found in batch
                    .iter()
                    .filter(|found| !kept.contains(&found.key) && gone.insert(found.key.clone()))
                {
                    self.push_change(Action::Delete, found.row.clone(), None);
                }
            }
        }
        Ok(rows.iter().map(|found| gone.contains(&found.key)).collect())
    }
}
