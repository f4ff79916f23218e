//! The tables of `thorn.toml`: subscriptions, listeners, and the keys of handlers.

use std::collections::BTreeMap;
use std::fmt;

use serde::Deserialize;
use serde_json::{Map, Value};

use crate::bus::HandlerEntry;
use crate::event::pattern::check_pattern;
use crate::subscription::{FieldErrors, Origin, Subscription};

#[derive(Clone, Debug, Default)]
pub(crate) struct Declared {
    pub subscriptions: Vec<Subscription>,
    pub listeners: Vec<ListenerEntry>,
    pub handlers: Vec<HandlerEntry>,
}

/// One `[listeners.NAME]` table.
#[derive(Clone, Deserialize)]
#[allow(missing_docs)]
pub struct ListenerEntry {
    #[serde(skip)]
    pub name: String,
    /// The factory's name, if it is not the listener's.
    pub r#use: Option<String>,
    pub resources: Option<Vec<String>>,
    pub actions: Option<Vec<String>>,
    #[serde(flatten)]
    pub options: Map<String, Value>,
}

impl fmt::Debug for ListenerEntry {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ListenerEntry").field("name", &self.name).finish_non_exhaustive()
    }
}

impl Declared {
    pub const NAMES: [&str; 3] = ["subscriptions", "listeners", "handlers"];

    /// Reads the table called `name`, which is one of [`NAMES`](Self::NAMES).
    pub fn read(&mut self, name: &str, table: toml::Value) -> Result<(), String> {
        match name {
            "subscriptions" => self.read_subscriptions(table),
            "listeners" => self.read_listeners(table),
            _ => self.read_handlers(table),
        }
    }

    fn read_subscriptions(&mut self, table: toml::Value) -> Result<(), String> {
        let all: Vec<Map<String, Value>> =
            table.try_into().map_err(|_| "write each under a heading [[subscriptions]]")?;
        for (index, fields) in all.iter().enumerate() {
            let number = index + 1;
            let read = subscription(fields.clone())
                .map_err(|reason| format!("number {number}: {reason}"))?;
            let overwritten =
                self.subscriptions.iter().zip(&all).position(|(earlier, its_fields)| {
                    earlier.is_stored_as_one_with(&read) && its_fields != fields
                });
            if let Some(earlier) = overwritten {
                return Err(format!(
                    "numbers {} and {number} would be stored as one; give each a `name` of its own",
                    earlier + 1
                ));
            }
            self.subscriptions.push(read);
        }
        Ok(())
    }

    fn read_listeners(&mut self, table: toml::Value) -> Result<(), String> {
        let shape = "write each under a heading [listeners.NAME], with lists for `resources` and \
                     `actions`";
        let all: toml::Table = table.try_into().map_err(|_| shape)?;
        for (name, entry) in all {
            self.listeners.push(ListenerEntry { name, ..entry.try_into().map_err(|_| shape)? });
        }
        Ok(())
    }

    fn read_handlers(&mut self, table: toml::Value) -> Result<(), String> {
        let shape = "give each key in quotes, with a list of handlers: \
                     \"record.created\" = [\"index\", { name = \"audit\", eager = true }]";
        let all: BTreeMap<String, Vec<NamedHandler>> = table.try_into().map_err(|_| shape)?;
        for (key, handlers) in all {
            check_pattern(&key).map_err(|error| error.to_string())?;
            for handler in handlers {
                let (name, eager) = match handler {
                    NamedHandler::Plain(name) => (name, None),
                    NamedHandler::WithMode { name, eager } => (name, eager),
                };
                let disagrees = |other: &HandlerEntry| {
                    other.name == name && other.eager.zip(eager).is_some_and(|(a, b)| a != b)
                };
                if self.handlers.iter().any(disagrees) {
                    return Err(format!(
                        "{name:?} is both eager and deferred; a handler is one of the two for all of \
                         its keys"
                    ));
                }
                self.handlers.push(HandlerEntry { key: key.clone(), name, eager });
            }
        }
        Ok(())
    }
}

/// An item of a list under `[handlers]`.
#[derive(Deserialize)]
#[serde(untagged, deny_unknown_fields)]
enum NamedHandler {
    Plain(String),
    WithMode { name: String, eager: Option<bool> },
}

fn subscription(fields: Map<String, Value>) -> Result<Subscription, String> {
    let faults = |faults: FieldErrors| {
        Vec::from_iter(faults.iter().map(|(field, fault)| format!("{field}: {fault}"))).join("; ")
    };
    let mut subscription = Subscription::from_fields(fields).map_err(faults)?;
    subscription.check().map_err(|error| error.to_string())?;
    subscription.origin = Origin::SettingsFile;
    Ok(subscription)
}
