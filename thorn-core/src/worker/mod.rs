//! The worker: small services around one scheduler. `ARCHITECTURE.md` shows how they are joined.

mod attempt;
mod claiming;
mod dependencies;
mod fan_out;
mod maintenance;
mod payloads;
mod recording;
mod refused_targets;
mod renewal;
mod report;
mod run;
mod scheduler;
mod sending;
mod survey;

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::watch;
use tokio::task::JoinHandle;

pub(crate) use self::dependencies::{Startup, WorkerDependencies, WorkerOptions};
use self::report::Callbacks;
pub use self::report::Report;
use crate::error::{Error, Result};
use crate::service::RunMode;

/// Delivers committed events. Any number can run on one database, in any number of processes.
///
/// It needs a tokio runtime with time and I/O enabled.
#[must_use = "a worker does nothing until it is run or spawned"]
pub struct Worker {
    dependencies: Arc<WorkerDependencies>,
    callbacks: Callbacks,
    mode: RunMode,
    max_events: Option<u64>,
    ttl: Option<Duration>,
}

impl Worker {
    pub(crate) fn new(dependencies: WorkerDependencies) -> Self {
        Self {
            dependencies: Arc::new(dependencies),
            callbacks: Callbacks::default(),
            mode: RunMode::UntilStopped,
            max_events: None,
            ttl: None,
        }
    }

    /// Calls `callback` after each attempt that succeeds.
    pub fn on_success(mut self, callback: impl Fn(&Report) + Send + Sync + 'static) -> Self {
        self.callbacks.success = Some(Box::new(callback));
        self
    }

    /// Calls `callback` after each attempt that fails, except those that `on_timeout` takes.
    pub fn on_failure(mut self, callback: impl Fn(&Report) + Send + Sync + 'static) -> Self {
        self.callbacks.failure = Some(Box::new(callback));
        self
    }

    /// Calls `callback` after each attempt that times out.
    pub fn on_timeout(mut self, callback: impl Fn(&Report) + Send + Sync + 'static) -> Self {
        self.callbacks.timeout = Some(Box::new(callback));
        self
    }

    /// Stops after this many attempts.
    pub fn max_events(mut self, attempts: u64) -> Self {
        self.max_events = Some(attempts);
        self
    }

    /// Stops after this long, as on a shutdown.
    pub fn ttl(mut self, ttl: Duration) -> Self {
        self.ttl = Some(ttl);
        self
    }

    /// Stops when nothing is due and nothing is in flight, or when the database stays away.
    pub fn until_idle(mut self) -> Self {
        self.mode = RunMode::UntilIdle;
        self
    }

    /// Delivers all that is due, then returns. Retries that fall due later are left for another run.
    pub async fn run_until_idle(self) -> Result<()> {
        self.until_idle().run().await
    }

    /// Runs until one of its bounds is reached, which without bounds is never.
    pub async fn run(self) -> Result<()> {
        self.run_until(std::future::pending()).await
    }

    /// Runs until `stop` completes, then finishes what is in flight and releases the rest.
    ///
    /// A database that fails is logged and tried again. The error is for tables that are missing
    /// or of a newer release.
    pub async fn run_until(self, stop: impl Future<Output = ()>) -> Result<()> {
        if !self.dependencies.options.enabled {
            tracing::warn!("THORN_DISPATCHER is disabled, so this worker delivers nothing");
            if self.mode == RunMode::UntilStopped && self.max_events.is_none() {
                let _ = tokio::time::timeout(self.ttl.unwrap_or(Duration::MAX), stop).await;
            }
            return Ok(());
        }
        run::run(self, stop).await
    }

    /// Runs in a task of the current tokio runtime. Dropping the handle leaves it running.
    pub fn spawn(self) -> WorkerHandle {
        let (stop, mut stopped) = watch::channel(false);
        let task = tokio::spawn(async move {
            let asked = async {
                if stopped.wait_for(|stop| *stop).await.is_err() {
                    std::future::pending().await
                }
            };
            self.run_until(asked)
                .await
                .inspect_err(|error| tracing::error!(%error, "the worker stopped"))
        });
        WorkerHandle { stop, task }
    }
}

impl std::fmt::Debug for Worker {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Worker")
            .field("max_events", &self.max_events)
            .field("ttl", &self.ttl)
            .finish_non_exhaustive()
    }
}

/// A worker that runs in the background.
#[derive(Debug)]
pub struct WorkerHandle {
    stop: watch::Sender<bool>,
    task: JoinHandle<Result<()>>,
}

impl WorkerHandle {
    /// Finishes the attempts in flight, within `shutdown_timeout`, and releases all other claims.
    pub async fn shutdown(self) -> Result<()> {
        self.stop.send_replace(true);
        self.task
            .await
            .map_err(|error| Error::Conflict(format!("the worker had already ended: {error}")))?
    }
}
