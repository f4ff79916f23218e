//! What the pipeline needs of a database: one trait for each client of Thorn's tables.
//!
//! A call is atomic unless it says that it works in batches.

mod catalog;
pub(crate) mod delivery;
mod erasure;
mod log;
mod notifier;
mod outbox;
mod queue;
mod registry;
mod replay;
mod subscriptions;
mod tokens;

use std::sync::Arc;

use futures_util::future::BoxFuture;

pub use self::catalog::*;
pub use self::erasure::*;
pub use self::log::*;
pub(crate) use self::notifier::{Notifier, Wakeups};
pub use self::outbox::*;
pub use self::queue::*;
pub use self::registry::*;
pub use self::replay::*;
pub use self::subscriptions::*;
pub use self::tokens::*;
use crate::error::Result;

/// A call in progress. It needs no runtime, and it runs to its end even if the future is dropped.
pub type StoreFuture<T> = BoxFuture<'static, Result<T>>;

/// Thorn's tables in one database, as each of their clients sees them.
#[derive(Clone)]
#[allow(missing_docs)]
pub struct Stores {
    pub schema: Arc<dyn Schema>,
    pub outbox: Arc<dyn OutboxStore>,
    pub changes: Arc<dyn ChangeStore>,
    pub relay: Arc<dyn RelayStore>,
    pub work_queue: Arc<dyn WorkQueue>,
    pub subscriptions: Arc<dyn SubscriptionStore>,
    pub log: Arc<dyn DeliveryLog>,
    pub catalog: Arc<dyn CatalogStore>,
    pub registry: Arc<dyn Registry>,
    pub tokens: Arc<dyn ExpiringTokens>,
}

/// The tables and triggers themselves.
pub trait Schema: Send + Sync {
    /// Creates or upgrades the tables.
    fn migrate(&self) -> StoreFuture<()>;

    /// Fails unless the tables are in this release's storage format.
    fn check(&self) -> StoreFuture<()>;

    /// Who holds a snapshot that is old enough to slow the workers down, and how to end it.
    fn old_snapshot(&self) -> StoreFuture<Option<String>>;

    /// The sequences of ids that are behind their tables, each with its fix.
    fn sequence_faults(&self) -> StoreFuture<Vec<String>>;

    /// Ends the store's transactions, of any process, that have long outlived their deadline.
    fn end_overdue_transactions(&self) -> StoreFuture<()>;

    /// What is wrong with trigger capture, each fault with its fix.
    fn capture_faults(&self) -> StoreFuture<Vec<String>>;
}
