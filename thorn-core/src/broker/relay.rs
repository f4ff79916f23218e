//! Moves committed events from an outbox to a broker.

use std::collections::HashMap;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use uuid::Uuid;

use super::{Queue, QueueMessage};
use crate::clock::micros;
use crate::error::{Error, Result};
use crate::metrics::Metrics;
use crate::service::{
    GaugeExport, Health, RunMode, Service, WorkSignal, backoff, capture, end_overdue_transactions,
};
use crate::store::{
    ChangeStore, Notifier, Registry, RegistryKind, RelayBatch, RelayStore, Schema, WakeReason,
};

/// One batch takes no more than this many events of a series, since each needs a round trip and the
/// next tenant's turn waits for them all.
const MAX_ROUNDS: usize = 64;

const PURGE_INTERVAL: Duration = Duration::from_secs(10);

/// The settings of the same names.
pub(crate) struct RelayOptions {
    pub lease: Duration,
    pub retention: Duration,
    pub poll_interval: Duration,
    pub shutdown_timeout: Duration,
}

/// What a relay needs from the rest of its process.
pub(crate) struct RelayDependencies {
    pub options: RelayOptions,
    /// `None` if no broker is set, which is an error once the relay runs.
    pub broker: Option<Arc<dyn Queue>>,
    pub schema: Arc<dyn Schema>,
    pub changes: Arc<dyn ChangeStore>,
    pub store: Arc<dyn RelayStore>,
    pub registry: Arc<dyn Registry>,
    pub notifier: Notifier,
    pub metrics: Arc<Metrics>,
    pub health: Arc<Health>,
    pub gauges: GaugeExport,
}

/// What came of one look at the outbox.
#[derive(Clone, Copy, PartialEq)]
enum Batch {
    Relayed,
    Empty,
    /// Another relay holds the lease, so this one did not get to see the outbox.
    Standby,
}

/// Moves committed events from this database to a message broker, in order within each series.
///
/// Get one from `thorn.relay()`. Workers that have a database of their own then deliver the events.
/// Several relays can run on one database. One works, and another takes over when that one stops or
/// stays silent for the `lease` setting.
#[must_use = "a relay does nothing until it is run"]
pub struct Relay {
    dependencies: RelayDependencies,
    id: Uuid,
    mode: RunMode,
}

impl Relay {
    pub(crate) fn new(dependencies: RelayDependencies) -> Self {
        Self { dependencies, id: Uuid::now_v7(), mode: RunMode::UntilStopped }
    }

    /// Stops when no event is left to move.
    ///
    /// It also stops, with an error, if the broker or the database keeps failing.
    pub fn until_idle(mut self) -> Self {
        self.mode = RunMode::UntilIdle;
        self
    }

    /// Runs for ever, or until it is idle if that was asked for.
    ///
    /// # Errors
    ///
    /// The same as for [`run_until`](Self::run_until).
    ///
    /// # Panics
    ///
    /// Outside a tokio runtime that has time enabled.
    pub async fn run(self) -> Result<()> {
        self.run_until(std::future::pending()).await
    }

    /// Runs until `stop` completes. A broker or database that fails is logged and tried again.
    ///
    /// # Errors
    ///
    /// These are variants of [`ThornError`](crate::Error):
    ///
    /// - `Setting` if no broker is set.
    /// - `Schema` if Thorn's tables are missing, out of date or of a newer release.
    /// - `Conflict` if a worker consumes from the broker into this same database.
    /// - With [`until_idle`](Self::until_idle), `Broker` or `Store` if the broker or the database
    ///   keeps failing.
    ///
    /// # Panics
    ///
    /// Outside a tokio runtime that has time enabled.
    pub async fn run_until(self, stop: impl Future<Output = ()>) -> Result<()> {
        let unset = || {
            Error::setting(
                "THORN_BROKER_URL",
                "a relay needs a broker; set it, as in amqp://localhost",
            )
        };
        let broker = self.dependencies.broker.clone().ok_or_else(unset)?;
        let RelayDependencies { changes, notifier, health, .. } = &self.dependencies;
        let capturing = WorkSignal::default();
        let service = Service::new("capture", health, self.mode);
        // A batch that `stop` interrupts stays in the outbox, and is published again later.
        let result = tokio::select! {
            result = self.run_loop(&*broker, &capturing) => result,
            result = capture(service, capturing.clone(), changes.clone(), notifier.clone()) => result,
            result = self.keep_purging() => result,
            never = end_overdue_transactions(&*self.dependencies.schema) => match never {},
            () = (self.dependencies.gauges)() => Ok(()),
            () = pin!(stop) => Ok(()),
        };
        // Giving the lease up lets another relay take over at once.
        let handover =
            self.dependencies.registry.unregister(RegistryKind::Relay, self.id.to_string());
        let _ = tokio::time::timeout(self.dependencies.options.shutdown_timeout, handover).await;
        result
    }

