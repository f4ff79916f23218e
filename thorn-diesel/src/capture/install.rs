//! Installing and removing triggers.

use thorn_core::Error as ThornError;

use super::installed::{self, Installed};
use super::{Capture, CapturedTable, TriggerState, Triggers};
use crate::connection::Session;
use crate::error::Result;
use crate::store::{self, Migration, StoreConnection, changes};

impl Capture {
    /// The SQL that installs the triggers of all captured models, and the SQL that removes them.
    pub async fn migration(&self, session: &mut dyn Session) -> Result<Migration> {
        let triggers = self.triggers()?;
        let mut all = Migration { up: String::new(), down: String::new() };
        for wanted in self.wanted(session)? {
            all.up += &triggers.install_script(session, &wanted.table, None).await?;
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
                install(conn, triggers, wanted).await?;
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
            if self.model(resource).is_none() {
                let reason = "its triggers were removed by a `Thorn` without its model; retry it \
                              where a worker has that, or discard it";
                changes::park_resource(conn, resource, reason).await?;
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

/// Gives the name in Rust that the table had, if it has been renamed since its triggers were installed.
pub(super) async fn install(
    conn: &mut StoreConnection<'_>,
    triggers: &dyn Triggers,
    wanted: Installed,
) -> Result<Option<String>> {
    let found = installed::find(conn, &wanted.table.resource).await?;
    let wanted = wanted.replacing(found.as_ref(), conn.now().await?);
    let table = &wanted.table;
    let mut former = None;
    match triggers.state(conn.session, table).await? {
        // Installing would lock the table.
        TriggerState::Current => {}
        TriggerState::Hidden => {
            tracing::warn!(
                table.resource,
                "only an account with the TRIGGER privilege can renew its triggers"
            );
        }
        TriggerState::Working => try_to_renew(conn.session, triggers, table).await?,
        TriggerState::Missing | TriggerState::Drifted => {
            former = find_former(conn, triggers, table).await?;
            let former = former.as_ref().map(|former| &former.table);
            let script = triggers.install_script(conn.session, table, former).await?;
            conn.session.batch(&script).await?;
        }
    }
    if let Some(former) = &former {
        conn.session.batch(&former.unregister_script()).await?;
        changes::rename_resource(conn, &former.table.resource, &table.resource).await?;
    }
    if found.as_ref() != Some(&wanted) {
        conn.session.batch(&wanted.register_script()).await?;
    }
    if found.is_none_or(|found| found.table.reads != table.reads) {
        // Since the table was migrated, workers with the earlier model may have parked its changes.
        changes::unpark_resource(conn, &table.resource).await?;
    }
    Ok(former.map(|former| former.table.resource))
}

/// An application may start with a role that cannot replace the triggers which another has installed.
async fn try_to_renew(
    session: &mut dyn Session,
    triggers: &dyn Triggers,
    table: &CapturedTable,
) -> Result<()> {
    let script = triggers.install_script(session, table, None).await?;
    session.begin("BEGIN").await?;
    let Err(error) = session.batch(&script).await else {
        return Ok(session.commit().await?);
    };
    tracing::warn!(table.resource, %error, "its triggers work, but could not be brought up to date");
    Ok(session.rollback().await?)
}

/// The captured table that is gone, and whose triggers are on this one.
async fn find_former(
    conn: &mut StoreConnection<'_>,
    triggers: &dyn Triggers,
    table: &CapturedTable,
) -> Result<Option<Installed>> {
    for mut other in installed::all(conn).await? {
        if other.table.resource == table.resource
            || !other.table.column_names(conn).await?.is_empty()
        {
            continue;
        }
        other.table.name.clone_from(&table.name);
        if triggers.are_present(conn.session, &other.table).await? {
            return Ok(Some(other));
        }
    }
    Ok(None)
}
