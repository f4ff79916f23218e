//! A worker's end of the broker: messages go into its own outbox, and on from there like any event.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use tokio::sync::watch;
use uuid::Uuid;

use super::{PATIENCE, Queue, backoff, message};
use crate::clock::micros;
use crate::engine::Engine;
use crate::error::{Error, Result};
use crate::store::RegistryKind;

/// Where a [`Queue`] puts the messages that it consumes.
pub struct Inbox {
    engine: Arc<Engine>,
    id: String,
    /// Calls of `store` that have begun, and that have ended.
    begun: AtomicU64,
    ended: AtomicU64,
}

impl Inbox {
    /// Stores the events in one transaction, leaving out those that are stored already.
    ///
    /// Returns the indexes of the messages that cannot be read, which belong in a dead-letter queue.
    pub async fn store(&self, bodies: &[impl AsRef<[u8]> + Sync]) -> Result<Vec<usize>> {
        let (mut events, mut unreadable) = (Vec::new(), Vec::new());
        for (index, body) in bodies.iter().enumerate() {
            match message::read(body.as_ref()) {
                Ok(event) => events.push(Ok(event)),
                Err(error) => {
                    tracing::error!(error, "a message from the broker cannot be read");
                    unreadable.push(index);
                }
            }
        }
        self.begun.fetch_add(1, SeqCst);
        let _ending = Ending(&self.ended);
        self.engine
            .metrics
            .consumed
            .add(self.engine.stores.outbox.append(Box::new(events.into_iter())).await?);
        self.engine.metrics.consuming(true);
        self.engine.metrics.dead_letters.add(unreadable.len() as u64);
        self.engine.wake();
        Ok(unreadable)
    }

    /// Whether this worker should consume partition `index`, so that the live workers share them
    /// evenly.
    ///
    /// Ask about every second: the call also tells the other workers that this one lives.
    pub async fn share(&self) -> Result<impl Fn(usize) -> bool + Send + use<>> {
        self.engine.metrics.consuming(true);
        let stores = &self.engine.stores;
        stores
            .registry
            .register(RegistryKind::Consumer, vec![(self.id.clone(), String::new())])
            .await?;
        let limit = micros(
            self.engine.settings.lease.clamp(Duration::from_secs(3), Duration::from_secs(10)),
        );
        let mut live = Vec::new();
        for peer in stores.registry.registered(RegistryKind::Consumer, None).await? {
            if peer.age < limit || peer.name == self.id {
                live.push(peer.name);
            } else {
                stores.registry.unregister(RegistryKind::Consumer, peer.name).await?;
            }
        }
        let (rank, count) =
            (live.iter().filter(|name| **name < self.id).count(), live.len().max(1));
        Ok(move |index| index % count == rank)
    }

    /// Completes when the broker has had nothing for a while.
    async fn drained(&self, queue: &dyn Queue) -> Result<()> {
        loop {
            let ended = self.ended.load(SeqCst);
            tokio::time::sleep(Duration::from_millis(500)).await;
            if queue.depth().await.map_err(Error::Broker)?.waiting == 0
                && self.begun.load(SeqCst) == ended
            {
                return Ok(());
            }
        }
    }
}

struct Ending<'a>(&'a AtomicU64);

impl Drop for Ending<'_> {
    fn drop(&mut self) {
        self.0.fetch_add(1, SeqCst);
    }
}

impl Drop for Inbox {
    fn drop(&mut self) {
        // The store carries a call out whether or not anyone waits for it.
        drop(
            self.engine
                .stores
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

/// Consumes once `ready` is true: for ever, or with `until_idle` until the broker is empty.
pub(crate) async fn feed(
    engine: Arc<Engine>,
    queue: Arc<dyn Queue>,
    mut ready: watch::Receiver<bool>,
    until_idle: bool,
) -> Result<()> {
    let _ = ready.wait_for(|ready| *ready).await;
    let inbox = Inbox {
        engine,
        id: Uuid::now_v7().to_string(),
        begun: AtomicU64::new(0),
        ended: AtomicU64::new(0),
    };
    let mut failures = 0;
    loop {
        let began = tokio::time::Instant::now();
        let error = tokio::select! {
            ended = queue.consume(&inbox) => {
                Error::Broker(ended.err().unwrap_or_else(|| "it stopped delivering".into()))
            }
            drained = inbox.drained(&*queue), if until_idle => match drained {
                Ok(()) => return Ok(()),
                Err(error) => error,
            },
        };
        inbox.engine.metrics.broker_errors.add(1);
        inbox.engine.metrics.consuming(false);
        failures = if began.elapsed() > Duration::from_secs(60) { 1 } else { failures + 1 };
        if until_idle && failures > PATIENCE {
            return Err(error);
        }
        tracing::warn!(error = error.to_string(), "the worker will consume again");
        tokio::time::sleep(backoff(failures)).await;
    }
}
