//! An event type as `thorn_event_types` holds it.
#![allow(missing_docs)]

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::error::{Error, Result};
use crate::event::payload::Payload;

/// The most bytes of a schema, and of an example.
const MAX_BYTES: usize = 1 << 20;

/// Each of the two has a row of its own, so that a restart does not undo what the operator has said.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum DeclaredBy {
    /// The builder of a `Thorn`.
    Application,
    /// A call, the API or the command.
    Operator,
}

#[derive(Clone, PartialEq, Eq)]
pub struct EventTypeRow {
    pub name: String,
    pub declared_by: DeclaredBy,
    pub is_internal: bool,
    /// JSON of the description, the schema and the example.
    pub definition: String,
}

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct Definition {
    pub description: Option<String>,
    pub schema: Option<Value>,
    pub example: Option<Value>,
}

impl Definition {
    /// One that is damaged counts as empty, so that it does not hide the rest of the catalog.
    pub fn load(row: &EventTypeRow) -> Self {
        serde_json::from_str(&row.definition).unwrap_or_else(|error| {
            tracing::error!(name = row.name, %error, "an event type is unreadable; declare it again");
            Self::default()
        })
    }

    /// The limits of a payload also keep these two shallow enough to be read back.
    pub fn store(&self) -> Result<String> {
        for (field, value) in [("schema", &self.schema), ("example", &self.example)] {
            let text = Payload::new(value).map_err(|reason| Error::invalid(field, reason))?;
            if text.check(MAX_BYTES).is_err() {
                let reason = "it can have at most 1 MiB, and be nested at most 100 levels deep";
                return Err(Error::invalid(field, reason));
            }
        }
        Ok(json!(self).to_string())
    }
}
