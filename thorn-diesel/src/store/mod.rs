//! Thorn's own tables: the one implementation of the store's traits, for every database.
//!
//! Each file has its statements at the top, and the code that runs them below.
//!
//! Two locks keep workers apart, and are always taken in this order:
//! 1. The row of `thorn_meta`, by whoever fans out, pins or changes a subscription ([`MetaLock`]).
//! 2. The rows of `thorn_targets`, in order of id, by whoever changes their pending deliveries.

mod attempts;
mod batches;
mod breakers;
mod cancel;
pub(crate) mod changes;
mod claim;
mod clients;
mod connection;
mod conversion;
mod database;
mod deadline;
mod delivery_search;
mod dialect;
mod due;
mod erase;
mod event_types;
mod events;
mod fan_out;
mod handover;
mod id_sequences;
mod inbox;
mod log;
mod log_search;
mod maintenance;
mod meta;
mod migrate;
mod missed;
mod notify;
mod old_snapshot;
mod outbox;
mod parts;
mod pin_backlog;
mod pins;
mod pool;
mod pooled_connection;
mod purge;
mod record;
pub(crate) mod registry;
mod relay;
mod repeats;
mod replay;
mod requeue;
mod responsiveness;
mod revisions;
mod save_subscription;
mod sequence;
mod series;
mod states;
mod statistics;
mod subscriptions;
mod successors;
mod survey;
mod targets;
mod tenant_events;
mod threads;
mod tokens;
mod versions;

pub use self::changes::{ParkedChange, SavedAction, SavedChange};
pub(crate) use self::clients::{ChangeProcessor, SqlStore};
pub(crate) use self::connection::StoreConnection;
pub(crate) use self::conversion::Conversion;
pub(crate) use self::database::{Database, Opened, Opening};
pub use self::dialect::{Access, FormatStep, Migrations, Repeats, StoreDialect};
pub(crate) use self::events::append;
use self::meta::MetaLock;
pub use self::migrate::Migration;
pub(crate) use self::migrate::{check as check_format, explain_missing_tables};
pub use self::old_snapshot::OldSnapshot;
#[cfg(all(test, feature = "sqlite"))]
pub(crate) use self::{
    pool::{MAX_ABANDONED_THREADS, Pool},
    pooled_connection::{Checkout, Connector},
};

/// The statements of each file, for the snapshot test.
#[cfg(test)]
pub(crate) static STATEMENTS_BY_FILE: &[(&str, &[&crate::sql::NamedStatement])] = &[
    ("attempts", attempts::STATEMENTS),
    ("breakers", breakers::STATEMENTS),
    ("cancel", cancel::STATEMENTS),
    ("changes", changes::STATEMENTS),
    ("claim", claim::STATEMENTS),
    ("connection", connection::STATEMENTS),
    ("conversion", conversion::STATEMENTS),
    ("delivery_search", delivery_search::STATEMENTS),
    ("due", due::STATEMENTS),
    ("erase", erase::STATEMENTS),
    ("event_types", event_types::STATEMENTS),
    ("events", events::STATEMENTS),
    ("fan_out", fan_out::STATEMENTS),
    ("handover", handover::STATEMENTS),
    ("id_sequences", id_sequences::STATEMENTS),
    ("log", log::STATEMENTS),
    ("log_search", log_search::STATEMENTS),
    ("maintenance", maintenance::STATEMENTS),
    ("meta", meta::STATEMENTS),
    ("migrate", migrate::STATEMENTS),
    ("missed", missed::STATEMENTS),
    ("old_snapshot", old_snapshot::STATEMENTS),
    ("outbox", outbox::STATEMENTS),
    ("pin_backlog", pin_backlog::STATEMENTS),
    ("pins", pins::STATEMENTS),
    ("purge", purge::STATEMENTS),
    ("record", record::STATEMENTS),
    ("registry", registry::STATEMENTS),
    ("relay", relay::STATEMENTS),
    ("repeats", repeats::STATEMENTS),
    ("requeue", requeue::STATEMENTS),
    ("responsiveness", responsiveness::STATEMENTS),
    ("revisions", revisions::STATEMENTS),
    ("save_subscription", save_subscription::STATEMENTS),
    ("sequence", sequence::STATEMENTS),
    ("series", series::STATEMENTS),
    ("statistics", statistics::STATEMENTS),
    ("subscriptions", subscriptions::STATEMENTS),
    ("successors", successors::STATEMENTS),
    ("survey", survey::STATEMENTS),
    ("targets", targets::STATEMENTS),
    ("tenant_events", tenant_events::STATEMENTS),
    ("tokens", tokens::STATEMENTS),
    ("versions", versions::STATEMENTS),
];
