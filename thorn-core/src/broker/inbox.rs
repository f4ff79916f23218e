//! A worker's end of the broker: messages go into its own outbox, and on from there like any event.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use uuid::Uuid;

use super::consumer_health::ConsumerHealth;
use super::{Queue, message};
use crate::clock::micros;
use crate::error::{Error, Result};
use crate::metrics::Metrics;
use crate::service::Health;
use crate::store::{Notifier, OutboxStore, Registry, RegistryKind};

/// What an inbox needs from the rest of its process.
#[derive(Clone)]
pub(crate) struct InboxDependencies {
    pub outbox: Arc<dyn OutboxStore>,
    pub registry: Arc<dyn Registry>,
    pub notifier: Notifier,
    pub metrics: Arc<Metrics>,
    pub health: Arc<Health>,
    /// The `lease` setting, which decides how soon a silent worker's partitions go to the others.
    pub lease: Duration,
}

/// Where a [`Queue`] puts the messages that it consumes.
pub struct Inbox {
    dependencies: InboxDependencies,
    pub(super) health: ConsumerHealth,
    /// The name of this worker in the registry of consumers.
    id: String,
    /// Calls of `store` that have begun, and that have ended.
    begun: AtomicU64,
    ended: AtomicU64,
}

impl Inbox {
    pub(super) fn new(dependencies: InboxDependencies) -> Self {
        Self {
            health: ConsumerHealth::new(&dependencies.health),
            dependencies,
            id: Uuid::now_v7().to_string(),
            begun: AtomicU64::new(0),
            ended: AtomicU64::new(0),
        }
    }

    /// Stores the events of these message bodies in order, leaving out those that are stored
    /// already.
    ///
    /// Returns the indexes of the messages that cannot be read, or whose text the database cannot
    /// hold. They belong in a dead-letter queue.
    ///
    /// # Errors
    ///
    /// [`ThornError::Store`](crate::Error::Store) if the database fails, and
    /// [`ThornError::Schema`](crate::Error::Schema) if Thorn's tables are missing. Acknowledge none
    /// of the messages then.
    pub async fn store(&self, bodies: &[impl AsRef<[u8]> + Sync]) -> Result<Vec<usize>> {
        let InboxDependencies { outbox, notifier, metrics, .. } = &self.dependencies;
        let mut events = Vec::new();
        let mut readable = Vec::new();
        let mut unreadable = Vec::new();
        for (index, body) in bodies.iter().enumerate() {
            match message::read(body.as_ref()) {
                Ok(event) => {
                    events.push(event);
                    readable.push(index);
                }
                Err(error) => {
                    tracing::error!(error, "a message from the broker cannot be read");
                    unreadable.push(index);
                }
            }
        }
        self.begun.fetch_add(1, SeqCst);
        self.health.note_storing();
        let _count_on_drop = CountOnDrop(&self.ended);
        for (index, error) in outbox.receive(events).await? {
            tracing::error!(error, "a message from the broker cannot be stored");
            unreadable.push(readable[index]);
        }
        unreadable.sort_unstable();
        metrics.consumed.add((bodies.len() - unreadable.len()) as u64);
        self.health.note_working();
        metrics.dead_letters.add(unreadable.len() as u64);
        notifier.wake();
        Ok(unreadable)
    }

    /// Returns a test of whether this worker should consume the partition with a given index.
    ///
    /// The live workers then share the partitions evenly. Ask about every second: the call also
    /// tells the other workers that this one lives.
    ///
    /// # Errors
    ///
    /// [`ThornError::Store`](crate::Error::Store) if the database fails, and
    /// [`ThornError::Schema`](crate::Error::Schema) if Thorn's tables are missing.
    pub async fn share(&self) -> Result<impl Fn(usize) -> bool + Send + use<>> {
        let InboxDependencies { registry, lease, .. } = &self.dependencies;
        self.health.note_share();
        registry.register(RegistryKind::Consumer, vec![(self.id.clone(), String::new())]).await?;
        let max_age = micros((*lease).clamp(Duration::from_secs(3), Duration::from_secs(10)));
        let mut live = Vec::new();
        for peer in registry.registered(RegistryKind::Consumer, None).await? {
            if peer.age < max_age || peer.name == self.id {
                live.push(peer.name);
            } else {
                registry.unregister(RegistryKind::Consumer, peer.name).await?;
            }
        }
        let rank = live.iter().filter(|name| **name < self.id).count();
        let count = live.len().max(1);
        Ok(move |index| index % count == rank)
    }

    /// Completes when the broker is empty, and no call of `store` ran in the last half second.
    pub(super) async fn drained(&self, broker: &dyn Queue) -> Result<()> {
        loop {
            let ended = self.ended.load(SeqCst);
            tokio::time::sleep(Duration::from_millis(500)).await;
            if broker.depth().await.map_err(Error::Broker)?.waiting == 0
                && self.begun.load(SeqCst) == ended
            {
                return Ok(());
            }
        }
    }
}

/// Adds one to a counter when it is dropped, so that a call that fails or is cancelled counts too.
struct CountOnDrop<'a>(&'a AtomicU64);

impl Drop for CountOnDrop<'_> {
    fn drop(&mut self) {
        self.0.fetch_add(1, SeqCst);
    }
}

impl Drop for Inbox {
    fn drop(&mut self) {
        // This lets the other workers take over its partitions at once. The store carries the call
        // out even though the future is dropped.
        drop(
            self.dependencies
                .registry
                .unregister(RegistryKind::Consumer, std::mem::take(&mut self.id)),
        );
    }
}

impl std::fmt::Debug for Inbox {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Inbox").field("id", &self.id).finish_non_exhaustive()
    }
}
