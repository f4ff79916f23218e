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
/// Get one from `thorn.worker()`. It needs a tokio runtime with time and I/O enabled.
///
/// # Errors
///
/// A delivery that fails is no error of the worker's, and a database or broker that fails is logged
/// and tried again. A run ends with a [`ThornError`](crate::Error) only in these cases:
///
/// - `Schema` if, at the start, Thorn's tables are missing, out of date or of a newer release.
/// - An error of `thorn.subscribe(..)` if, at the start, a subscription in `thorn.toml` is refused.
/// - `Setting` if the HTTP client cannot be built from the settings.
/// - `Conflict` if one of the worker's own tasks panics.
/// - With [`until_idle`](Self::until_idle), `Store` or `Broker` if the database or the broker keeps
///   failing, or the database refuses some of the work.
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

    /// Stops after this many attempts, whether they succeed or fail.
    pub fn max_events(mut self, attempts: u64) -> Self {
        self.max_events = Some(attempts);
        self
    }

    /// Stops after this long, as on a shutdown.
    pub fn ttl(mut self, ttl: Duration) -> Self {
        self.ttl = Some(ttl);
        self
    }

    /// Stops when nothing is due and nothing is in flight.
    ///
    /// It also stops, with an error, if the database fails twelve times in a row or for a minute.
    pub fn until_idle(mut self) -> Self {
        self.mode = RunMode::UntilIdle;
        self
    }

    /// Delivers all that is due, then returns. Retries that fall due later are left for another
    /// run.
    ///
    /// # Errors
    ///
    /// The [errors of a worker](Worker#errors), with those of `until_idle`.
    ///
    /// # Panics
    ///
    /// Outside a tokio runtime that has time enabled.
    pub async fn run_until_idle(self) -> Result<()> {
        self.until_idle().run().await
    }

    /// Runs until the worker reaches a bound that was set for it, which without one is never.
    ///
    /// The bounds are [`max_events`](Self::max_events), [`ttl`](Self::ttl) and
    /// [`until_idle`](Self::until_idle).
    ///
    /// # Errors
    ///
    /// The [errors of a worker](Worker#errors).
    ///
    /// # Panics
    ///
    /// Outside a tokio runtime that has time enabled.
    pub async fn run(self) -> Result<()> {
        self.run_until(std::future::pending()).await
    }

    /// Runs until `stop` completes, and then finishes the attempts in flight.
    ///
    /// The deliveries that it has taken and not begun go back to the other workers.
    ///
    /// # Errors
    ///
    /// The [errors of a worker](Worker#errors).
    ///
    /// # Panics
    ///
    /// Outside a tokio runtime that has time enabled.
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
    ///
    /// An error that ends the worker is logged, and [`WorkerHandle::shutdown`] returns it.
    ///
    /// # Panics
    ///
    /// Outside a tokio runtime.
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
    /// Stops the worker, and waits for it to end.
    ///
    /// The attempts in flight have the `shutdown_timeout` setting to finish in. The deliveries that
    /// the worker has taken and not begun go back to the other workers.
    ///
    /// # Errors
    ///
    /// The [error that ended the worker](Worker#errors), if one did. It is
    /// [`ThornError::Conflict`](crate::Error::Conflict) if the worker's task panicked or was
    /// cancelled.
    pub async fn shutdown(self) -> Result<()> {
        self.stop.send_replace(true);
        self.task
            .await
            .map_err(|error| Error::Conflict(format!("the worker had already ended: {error}")))?
    }
}
