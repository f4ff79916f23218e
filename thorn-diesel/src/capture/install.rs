//! Installing and removing triggers.

use thorn_core::Error as ThornError;

use super::installed::{self, Installed};
use super::{Capture, TriggerState, Triggers};
use crate::connection::Session;
use crate::error::Result;
use crate::store::{self, Migration, StoreConnection, changes};

impl Capture {
    /// The SQL that installs the triggers of all captured models, and the SQL that removes them.
    pub async fn migration(&self, session: &mut dyn Session) -> Result<Migration> {
        let triggers = self.triggers()?;
        let mut all = Migration { up: String::new(), down: String::new() };
        for wanted in self.wanted(session)? {
            all.up += &triggers.install_script(session, &wanted.table).await?;
            all.up += &wanted.register_script();
            all.down += &triggers.removal_script(&wanted.table);
            all.down += &wanted.unregister_script();
        }
        Ok(all)
    }

    /// Installs the triggers of all captured models.
    pub async fn install(&self, conn: &mut StoreConnection<'_>) -> Result<()> {
        store::check_format(conn).await?;
        self.log_forgotten_models(conn).await?;
        let triggers = self.triggers()?;
        with_migration_lock(conn, async |conn| {
            for wanted in self.wanted(conn.session)? {
                install(conn, triggers, &wanted).await?;
            }
            Ok(())
        })
        .await
    }

    /// Removes the triggers of the table that has this name in Rust.
    pub async fn remove(&self, conn: &mut StoreConnection<'_>, resource: &str) -> Result<()> {
        store::check_format(conn).await?;
        if self.models.iter().any(|model| model.name() == resource) {
            let reason = format!(
                "the model of {resource} has `capture = triggers`, and would give no events; take \
                 that out of its attribute first"
            );
            return Err(ThornError::invalid("table", reason).into());
        }
        let triggers = self.triggers()?;
        with_migration_lock(conn, async |conn| {
            if let Some(found) = installed::find(conn, resource).await? {
                let script = triggers.removal_script(&found.table) + &found.unregister_script();
                conn.session.batch(&script).await?;
            }
            Ok(())
        })
        .await
    }

    /// What the captured models ask for.
    pub(super) fn wanted(&self, session: &mut dyn Session) -> Result<Vec<Installed>> {
        self.models.iter().map(|model| Installed::for_model(session, *model)).collect()
    }
}

/// Runs `work` under the migrations' lock, which no worker needs, because it may wait long for a table.
///
/// After an error the transaction is still open, so the pool drops the connection and its locks.
pub(super) async fn with_migration_lock(
    conn: &mut StoreConnection<'_>,
    work: impl AsyncFnOnce(&mut StoreConnection<'_>) -> Result<()>,
) -> Result<()> {
    conn.dialect.begin_migration(conn.session).await?;
    work(conn).await?;
    conn.session.commit().await?;
    Ok(conn.session.batch_if(conn.dialect.end_migration()).await?)
}

/// Triggers that are current are left, since installing locks a table.
pub(super) async fn install(
    conn: &mut StoreConnection<'_>,
    triggers: &dyn Triggers,
    wanted: &Installed,
) -> Result<()> {
    let table = &wanted.table;
    if triggers.state(conn.session, table).await? != TriggerState::Current {
        let script = triggers.install_script(conn.session, table).await?;
        conn.session.batch(&script).await?;
    }
    if installed::find(conn, &table.resource).await?.as_ref() != Some(wanted) {
        conn.session.batch(&wanted.register_script()).await?;
        // Since the table was migrated, workers with the earlier model may have parked its changes.
        changes::unpark_resource(conn, &table.resource).await?;
    }
    Ok(())
}
