//! Wires up the worker, the relay and the transports, each with only what it needs.

use std::sync::Arc;

use futures_util::future::BoxFuture;

use super::Engine;
use crate::broker::{Consumer, InboxDependencies, Relay, RelayDependencies};
use crate::error::Result;
use crate::service::GaugeExport;
use crate::subscription::{EMAIL, WEBHOOK};
use crate::transport::{Transport, Transports, Webhooks};
use crate::worker::{Startup, Worker, WorkerDependencies};

impl Engine {
    /// A worker that delivers this engine's events, and runs its handlers.
    pub fn worker(self: &Arc<Self>) -> Worker {
        Worker::new(WorkerDependencies {
            options: self.settings.worker_options(),
            startup: self.clone(),
            schema: self.stores.schema.clone(),
            changes: self.stores.changes.clone(),
            work_queue: self.stores.work_queue.clone(),
            registry: self.stores.registry.clone(),
            notifier: self.notifier.clone(),
            vault: self.vault.clone(),
            metrics: self.metrics.clone(),
            health: self.health.clone(),
            handler_names: self.handlers.names().map(str::to_owned).collect(),
            consumer: self.consumer(),
            gauges: self.gauges(),
        })
    }

    /// A relay that moves this engine's events to its broker.
    pub fn relay(self: &Arc<Self>) -> Relay {
        Relay::new(RelayDependencies {
            options: self.settings.relay_options(),
            broker: self.broker.clone(),
            gauges: self.gauges(),
            schema: self.stores.schema.clone(),
            changes: self.stores.changes.clone(),
            store: self.stores.relay.clone(),
            registry: self.stores.registry.clone(),
            notifier: self.notifier.clone(),
            metrics: self.metrics.clone(),
            health: self.health.clone(),
        })
    }

    #[cfg(feature = "metrics")]
    fn gauges(self: &Arc<Self>) -> GaugeExport {
        let engine = self.clone();
        Box::new(move || Box::pin(engine.clone().export_gauges()))
    }

    #[cfg(not(feature = "metrics"))]
    fn gauges(&self) -> GaugeExport {
        Box::new(|| Box::pin(std::future::pending()))
    }

    fn consumer(&self) -> Option<Consumer> {
        Some(Consumer {
            broker: self.broker.clone()?,
            inbox: InboxDependencies {
                outbox: self.stores.outbox.clone(),
                registry: self.stores.registry.clone(),
                notifier: self.notifier.clone(),
                metrics: self.metrics.clone(),
                health: self.health.clone(),
                lease: self.settings.lease,
            },
        })
    }

    /// The webhook transport, which is built on first use.
    pub(super) fn webhooks(&self) -> Result<Arc<Webhooks>> {
        if let Some(built) = self.webhooks.get() {
            return Ok(built.clone());
        }
        let options = self.settings.webhook_options();
        let built = Webhooks::new(options, self.guard.clone(), self.codecs.clone())?;
        Ok(self.webhooks.get_or_init(|| Arc::new(built)).clone())
    }
}

impl Startup for Engine {
    fn transports(&self) -> Result<Transports> {
        let built_in: [(String, Arc<dyn Transport>); 2] =
            [(WEBHOOK.into(), self.webhooks()?), (EMAIL.into(), self.mailer.clone())];
        Ok(built_in.into_iter().chain(self.handlers.transports()).collect())
    }

    fn store_declarations(&self) -> BoxFuture<'_, Result<()>> {
        Box::pin(Engine::store_declarations(self))
    }
}
