//! The catalog, as users read it.

use std::collections::BTreeMap;

use serde::Serialize;
use serde_json::Value;

use super::row::Definition;
use super::{DeclaredBy, EventTypeRow};

/// One event type of the [`Catalog`].
#[derive(Clone, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct EventTypeInfo {
    /// The name of its events.
    pub name: String,
    /// The table that it is about, if it is a model's event.
    pub resource: Option<String>,
    /// When it is sent. It is empty if nobody has said.
    pub description: String,
    /// The JSON Schema of its payload.
    pub schema: Option<Value>,
    /// A payload to show, and to send as a test.
    pub example: Option<Value>,
    /// Whether it is kept from owners.
    pub internal: bool,
    /// What the application says that the operator cannot change: `schema`, `internal` or both.
    #[doc(hidden)]
    pub fixed: Vec<&'static str>,
}

impl EventTypeInfo {
    /// The application's row must come first. Its schema then stays, since it is that of what is sent.
    fn add(&mut self, row: &EventTypeRow) {
        let Definition { description, schema, example } = Definition::load(row);
        if row.declared_by == DeclaredBy::Application {
            self.fixed.extend(schema.is_some().then_some("schema"));
            self.fixed.extend(row.is_internal.then_some("internal"));
        }
        if let Some(description) = description {
            self.description = description;
        }
        self.schema = self.schema.take().or(schema);
        self.example = example.or(self.example.take());
        self.internal |= row.is_internal;
    }
}

/// The event types that applications and the operator have declared.
#[derive(Clone, Debug)]
pub struct Catalog(Vec<EventTypeInfo>);

impl Catalog {
    /// `registered` has each name that an application has declared, with its resource or nothing.
    pub(crate) fn new(
        registered: impl IntoIterator<Item = (String, String)>,
        mut rows: Vec<EventTypeRow>,
    ) -> Self {
        let blank =
            |name: &String| EventTypeInfo { name: name.clone(), ..EventTypeInfo::default() };
        let mut types = BTreeMap::new();
        for (name, resource) in registered {
            types.entry(name).or_insert_with_key(blank).resource =
                Some(resource).filter(|resource| !resource.is_empty());
        }
        rows.sort_by_key(|row| row.declared_by);
        for row in rows {
            types.entry(row.name.clone()).or_insert_with_key(blank).add(&row);
        }
        Self(types.into_values().collect())
    }

    /// Its types, in the order of their names.
    pub fn types(&self) -> &[EventTypeInfo] {
        &self.0
    }

    /// The type with this name.
    pub fn get(&self, name: &str) -> Option<&EventTypeInfo> {
        self.0.iter().find(|info| info.name == name)
    }

    /// The catalog without the types that are kept from owners.
    #[must_use]
    pub fn for_owners(mut self) -> Self {
        self.0.retain(|info| !info.internal);
        self
    }
}
