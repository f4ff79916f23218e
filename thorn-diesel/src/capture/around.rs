//! The step around a user's migration. It gets the triggers out of the way, renews them afterwards,
//! and has the waiting changes rewritten for the new columns.

use super::install::{install, with_migration_lock};
use super::installed::Installed;
use super::rewrite::TableBefore;
use super::{Capture, TriggerState};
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
            for Installed { table, .. } in super::installed::all(conn).await? {
                if triggers.state(conn.session, &table).await? != TriggerState::Missing {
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
        let mut tables = self.all_tables(conn).await?;
        if triggers.tagged().is_none() {
            tables = self.wanted(conn.session)?;
        }
        with_migration_lock(conn, async |conn| {
            for wanted in &tables {
                if !triggers.column_names(conn.session, &wanted.table).await?.is_empty() {
                    install(conn, triggers, wanted).await?;
                }
            }
            Ok(())
        })
        .await?;
        for earlier in before.tables {
            let now = tables.iter().find(|now| now.table.resource == earlier.resource());
            if let Some(Installed { table, .. }) = now {
                earlier.rewrite_changes(conn, table).await?;
            }
        }
        Ok(())
    }
}
