//! The interface between the pipeline and a database. Every call works on a batch.

mod queue;
mod records;
mod subscriptions;

use std::sync::{Arc, Mutex};

use futures_util::future::BoxFuture;
use uuid::Uuid;

pub use self::queue::*;
pub use self::records::*;
pub use self::subscriptions::*;
use crate::breaker::BreakerOptions;
use crate::clock::Micros;
use crate::delivery::{Attempt, Delivery, DeliveryQuery};
use crate::error::Result;
use crate::event::NewEvent;
use crate::router::Router;
use crate::subscription::SubscriptionQuery;

/// A call in progress. It needs no runtime, and dropping it does not cut a transaction short.
pub type StoreFuture<T> = BoxFuture<'static, Result<T>>;

/// Called now and then with whether there is new work. It returns false once its worker is gone.
pub type OnNotification = Box<dyn Fn(bool) -> bool + Send>;

/// Thorn's tables in one database. Each call is atomic.
pub trait Store: Send + Sync + 'static {
    /// Creates or upgrades the tables.
    fn migrate(&self) -> StoreFuture<()>;

    /// Fails unless the tables are in this release's format.
    fn check(&self) -> StoreFuture<()>;

    /// Adds events to the outbox, all or none, and counts them.
    fn append(&self, events: Box<dyn Iterator<Item = Result<NewEvent>> + Send>)
    -> StoreFuture<u64>;

    /// Tells workers in other processes that there is work, if the database has a way to.
    fn announce(&self);

    /// Calls `wake` when another process announces work, if the database has a way to.
    fn watch(&self, wake: OnNotification);

    /// Turns the oldest committed events into deliveries. One worker does this at a time.
    fn fan_out(
        &self,
        router: Arc<Mutex<Router>>,
        request: FanOutRequest,
    ) -> StoreFuture<FanOutResult>;

    /// Leases due deliveries.
    fn claim(&self, request: ClaimRequest) -> StoreFuture<ClaimResult>;

    /// Extends the leases that are still held.
    fn renew(&self, leases: Vec<Lease>, length: Micros) -> StoreFuture<()>;

    /// Stores the outcomes whose lease is still held, and counts the events that this sent.
    fn record(&self, outcomes: Arc<Vec<Outcome>>, rules: BreakerOptions) -> StoreFuture<usize>;

    /// Does one small batch of clean-up, and says where to go on.
    fn maintenance(
        &self,
        retention: Micros,
        from: MaintenanceCursor,
    ) -> StoreFuture<MaintenanceCursor>;

    /// Stores what `change` makes of the subscriptions that `lookup` finds, while no one else can.
    fn save_subscription(
        &self,
        lookup: SubscriptionLookup,
        change: SubscriptionEdit,
    ) -> StoreFuture<SubscriptionRow>;

    /// The subscriptions that match, oldest first.
    fn subscriptions(&self, query: SubscriptionQuery) -> StoreFuture<Vec<SubscriptionRow>>;

    /// The subscriptions of the stored handlers.
    fn handlers(&self) -> StoreFuture<Vec<SubscriptionRow>>;

    /// The deliveries that match, newest first.
    fn deliveries(&self, query: DeliveryQuery) -> StoreFuture<Vec<Delivery>>;

    /// A delivery's attempts, oldest first.
    fn attempts(&self, delivery: Uuid) -> StoreFuture<Vec<Attempt>>;

    /// Makes finished deliveries pending again, and counts them.
    fn replay(&self, which: ReplayRequest) -> StoreFuture<u64>;

    /// One event.
    fn event(&self, id: Uuid) -> StoreFuture<Option<StoredEvent>>;

    /// The oldest events of the outbox, unless another relay has asked within `lease`.
    fn outbox(&self, relay: Uuid, lease: Micros) -> StoreFuture<Option<Vec<StoredEvent>>>;

    /// Deletes events that a broker has taken, each given by its number and its id.
    fn forget(&self, events: Vec<(i64, Uuid)>) -> StoreFuture<()>;

    /// Adds or renews entries of the registry, each a name and its detail.
    fn register(&self, kind: RegistryKind, entries: Vec<(String, String)>) -> StoreFuture<()>;

    /// The entries of one kind, by name, or the one with a given name.
    fn registered(
        &self,
        kind: RegistryKind,
        name: Option<String>,
    ) -> StoreFuture<Vec<RegistryEntry>>;

    /// Deletes an entry, and says whether there was one.
    fn unregister(&self, kind: RegistryKind, name: String) -> StoreFuture<bool>;

    /// Counts what is unfinished.
    fn backlog(&self, audience: StatisticsScope) -> StoreFuture<Backlog>;

    /// What ended in each of the last `count` periods of length `step`, oldest first.
    fn timeline(
        &self,
        audience: StatisticsScope,
        step: Micros,
        count: i64,
    ) -> StoreFuture<Vec<Period>>;

    /// What is wrong with trigger capture, each fault with its fix.
    fn capture_faults(&self) -> StoreFuture<Vec<String>>;
}

/// 128 bits that stand for `parts`, where a column could not index the parts themselves.
pub fn digest(parts: &[&str]) -> [u8; 16] {
    let mut hash = ring::digest::Context::new(&ring::digest::SHA256);
    for part in parts {
        hash.update(&(part.len() as u64).to_be_bytes());
        hash.update(part.as_bytes());
    }
    let mut bits = [0; 16];
    bits.copy_from_slice(&hash.finish().as_ref()[..16]);
    bits
}
