//! Reading and changing the catalog.

use super::Engine;
use crate::catalog::{Catalog, DeclaredBy, EventType, EventTypeInfo, EventTypeRow};
use crate::error::{Error, Result};
use crate::store::RegistryKind;
use crate::text::cut;

/// The event types of a builder, checked.
pub(super) struct DeclaredTypes {
    /// Each name, with its resource or nothing.
    registry_entries: Vec<(String, String)>,
    /// A bare name has none, so that it does not undo what another application has said of the type.
    rows: Vec<EventTypeRow>,
}

impl DeclaredTypes {
    pub fn new(declared: Vec<EventType>) -> Result<Self> {
        let merged = EventType::merged(declared);
        merged.iter().for_each(EventType::warn_of_missing_schema);
        let registry_entries = merged.iter().map(EventType::registry_entry).collect();
        let rows = merged.into_iter().filter(|one| !one.is_bare()).map(|one| {
            let place = format!("the event type {:?}", cut(one.name(), 80));
            one.into_row(DeclaredBy::Application).map_err(|error| Error::setting(place, error))
        });
        Ok(Self { registry_entries, rows: rows.collect::<Result<_>>()? })
    }
}

impl Engine {
    pub(super) async fn store_event_types(&self) -> Result<()> {
        let DeclaredTypes { registry_entries, rows } = &self.event_types;
        // The rows go first, so that the name of an internal type is never listed for owners.
        if !rows.is_empty() {
            self.stores.catalog.declare(rows.clone()).await?;
        }
        if !registry_entries.is_empty() {
            self.stores
                .registry
                .register(RegistryKind::EventType, registry_entries.clone())
                .await?;
        }
        Ok(())
    }

    /// Every declared type.
    pub async fn catalog(&self) -> Result<Catalog> {
        self.read_catalog(None).await
    }

    /// The type called `name`, if it is declared.
    pub(super) async fn event_type(&self, name: &str) -> Result<Option<EventTypeInfo>> {
        if name.contains('\0') {
            return Ok(None);
        }
        Ok(self.read_catalog(Some(name.to_owned())).await?.get(name).cloned())
    }

    /// Only what the operator has said of that type.
    pub(super) async fn declared_by_operator(&self, name: &str) -> Result<Option<EventTypeInfo>> {
        let mut rows = self.stores.catalog.event_types(Some(name.to_owned())).await?;
        rows.retain(|row| row.declared_by == DeclaredBy::Operator);
        Ok(Catalog::new([], rows).get(name).cloned())
    }

    async fn read_catalog(&self, only: Option<String>) -> Result<Catalog> {
        let entries =
            self.stores.registry.registered(RegistryKind::EventType, only.clone()).await?;
        let rows = self.stores.catalog.event_types(only).await?;
        Ok(Catalog::new(entries.into_iter().map(|entry| (entry.name, entry.detail)), rows))
    }

    /// Stores what the operator says of a type, in place of what they have said before.
    pub async fn declare_event_type(&self, declared: EventType) -> Result<EventTypeInfo> {
        let row = declared.into_row(DeclaredBy::Operator)?;
        let name = row.name.clone();
        let wanted = Catalog::new([], vec![row.clone()]).get(&name).cloned().unwrap_or_default();
        if let Some(stored) = self.event_type(&name).await?
            && stored.fixed.contains(&"schema")
            && wanted.schema.is_some_and(|schema| Some(schema) != stored.schema)
        {
            let reason = "the application declares this type's schema; change it there";
            return Err(Error::invalid("schema", reason));
        }
        self.stores.catalog.declare(vec![row]).await?;
        self.wake();
        self.event_type(&name).await?.ok_or_else(|| no_such_type(&name))
    }

    /// Takes a type out of the catalog.
    pub async fn remove_event_type(&self, name: &str) -> Result<()> {
        self.event_type(name).await?.ok_or_else(|| no_such_type(name))?;
        self.stores.registry.unregister(RegistryKind::EventType, name.to_owned()).await?;
        self.stores.catalog.remove(name.to_owned()).await
    }
}

fn no_such_type(name: &str) -> Error {
    Error::NotFound(format!("event type {:?}", cut(name, 80)))
}
