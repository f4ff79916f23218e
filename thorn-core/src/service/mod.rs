//! What the services of a worker and of a relay have in common: each makes one kind of call, tries
//! it again after a failure, and reports its own health.

mod capture;
mod health;
mod overdue;
mod run_mode;
mod work_signal;

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;

pub(crate) use self::capture::capture;
pub(crate) use self::health::{Health, Progress};
pub(crate) use self::overdue::end_overdue_transactions;
pub(crate) use self::run_mode::RunMode;
pub(crate) use self::work_signal::WorkSignal;
use crate::error::Result;

/// Starts the export of gauges, which goes on until its future is dropped.
pub(crate) type GaugeExport = Box<dyn Fn() -> BoxFuture<'static, ()> + Send + Sync>;

pub(crate) struct Service {
    progress: Arc<Progress>,
    mode: RunMode,
}

impl Service {
    /// `name` is what the log and `/healthz` call it.
    pub fn new(name: &'static str, health: &Health, mode: RunMode) -> Self {
        Self { progress: health.watch(name), mode }
    }

    /// Makes a call until it succeeds. Only in [`RunMode::UntilIdle`] does it give up.
    ///
    /// The store ends each call at its deadline, so one that hangs is a failure like any other.
    pub async fn call<T, F>(&self, mut call: impl FnMut() -> F) -> Result<T>
    where
        F: Future<Output = Result<T>>,
    {
        let service = self.progress.name;
        self.progress.note_waiting();
        let mut failures = 0;
        loop {
            let error = match call().await {
                Ok(value) => {
                    if failures > 0 {
                        tracing::info!(service, "the database is back");
                    }
                    self.progress.note_progress();
                    return Ok(value);
                }
                Err(error) => error,
            };
            let wait = backoff(failures);
            failures += 1;
            if self.mode.gives_up(failures, self.progress.waited()) {
                return Err(error);
            }
            tracing::warn!(service, error = error.to_string(), ?wait, "trying the database again");
            tokio::time::sleep(wait).await;
        }
    }
}

/// The wait after `failures` failures in a row.
pub(crate) fn backoff(failures: u32) -> Duration {
    (Duration::from_millis(50) * (1 << failures.min(8))).min(Duration::from_secs(2))
}
