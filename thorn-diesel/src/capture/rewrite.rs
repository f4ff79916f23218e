//! Rewriting the changes that were saved before a migration, for the columns that it has left.

use super::lineage::{self, Origin, Snapshot};
use super::sample::{Sampler, key_places};
use super::tagged::{TableColumn, UNSAVED, align};
use super::{CapturedTable, Header, SavedRow, TaggedTriggers};
use crate::error::Result;
use crate::store::changes::{self, ChangeId};
use crate::store::{SavedChange, StoreConnection};

/// A table as it was before a migration.
pub(super) struct TableBefore {
    pub triggers: &'static dyn TaggedTriggers,
    pub table: CapturedTable,
    snapshot: Snapshot,
    /// Changes after this one were saved while the migration ran, which only MySQL allows.
    last_change: ChangeId,
}

impl TableBefore {
    /// `None` if there is no such table.
    pub async fn read(
        conn: &mut StoreConnection<'_>,
        triggers: &'static dyn TaggedTriggers,
        table: CapturedTable,
    ) -> Result<Option<Self>> {
        let columns = triggers.columns(conn.session, &table.name).await?;
        if columns.is_empty() {
            return Ok(None);
        }
        // The rows with waiting changes are sampled too, since it is their values that matter.
        let waiting = changes::page(conn, &table.resource, ChangeId(0)).await?;
        let keys = Vec::from_iter(waiting.iter().filter_map(|change| key_of(change, &columns)));
        let sampler = Sampler { triggers, table: &table.name, columns: &columns };
        let snapshot = sampler.snapshot(conn.session, &keys).await?;
        let last_change = changes::last_id(conn).await?;
        Ok(Some(Self { triggers, table, snapshot, last_change }))
    }

    /// The table's triggers must have been renewed, so that no more changes have the old columns.
    pub async fn rewrite_changes(
        self,
        conn: &mut StoreConnection<'_>,
        table: &CapturedTable,
    ) -> Result<()> {
        let columns = self.triggers.columns(conn.session, &table.name).await?;
        let saved =
            |columns: &[TableColumn]| Vec::from_iter(columns.iter().map(TableColumn::to_saved));
        if columns.is_empty() || saved(&columns) == saved(&self.snapshot.columns) {
            return Ok(());
        }
        let sampler = Sampler { triggers: self.triggers, table: &table.name, columns: &columns };
        let origins = self.origins(conn, &sampler).await?;
        let mut late_origins = None;
        let mut after = ChangeId(0);
        let last = changes::last_id(conn).await?;
        while after < last {
            let mut page = changes::page(conn, &table.resource, after).await?;
            after = page.last().map_or(last, |change| change.id);
            page.retain(|change| has_other_columns(change, &columns));
            let is_late = |change: &SavedChange| change.id > self.last_change;
            if late_origins.is_none() && page.iter().any(is_late) {
                late_origins = Some(self.late_origins(conn, &sampler, &origins).await?);
            }
            let rewritten = Vec::from_iter(page.iter().filter_map(|change| {
                let origins = late_origins.as_ref().filter(|_| is_late(change)).unwrap_or(&origins);
                let rewriter =
                    Rewriter { before: &self.snapshot.columns, columns: &columns, origins };
                Some((change, rewriter.change(change, table)?))
            }));
            conn.transaction(async |conn| changes::replace_rows(conn, &rewritten).await).await?;
        }
        Ok(())
    }

    async fn origins(
        &self,
        conn: &mut StoreConnection<'_>,
        sampler: &Sampler<'_>,
    ) -> Result<Vec<Vec<Origin>>> {
        let keys = Vec::from_iter(self.snapshot.rows.keys().cloned());
        let after = sampler.snapshot(conn.session, &keys).await?;
        let mut defaults = Vec::new();
        for column in sampler.columns {
            defaults.push(sampler.default_of(conn.session, column).await?);
        }
        Ok(lineage::origins(&self.snapshot, &after, &defaults))
    }

    /// A late change may be of a write to the new columns, which the old triggers read by the old
    /// names. So it gets no value under a name that has moved, nor a default that any row has lost.
    async fn late_origins(
        &self,
        conn: &mut StoreConnection<'_>,
        sampler: &Sampler<'_>,
        origins: &[Vec<Origin>],
    ) -> Result<Vec<Vec<Origin>>> {
        let mut late = Vec::new();
        for (column, origins) in sampler.columns.iter().zip(origins) {
            let mut holds = true;
            for origin in origins {
                holds &= match origin {
                    Origin::Column(old) => {
                        let name = &self.snapshot.columns[*old].name;
                        *name == column.name || sampler.columns.iter().all(|new| new.name != *name)
                    }
                    Origin::Default(value) => sampler.all_have(conn.session, column, value).await?,
                };
            }
            late.push(if holds { origins.clone() } else { Vec::new() });
        }
        Ok(late)
    }
}

fn key_of(change: &SavedChange, columns: &[TableColumn]) -> Option<Vec<String>> {
    let header = Header::parse(change.columns.as_deref()).ok()?;
    let values =
        align(&SavedRow { header: &header, values: change.new_row.as_ref()? }, columns).ok()?;
    key_places(columns).into_iter().map(|place| Some(values[place].ok()?.to_owned())).collect()
}

fn has_other_columns(change: &SavedChange, columns: &[TableColumn]) -> bool {
    Header::parse(change.columns.as_deref()).is_ok_and(|header| {
        !header.columns.into_iter().flatten().eq(columns.iter().map(TableColumn::to_saved))
    })
}

struct Rewriter<'a> {
    before: &'a [TableColumn],
    columns: &'a [TableColumn],
    /// For each of `columns`.
    origins: &'a [Vec<Origin>],
}

impl Rewriter<'_> {
    /// `None` if the model would miss a value. The change then stays as it is, with all that it has
    /// saved, so that reverting the migration mends it.
    fn change(&self, change: &SavedChange, table: &CapturedTable) -> Option<SavedChange> {
        let mut header = Header::parse(change.columns.as_deref()).ok()?;
        let mut rewritten = change.clone();
        for row in [&mut rewritten.old_row, &mut rewritten.new_row].into_iter().flatten() {
            *row = self.row(&SavedRow { header: &header, values: row }, table)?;
        }
        header.columns = self.columns.iter().map(|column| Some(column.to_saved())).collect();
        rewritten.columns = Some(serde_json::json!(header).to_string());
        Some(rewritten)
    }

    fn row(&self, row: &SavedRow<'_>, table: &CapturedTable) -> Option<String> {
        let saved = Vec::from_iter(align(row, self.before).ok()?.into_iter().map(Result::ok));
        let mut values = Vec::new();
        for (column, origins) in self.columns.iter().zip(self.origins) {
            let unsaved = (!table.reads.contains(&column.name)).then_some(UNSAVED);
            values.push(lineage::agreed_value(origins, &saved).or(unsaved)?);
        }
        Some(values.join(","))
    }
}
