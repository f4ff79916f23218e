//! The outbox: committed events that have not been fanned out or relayed yet.
#![allow(missing_docs)]

use std::sync::Arc;

use uuid::Uuid;

use super::StoreFuture;
use crate::clock::Micros;
use crate::error::Result;
use crate::event::{EventId, NewEvent, StoredEvent};

/// Where the store passes on the notifications of other processes.
pub trait WakeupSender: Send + Sync {
    fn wake(&self);

    /// Whether the worker or relay has gone, so that the store can stop listening. It is asked every
    /// few seconds.
    fn is_closed(&self) -> bool;
}

/// The outbox, for events that are sent outside a user's transaction.
pub trait OutboxStore: Send + Sync {
    /// Adds events, all or none.
    fn append(&self, events: Vec<NewEvent>) -> StoreFuture<()>;

    /// Adds events, all or none, and counts them. They may come slowly, as from a file, so the call
    /// has no deadline.
    fn import(&self, events: Box<dyn Iterator<Item = Result<NewEvent>> + Send>)
    -> StoreFuture<u64>;

    /// Adds events from a broker, in order. It returns the indexes of those whose text the database
    /// cannot hold, each with the reason. After an error, the first ones may have been added.
    fn receive(&self, events: Vec<NewEvent>) -> StoreFuture<Vec<(usize, String)>>;

    /// Tells workers in other processes that there is work, if the database has a way to.
    fn notify(&self);

    /// Listens for the notifications of other processes, if the database has a way to.
    fn listen(&self, sender: Arc<dyn WakeupSender>);
}

/// The changes that triggers have saved, on their way into the outbox.
pub trait ChangeStore: Send + Sync {
    /// Whether this process has any model whose changes it could convert.
    fn is_capturing(&self) -> bool;

    /// Replaces the oldest changes by their events, and says whether there were any. Unlike other
    /// calls it stops if its future is dropped.
    fn convert_oldest(&self) -> StoreFuture<bool>;
}

/// The outbox, for a relay that moves its events to a broker.
pub trait RelayStore: Send + Sync {
    /// The oldest events of the tenants that follow `last_tenant`, or `None` if another relay has
    /// asked for events within `lease`.
    fn next_batch(
        &self,
        relay: Uuid,
        lease: Micros,
        last_tenant: Option<String>,
    ) -> StoreFuture<Option<RelayBatch>>;

    /// Deletes events that the broker has confirmed, each given by its row's id and its UUID.
    fn delete_relayed(&self, events: Vec<(EventId, Uuid)>) -> StoreFuture<()>;

    /// Purges a batch of old idempotency keys, and says whether there may be more.
    fn purge_keys(&self, retention: Micros) -> StoreFuture<bool>;
}

#[derive(Default)]
pub struct RelayBatch {
    /// Those of one tenant are in order.
    pub events: Vec<StoredEvent>,
    /// The tenant after which the next batch starts, unless all have had their turn.
    pub last_tenant: Option<String>,
}