    async fn run_loop(&self, broker: &dyn Queue, capturing: &WorkSignal) -> Result<()> {
        let RelayDependencies { options, notifier, health, .. } = &self.dependencies;
        let mut wakeups = self.mode.wakeups(notifier);
        let progress = health.watch("relay");
        let mut last_tenant = None;
        let mut failures = 0;
        if self.mode == RunMode::UntilIdle {
            capturing.notify_and_wait().await;
        }
        loop {
            health.note_poll();
            progress.note_waiting();
            capturing.notify(WakeReason::Poll);
            match self.relay_batch(broker, &mut last_tenant).await {
                Ok(Batch::Empty) if self.mode == RunMode::UntilIdle => {
                    return self.purge_keys().await;
                }
                Ok(batch) => {
                    progress.note_progress();
                    failures = 0;
                    if batch != Batch::Relayed {
                        let _ = tokio::time::timeout(options.poll_interval, wakeups.next()).await;
                    }
                }
                Err(error @ (Error::Schema(_) | Error::Conflict(_))) => return Err(error),
                Err(error) if self.mode.gives_up(failures, progress.waited()) => return Err(error),
                Err(error) => {
                    tracing::warn!(error = error.to_string(), "the relay will try again");
                    tokio::time::sleep(backoff(failures)).await;
                    failures += 1;
                }
            }
        }
    }

    /// No worker runs on a relay's database, so this part of maintenance is left to the relay.
    async fn keep_purging(&self) -> Result<()> {
        loop {
            tokio::time::sleep(PURGE_INTERVAL).await;
            self.purge_keys().await?;
        }
    }

    async fn purge_keys(&self) -> Result<()> {
        let RelayDependencies { options, store, health, .. } = &self.dependencies;
        let service = Service::new("maintenance", health, self.mode);
        while service.call(|| store.purge_keys(micros(options.retention))).await? {}
        Ok(())
    }

    /// Publishes the oldest events of the tenants that follow `last_tenant`, and deletes from the
    /// outbox those that the broker confirmed.
    async fn relay_batch(
        &self,
        broker: &dyn Queue,
        last_tenant: &mut Option<String>,
    ) -> Result<Batch> {
        let RelayDependencies { options, store, metrics, .. } = &self.dependencies;
        let batch = store.next_batch(self.id, micros(options.lease), last_tenant.take()).await?;
        let Some(RelayBatch { events, last_tenant: served_last }) = batch else {
            return Ok(Batch::Standby);
        };
        if events.is_empty() {
            return Ok(Batch::Empty);
        }
        *last_tenant = served_last;
        let began = tokio::time::Instant::now();
        let row_ids: HashMap<_, _> = events.iter().map(|event| (event.uuid, event.id)).collect();
        let mut moved = Vec::new();
        let mut result = Ok(());
        for round in rounds(events.into_iter().map(QueueMessage::new)).into_iter().take(MAX_ROUNDS)
        {
            if let Err(error) = broker.publish(&round).await {
                metrics.broker_errors.add(1);
                result = Err(Error::Broker(error));
                break;
            }
            moved.extend(round.iter().map(|message| (row_ids[&message.id], message.id)));
            // Asking for the next batch is what renews the lease, so a slow batch is ended early.
            if began.elapsed() > options.lease / 3 {
                break;
            }
        }
        let count = moved.len();
        if count > 0 {
            store.delete_relayed(moved).await?;
            metrics.relayed.add(count as u64);
        }
        result.map(|()| Batch::Relayed)
    }
}

/// The first message of each series, then the second of each, and so on.
///
/// Each round is confirmed before the next is published. A broker that refuses one message and
/// takes the next, or a second relay that works at the same time, can then repeat the messages of a
/// series but not reorder them.
fn rounds(messages: impl Iterator<Item = QueueMessage>) -> Vec<Vec<QueueMessage>> {
    let mut rounds = Vec::<Vec<_>>::new();
    let mut counts = HashMap::new();
    for message in messages {
        let place = *counts.entry(message.partition).and_modify(|count| *count += 1).or_insert(0);
        rounds.resize_with(rounds.len().max(place + 1), Vec::new);
        rounds[place].push(message);
    }
    rounds
}

impl std::fmt::Debug for Relay {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Relay").field("id", &self.id).finish_non_exhaustive()
    }
}
