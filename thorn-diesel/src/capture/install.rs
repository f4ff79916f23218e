//! Installing triggers, and noticing when a table has drifted from them.

use std::collections::BTreeMap;

use thorn_core::internal::RegistryKind;

use super::{Capture, require_triggers};
use crate::connection::Session;
use crate::error::Result;
use crate::model::Resource;
use crate::store::{self, Migration, StoreConnection, changes, registry};

impl Capture {
    /// The SQL that installs the triggers of all captured models, and the SQL that removes them.
    pub async fn migration(&self, session: &mut dyn Session) -> Result<Migration> {
        let mut all = Migration { up: String::new(), down: String::new() };
        for model in &self.models {
            let Migration { up, down } = self.migration_of(session, *model).await?;
            all.up += &up;
            all.down += &down;
        }
        Ok(all)
    }

    /// The table is also listed in the registry, so that a process without its model can check it.
    async fn migration_of(
        &self,
        session: &mut dyn Session,
        model: &dyn Resource,
    ) -> Result<Migration> {
        let name = model.name();
        let table = self.decoder(session, model)?.table()?;
        let triggers = require_triggers(self.triggers, name)?;
        let install = triggers.install_script(session, name, table).await?;
        let register = registry::insert_script(RegistryKind::Trigger, name, table);
        let unregister = registry::delete_script(RegistryKind::Trigger, name);
        Ok(Migration {
            up: format!("{install}{unregister}{register}"),
            down: triggers.removal_script(name, table) + &unregister,
        })
    }

    /// Installs the triggers that are not current. The others are left, since installing locks a table.
    ///
    /// It takes the migrations' lock, which no worker needs, because it may wait long for a table.
    pub async fn install(&self, conn: &mut StoreConnection<'_>) -> Result<()> {
        store::check_format(conn).await?;
        self.log_forgotten_models(conn).await?;
        conn.dialect.begin_migration(conn.session).await?;
        for model in &self.models {
            let table = self.decoder(conn.session, *model)?.table()?;
            if !self.are_current(conn.session, model.name(), table).await? {
                let migration = self.migration_of(conn.session, *model).await?;
                conn.session.batch(&migration.up).await?;
            }
        }
        conn.session.commit().await?;
        Ok(conn.session.batch_if(conn.dialect.end_migration()).await?)
    }

    async fn are_current(
        &self,
        session: &mut dyn Session,
        name: &str,
        table: &str,
    ) -> Result<bool> {
        require_triggers(self.triggers, name)?.are_current(session, name, table).await
    }

    /// Checks the tables of the captured models, and all others whose triggers were ever installed.
    pub(super) async fn find_faults(&self, conn: &mut StoreConnection<'_>) -> Result<Vec<String>> {
        let installed = registry::list(conn, RegistryKind::Trigger, None).await?;
        let mut tables: BTreeMap<_, _> =
            installed.into_iter().map(|entry| (entry.name, entry.detail)).collect();
        for model in &self.models {
            let table = self.decoder(conn.session, *model)?.table()?;
            tables.insert(model.name().to_owned(), table.to_owned());
        }
        let mut faults = self.forgotten_models(conn).await?;
        for (name, table) in &tables {
            if !self.are_current(conn.session, name, table).await? {
                faults.push(format!(
                    "the triggers of {name} are missing or no longer fit the table; call \
                     `thorn.install_triggers()`"
                ));
            }
        }
        if let Some(first) = changes::parked(conn, 1).await?.pop() {
            let fix = "mend the cause and call `thorn.retry_parked_changes()`, or discard it";
            faults.push(format!(
                "change {} of {} is parked ({}); {fix}",
                first.id, first.resource, first.error
            ));
        }
        Ok(faults)
    }
}
