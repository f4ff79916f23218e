//! What the registry says about each table with triggers. By it, a process that has another release
//! of the model, or none, can check the triggers and tell whose changes they save.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};
use thorn_core::internal::{Micros, RegistryKind};

use super::{CapturedTable, ModelColumns, decoder_for};
use crate::connection::Session;
use crate::error::Result;
use crate::model::Resource;
use crate::store::{StoreConnection, registry};

/// How long the triggers go on saving a model's columns after another model has installed its own. So
/// a process of the older release can restart during a deploy, and take nothing from the newer.
const OVERLAP: Micros = 24 * 60 * 60 * 1_000_000;

/// The triggers of one table, and the model that they are for.
#[derive(Clone, PartialEq)]
pub(crate) struct Installed {
    pub table: CapturedTable,
    /// The names of the events that the changes give. Format 1 did not record them.
    pub events: Option<BTreeSet<String>>,
    /// When the triggers were last installed for a model that reads other columns than the one before.
    changed_at: Micros,
}

/// The detail of a [`RegistryKind::TriggerModel`], as JSON.
#[derive(Serialize, Deserialize)]
struct ModelDetail {
    reads: ModelColumns,
    others_read: Vec<ModelColumns>,
    events: Option<BTreeSet<String>>,
    changed_at: Micros,
}

impl Installed {
    pub fn for_model(session: &mut dyn Session, model: &dyn Resource) -> Result<Self> {
        let decoder = decoder_for(session, model)?;
        let reads = ModelColumns::in_selection(&decoder.selection()?, decoder.table()?);
        let table = CapturedTable::new(model.name(), decoder.table()?, reads);
        let events = decoder.event_names().into_iter().map(str::to_owned).collect();
        Ok(Self { table, events: Some(events), changed_at: 0 })
    }

    /// The same, also for the models that the triggers have been for, as the registry has `found` them.
    pub fn beside(mut self, found: Option<&Self>) -> Self {
        if let Some(found) = found.filter(|found| found.events.is_some()) {
            let all = found.table.others_read.iter().chain([&found.table.reads]);
            self.table.others_read =
                all.filter(|other| **other != self.table.reads).cloned().collect();
            self.changed_at = found.changed_at;
        }
        self
    }

    /// What to install at this time, in the place of `found`.
    pub fn replacing(self, found: Option<&Self>, now: Micros) -> Self {
        let mut wanted = self.beside(found);
        let last = found.map(|found| &found.table.reads);
        if now - wanted.changed_at > OVERLAP {
            wanted.table.others_read.retain(|other| Some(other) == last);
        }
        if last != Some(&wanted.table.reads) {
            wanted.changed_at = now;
        }
        wanted
    }

    pub fn register_script(&self) -> String {
        let Self { table, events, changed_at } = self.clone();
        let CapturedTable { resource, name, reads, others_read } = table;
        let detail = serde_json::json!(ModelDetail { reads, others_read, events, changed_at });
        self.unregister_script()
            + &registry::insert_script(RegistryKind::Trigger, &resource, &name)
            + &registry::insert_script(RegistryKind::TriggerModel, &resource, &detail.to_string())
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
        let mut table = CapturedTable::new(&entry.name, &entry.detail, ModelColumns::all());
        match model.and_then(|model| serde_json::from_str(&model.detail).ok()) {
            Some(ModelDetail { reads, others_read, events, changed_at }) => {
                table = CapturedTable { reads, others_read, ..table };
                Installed { table, events, changed_at }
            }
            None => Installed { table, events: None, changed_at: 0 },
        }
    });
    Ok(installed.collect())
}
