//! Noticing what keeps a table's changes from giving their events.

use std::collections::BTreeMap;

use super::installed::{self, Installed};
use super::{Capture, CapturedTable, TriggerState, Triggers};
use crate::error::Result;
use crate::store::{StoreConnection, changes};

impl Capture {
    /// The captured models' tables, and all others that have triggers, in the order of their names.
    pub(super) async fn all_tables(
        &self,
        conn: &mut StoreConnection<'_>,
    ) -> Result<Vec<Installed>> {
        let found = installed::all(conn).await?.into_iter();
        let mut by_name = BTreeMap::from_iter(found.map(|one| (one.table.resource.clone(), one)));
        for wanted in self.wanted(conn.session)? {
            let resource = wanted.table.resource.clone();
            let wanted = wanted.beside(by_name.get(&resource));
            by_name.insert(resource, wanted);
        }
        Ok(by_name.into_values().collect())
    }

    pub(super) async fn find_faults(&self, conn: &mut StoreConnection<'_>) -> Result<Vec<String>> {
        let mut faults = self.forgotten_models(conn).await?;
        for Installed { table, .. } in self.all_tables(conn).await? {
            faults.extend(fault_of(conn, self.triggers()?, &table).await?);
        }
        if let Some(first) = changes::parked(conn, 1).await?.pop() {
            let fix = "mend the cause and run `thorn parked retry --all` or call `thorn.retry_parked_changes()`, or discard it";
            faults.push(format!(
                "change {} of {} is parked ({}); {fix}",
                first.id, first.resource, first.error
            ));
        }
        Ok(faults)
    }

    /// The writes to captured tables for which the server runs no trigger.
    pub async fn find_limits(&self, conn: &mut StoreConnection<'_>) -> Result<Vec<String>> {
        let mut limits = Vec::new();
        for Installed { table, .. } in self.all_tables(conn).await? {
            limits.extend(self.triggers()?.limits(conn.session, &table).await?);
        }
        Ok(limits)
    }
}

async fn fault_of(
    conn: &mut StoreConnection<'_>,
    triggers: &dyn Triggers,
    table: &CapturedTable,
) -> Result<Option<String>> {
    let resource = &table.resource;
    let columns = table.column_names(conn).await?;
    if columns.is_empty() {
        return Ok(Some(format!(
            "the triggers of {resource} are missing, with its table; create it and call \
             `thorn.install_triggers()`, or call `thorn.remove_triggers({resource:?})`"
        )));
    }
    if let TriggerState::Missing | TriggerState::Drifted =
        triggers.state(conn.session, table).await?
    {
        return Ok(Some(format!(
            "the triggers of {resource} are missing or no longer fit the table and its model; call \
             `thorn.install_triggers()`"
        )));
    }
    if let Some(column) = table.reads.missing_from(&columns).first() {
        return Ok(Some(format!(
            "the model of {resource} reads the column {column:?}, which its table does not have; \
             run the migration, or deploy the model that fits"
        )));
    }
    triggers.refusal(conn.session, table).await
}
