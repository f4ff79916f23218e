//! The registry, and the figures that a store can give.
#![allow(missing_docs)]

use serde::Serialize;

use crate::clock::Micros;

/// What an entry of the registry is about.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RegistryKind {
    /// An event that an application declares.
    EventType,
    /// A handler that a worker has. It is renewed while that worker runs.
    Handler,
    /// A table that is captured by triggers.
    Trigger,
    /// A worker that consumes from a broker.
    Consumer,
    /// The relay whose turn it is.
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

/// Whose deliveries to count. What is not set does not narrow it.
#[derive(Clone, Debug, Default)]
pub struct StatisticsScope {
    pub tenant: Option<String>,
    pub owner: Option<String>,
}

/// Unfinished work. Only the first two are narrowed to an audience.
#[derive(Clone, Copy, Debug, Default)]
pub struct Backlog {
    pub deliveries: i64,
    /// For how long the first delivery that could be claimed has been due.
    pub oldest_due: Option<Micros>,
    /// Events that are not yet fanned out or relayed, and the age of the first.
    pub events: i64,
    pub oldest_event: Option<Micros>,
    /// Changes that triggers have saved, those of them that are parked, and the age of the first other.
    pub changes: i64,
    pub parked: i64,
    pub oldest_change: Option<Micros>,
}

/// What ended in one span of time.
#[derive(Clone, Copy, Debug, Default, Serialize)]
pub struct Period {
    pub start: Micros,
    pub delivered: i64,
    pub failed: i64,
}
