//! The registry: small named facts that processes leave for each other.
#![allow(missing_docs)]

use super::StoreFuture;
use crate::clock::Micros;

/// Reads and writes the registry.
pub trait Registry: Send + Sync {
    /// Adds or renews entries, each a name and its detail.
    fn register(&self, kind: RegistryKind, entries: Vec<(String, String)>) -> StoreFuture<()>;

    /// The entries of one kind in the order of their names, or only the one called `name`.
    fn registered(
        &self,
        kind: RegistryKind,
        name: Option<String>,
    ) -> StoreFuture<Vec<RegistryEntry>>;

    /// Deletes an entry, and says whether there was one.
    fn unregister(&self, kind: RegistryKind, name: String) -> StoreFuture<bool>;
}

/// What an entry of the registry is about.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RegistryKind {
    /// An event that an application declares.
    EventType,
    /// A handler that a worker has. It is renewed while that worker runs.
    Handler,
    /// A table that is captured by triggers.
    Trigger,
    /// The columns and events of the model for which that table is captured.
    TriggerModel,
    /// A worker that consumes from a broker.
    Consumer,
    /// The relay that holds the lease on the outbox.
    Relay,
    /// The digest of a bearer token.
    Token,
}

impl RegistryKind {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::EventType => "event_type",
            Self::Handler => "handler",
            Self::Trigger => "trigger",
            Self::TriggerModel => "trigger_model",
            Self::Consumer => "consumer",
            Self::Relay => "relay",
            Self::Token => "token",
        }
    }
}

#[derive(Clone, Debug)]
pub struct RegistryEntry {
    pub name: String,
    pub detail: String,
    /// How long ago it was last written.
    pub age: Micros,
}
