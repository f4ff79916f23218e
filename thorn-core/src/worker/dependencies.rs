//! What a worker is handed when it is made: its options, its stores, and a way to start up.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;

use crate::broker::Consumer;
use crate::error::Result;
use crate::event::retry::RetryOptions;
use crate::metrics::Metrics;
use crate::service::{GaugeExport, Health};
use crate::store::{ChangeStore, Notifier, Registry, RegistryKind, Schema, WorkQueue};
use crate::subscription::OwnerLimits;
use crate::subscription::breaker::BreakerOptions;
use crate::subscription::vault::Vault;
use crate::transport::Transports;

/// How a worker paces itself. A field without a comment is the setting of the same name.
pub(crate) struct WorkerOptions {
    /// False if the dispatcher is disabled.
    pub enabled: bool,
    pub lease: Duration,
    pub poll_interval: Duration,
    pub shutdown_timeout: Duration,
    pub retention: Duration,
    pub max_in_flight: usize,
    pub max_in_flight_per_target: usize,
    pub retry_after_max: Duration,
    /// The retry policy of events that have none.
    pub retry: RetryOptions,
    /// The bounds on the timeout and the retry schedule of an owner's subscription.
    pub owner_limits: OwnerLimits,
    /// How each target's circuit breaker reacts.
    pub breaker: BreakerOptions,
}

/// The steps of a worker's start that the engine carries out. They can fail, so they are left until
/// the worker runs.
pub(crate) trait Startup: Send + Sync {
    /// Builds the transports of this process.
    fn transports(&self) -> Result<Transports>;

    /// Stores the handlers, event types and subscriptions that this process declares.
    fn store_declarations(&self) -> BoxFuture<'_, Result<()>>;
}

/// What a worker needs from the rest of its process.
pub(crate) struct WorkerDependencies {
    pub options: WorkerOptions,
    pub startup: Arc<dyn Startup>,
    pub schema: Arc<dyn Schema>,
    pub changes: Arc<dyn ChangeStore>,
    pub work_queue: Arc<dyn WorkQueue>,
    pub registry: Arc<dyn Registry>,
    pub notifier: Notifier,
    pub vault: Arc<Vault>,
    pub metrics: Arc<Metrics>,
    pub health: Arc<Health>,
    pub gauges: GaugeExport,
    /// The names of the deferred handlers that this process has.
    pub handler_names: Vec<String>,
    /// `None` if there is no broker.
    pub consumer: Option<Consumer>,
}

impl WorkerDependencies {
    /// Checks the tables and stores the declarations. No other call is made before this succeeds.
    pub(super) async fn start_up(&self) -> Result<()> {
        self.schema.check().await?;
        self.startup.store_declarations().await?;
        for fault in self.schema.capture_faults().await? {
            tracing::error!(fault, "trigger capture needs attention");
        }
        Ok(())
    }

    /// Notes in the registry that a worker with this process's handlers is running.
    pub(super) async fn heartbeat(&self) -> Result<()> {
        if self.handler_names.is_empty() {
            return Ok(());
        }
        let entries = self.handler_names.iter().map(|name| (name.clone(), String::new()));
        self.registry.register(RegistryKind::Handler, entries.collect()).await
    }
}
