//! What the registry says about each table with triggers. By it, a process that has another release
//! of the model, or none, can check the triggers and tell whose changes they save.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};
use thorn_core::internal::RegistryKind;

use super::{CapturedTable, ModelColumns, decoder_for};
use crate::connection::Session;
use crate::error::Result;
use crate::model::Resource;
use crate::store::{StoreConnection, registry};

/// The triggers of one table, and the model that they are for.
#[derive(Clone, PartialEq)]
pub(crate) struct Installed {
    pub table: CapturedTable,
    /// The names of the events that the changes give. Format 1 did not record them.
    pub events: Option<BTreeSet<String>>,
}

/// The detail of a [`RegistryKind::TriggerModel`], as JSON.
#[derive(Serialize, Deserialize)]
struct ModelDetail {
    reads: ModelColumns,
    events: Option<BTreeSet<String>>,
}

impl Installed {
    pub fn for_model(session: &mut dyn Session, model: &dyn Resource) -> Result<Self> {
        let decoder = decoder_for(session, model)?;
        let table = CapturedTable {
            resource: model.name().to_owned(),
            name: decoder.table()?.to_owned(),
            reads: ModelColumns::in_selection(&decoder.selection()?, decoder.table()?),
        };
        let events = decoder.event_names().into_iter().map(str::to_owned).collect();
        Ok(Self { table, events: Some(events) })
    }

    pub fn register_script(&self) -> String {
        let CapturedTable { resource, name, reads } = &self.table;
        let detail = ModelDetail { reads: reads.clone(), events: self.events.clone() };
        let detail = serde_json::json!(detail).to_string();
        self.unregister_script()
            + &registry::insert_script(RegistryKind::Trigger, resource, name)
            + &registry::insert_script(RegistryKind::TriggerModel, resource, &detail)
    }

    pub fn unregister_script(&self) -> String {
        [RegistryKind::Trigger, RegistryKind::TriggerModel]
            .map(|kind| registry::delete_script(kind, &self.table.resource))
            .concat()
    }
}

pub(super) async fn all(conn: &mut StoreConnection<'_>) -> Result<Vec<Installed>> {
    list(conn, None).await
}

pub(super) async fn find(
    conn: &mut StoreConnection<'_>,
    resource: &str,
) -> Result<Option<Installed>> {
    Ok(list(conn, Some(resource.to_owned())).await?.pop())
}

async fn list(conn: &mut StoreConnection<'_>, resource: Option<String>) -> Result<Vec<Installed>> {
    let tables = registry::list(conn, RegistryKind::Trigger, resource.clone()).await?;
    let models = registry::list(conn, RegistryKind::TriggerModel, resource).await?;
    let installed = tables.into_iter().map(|entry| {
        let model = models.iter().find(|model| model.name == entry.name);
        let ModelDetail { reads, events } = model
            .and_then(|model| serde_json::from_str(&model.detail).ok())
            .unwrap_or_else(|| ModelDetail { reads: ModelColumns::all(), events: None });
        Installed {
            table: CapturedTable { resource: entry.name, name: entry.detail, reads },
            events,
        }
    });
    Ok(installed.collect())
}
