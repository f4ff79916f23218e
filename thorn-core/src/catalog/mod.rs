//! The catalog: which events exist, and what they hold.

mod derive;
mod list;
mod openapi;
mod row;
mod schema;

use std::collections::BTreeMap;

use serde::Serialize;
use serde_json::{Value, json};

pub use self::derive::{HasSchema, LacksSchema, PayloadType, SchemaMaker};
pub use self::list::{Catalog, EventTypeInfo};
use self::row::Definition;
pub use self::row::{DeclaredBy, EventTypeRow};
pub use self::schema::standalone as standalone_schema;
use crate::error::{Error, Result};
use crate::event::pattern::check_name;
use crate::event::payload::to_value;

const MAX_DESCRIPTION: usize = 8192;

/// Describes the events of one name, for the catalog that customers read.
///
/// Its values are checked when it is declared: by the builder's `connect`, or by
/// `thorn.declare_event_type(..)`.
///
/// ```
/// # use serde_json::json;
/// # use thorn_core::EventType;
/// let paid = EventType::new("invoice.paid")
///     .description("An invoice has been paid in full.")
///     .schema(json!({ "type": "object", "required": ["cents"] }))
///     .example(json!({ "cents": 1200 }));
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct EventType {
    name: String,
    /// The table, for a model's event.
    resource: Option<String>,
    description: Option<String>,
    /// One that was written out. It wins over `payloads`.
    schema: Option<Value>,
    /// The schema of each Rust type that is sent under this name.
    payloads: Vec<Value>,
    /// Whether a Rust type that is sent under this name has no schema.
    has_unknown_payload: bool,
    /// The error is why it could not be serialised.
    example: Option<Result<Value, String>>,
    is_internal: bool,
}

impl EventType {
    /// Starts to describe the events with this name, under the rules of
    /// [`Event::new`](crate::Event::new).
    pub fn new(name: impl Into<String>) -> Self {
        Self {
            name: name.into(),
            resource: None,
            description: None,
            schema: None,
            payloads: Vec::new(),
            has_unknown_payload: false,
            example: None,
            is_internal: false,
        }
    }

    /// Says when it is sent, in plain text of at most 8,192 characters.
    pub fn description(mut self, description: impl Into<String>) -> Self {
        self.description = Some(description.into());
        self
    }

    /// Gives the payload's JSON Schema, in draft 2020-12.
    ///
    /// A `$ref` can only point into the same schema, as `#/$defs/Line` does. None is ever fetched.
    /// A schema is refused if it has any other `$ref` or one that loops without end, uses anchors
    /// or an inner `$id`, or exceeds 1 MiB or 100 levels.
    pub fn schema(mut self, schema: Value) -> Self {
        self.schema = Some(schema);
        self
    }

    /// Gives a payload to show, and to send as a test.
    ///
    /// It is refused if it cannot be serialised, or exceeds 1 MiB or 100 levels.
    pub fn example(mut self, payload: impl Serialize) -> Self {
        self.example = Some(to_value(payload).map_err(|error| error.to_string()));
        self
    }

    /// Keeps the type from owners, your customers. They neither see it in the catalog nor get its
    /// events.
    pub fn internal(mut self) -> Self {
        self.is_internal = true;
        self
    }

    #[doc(hidden)]
    pub fn with_payload(mut self, schema: Option<SchemaMaker>) -> Self {
        self.has_unknown_payload |= schema.is_none() && self.schema.is_none();
        self.payloads.extend(schema.map(|make| make()));
        self
    }

    /// Takes what has been said of the payload as said of the `data` of a model's event.
    #[doc(hidden)]
    pub fn into_model_event(mut self, resource: &str) -> Self {
        let name = &self.name;
        let data = self.schema.take().or(self.payloads.pop()).unwrap_or_else(|| json!({}));
        self.payloads = vec![schema::of_model_event(name, data)];
        if let Some(Ok(data)) = &mut self.example {
            *data = json!({ "event": name, "ref": null, "sender": null, "data": data });
        }
        self.resource = Some(resource.to_owned());
        self
    }

    /// Joins the declarations that have the same name. Where two say the same thing, the later wins.
    pub(crate) fn merged(declared: Vec<Self>) -> Vec<Self> {
        let mut by_name = BTreeMap::new();
        for later in declared {
            let name = later.name.clone();
            by_name.entry(name.clone()).or_insert_with(|| Self::new(name)).add(later);
        }
        by_name.into_values().collect()
    }

    fn add(&mut self, mut later: Self) {
        self.resource = later.resource.or(self.resource.take());
        self.description = later.description.or(self.description.take());
        self.schema = later.schema.or(self.schema.take());
        self.example = later.example.or(self.example.take());
        self.has_unknown_payload |= later.has_unknown_payload;
        self.is_internal |= later.is_internal;
        later.payloads.retain(|payload| !self.payloads.contains(payload));
        self.payloads.extend(later.payloads);
    }

    pub(crate) fn name(&self) -> &str {
        &self.name
    }

    /// Its name, if it is kept from owners.
    pub(crate) fn internal_name(&self) -> Option<String> {
        self.is_internal.then(|| self.name.clone())
    }

    /// Its name, and the resource that it is about or nothing.
    pub(crate) fn registry_entry(&self) -> (String, String) {
        (self.name.clone(), self.resource.clone().unwrap_or_default())
    }

    /// Whether it is no more than a name.
    pub(crate) fn is_bare(&self) -> bool {
        self.description.is_none()
            && self.schema.is_none()
            && self.payloads.is_empty()
            && self.example.is_none()
            && !self.is_internal
    }

    /// With the `schemars` feature a user expects each payload's type to give a schema.
    pub(crate) fn warn_of_missing_schema(&self) {
        if cfg!(feature = "schemars") && self.has_unknown_payload && self.schema.is_none() {
            tracing::warn!(
                event = self.name,
                "the catalog has no schema for this payload; derive `JsonSchema` for its type, or give \
                 one with `.schema(..)`"
            );
        }
    }

    /// Checks it, and makes its row.
    pub(crate) fn into_row(self, declared_by: DeclaredBy) -> Result<EventTypeRow> {
        check_name(&self.name)?;
        if self.description.as_ref().is_some_and(|text| text.chars().count() > MAX_DESCRIPTION) {
            let reason = format!("it is longer than {MAX_DESCRIPTION} characters");
            return Err(Error::invalid("description", reason));
        }
        let schema = self.schema.or_else(|| schema::any_of(self.payloads));
        let example = self.example.transpose();
        let definition = Definition {
            description: self.description,
            schema: schema.map(schema::standalone).transpose()?,
            example: example.map_err(|reason| Error::invalid("example", reason))?,
        };
        Ok(EventTypeRow {
            name: self.name,
            declared_by,
            is_internal: self.is_internal,
            definition: definition.store()?,
        })
    }
}

impl<Name: Into<String>> From<Name> for EventType {
    fn from(name: Name) -> Self {
        Self::new(name)
    }
}
