//! The step around a user's migration. It gets the triggers out of the way, renews them afterwards,
//! and has the waiting changes rewritten for the new columns.

use super::install::{install, with_migration_lock};
use super::installed::{self, Installed};
use super::rewrite::TableBefore;
use super::{Capture, CapturedTable, TaggedTriggers};
use crate::error::Result;
use crate::store::{self, StoreConnection};

/// What was noted before a migration.
#[derive(Default)]
pub(crate) struct BeforeMigration {
    /// The tables that had triggers which name their columns.
    tables: Vec<TableBefore>,
    /// What the connection that migrates must run first and last.
    pub on_connection: Option<[&'static str; 2]>,
}

impl Capture {
    pub async fn before_migration(
        &self,
        conn: &mut StoreConnection<'_>,
    ) -> Result<BeforeMigration> {
        store::check_format(conn).await?;
        let triggers = self.triggers()?;
        let Some(tagged) = triggers.tagged() else {
            return Ok(BeforeMigration::default());
        };
        let mut tables = Vec::new();
        with_migration_lock(conn, async |conn| {
            for Installed { table, .. } in installed::all(conn).await? {
                let table = follow_renaming(conn, tagged, table).await?;
                if triggers.are_present(conn.session, &table).await? {
                    conn.session.batch_if(tagged.suspend_script(&table).as_deref()).await?;
                }
                tables.extend(TableBefore::read(conn, tagged, table).await?);
            }
            Ok(())
        })
        .await?;
        Ok(BeforeMigration { tables, on_connection: Some(tagged.around_migration()) })
    }

    /// A table that is not there is passed over, since a later migration may make it.
    pub async fn after_migration(
        &self,
        conn: &mut StoreConnection<'_>,
        before: BeforeMigration,
    ) -> Result<()> {
        let triggers = self.triggers()?;
        let mut renewed = Vec::new();
        with_migration_lock(conn, async |conn| {
            for wanted in self.tables_to_renew(conn, &before).await? {
                let table = wanted.table.clone();
                if !table.column_names(conn).await?.is_empty() {
                    let former = install(conn, triggers, wanted).await?;
                    renewed.push((former.unwrap_or_else(|| table.resource.clone()), table));
                }
            }
            // A table that has been renamed keeps its triggers, until a model of its new name takes over.
            for TableBefore { table, triggers: tagged, .. } in &before.tables {
                if renewed.iter().any(|(former, _)| *former == table.resource) {
                    continue;
                }
                let table = follow_renaming(conn, *tagged, table.clone()).await?;
                if !table.column_names(conn).await?.is_empty() {
                    let script = triggers.install_script(conn.session, &table, None).await?;
                    conn.session.batch(&script).await?;
                    renewed.push((table.resource.clone(), table));
                }
            }
            Ok(())
        })
        .await?;
        for earlier in before.tables {
            if let Some((_, table)) = renewed.iter().find(|one| one.0 == earlier.table.resource) {
                earlier.rewrite_changes(conn, table).await?;
            }
        }
        Ok(())
    }

    /// The captured models' tables, and those of other processes whose triggers name their columns.
    async fn tables_to_renew(
        &self,
        conn: &mut StoreConnection<'_>,
        before: &BeforeMigration,
    ) -> Result<Vec<Installed>> {
        let mut tables = self.wanted(conn.session)?;
        for TableBefore { table, .. } in &before.tables {
            if self.models.iter().all(|model| model.name() != table.resource) {
                tables.extend(installed::find(conn, &table.resource).await?);
            }
        }
        Ok(tables)
    }
}

/// If the table is gone and another has its triggers, the same with that one's name.
async fn follow_renaming(
    conn: &mut StoreConnection<'_>,
    triggers: &dyn TaggedTriggers,
    mut table: CapturedTable,
) -> Result<CapturedTable> {
    if table.column_names(conn).await?.is_empty()
        && let Some(name) = triggers.find_table(conn.session, &table).await?
    {
        table.name = name;
    }
    Ok(table)
}
