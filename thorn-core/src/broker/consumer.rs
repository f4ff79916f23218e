//! Keeps a worker consuming from its broker, and starts again after each failure.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::watch;
use tokio::time::Instant;

use super::{Inbox, InboxDependencies, Queue, backoff};
use crate::error::{Error, Result};
use crate::service::{MAX_FAILURES_IN_A_ROW, RunMode};

/// A failure after this much consuming counts as the first in a row.
const HEALTHY_RUN: Duration = Duration::from_secs(60);

/// The part of a worker that moves messages from a broker into its inbox.
#[derive(Clone)]
pub(crate) struct Consumer {
    pub broker: Arc<dyn Queue>,
    pub inbox: InboxDependencies,
}

impl Consumer {
    /// Consumes from the moment that `ready` is true, which is when the tables have been checked.
    ///
    /// Only [`RunMode::UntilIdle`] returns: when the broker is empty, or keeps failing.
    pub async fn run(self, mut ready: watch::Receiver<bool>, mode: RunMode) -> Result<()> {
        let _ = ready.wait_for(|ready| *ready).await;
        let metrics = self.inbox.metrics.clone();
        let inbox = Inbox::new(self.inbox);
        let mut failures = 0;
        loop {
            let began = Instant::now();
            let error = tokio::select! {
                ended = self.broker.consume(&inbox) => {
                    Error::Broker(ended.err().unwrap_or_else(|| "it stopped delivering".into()))
                }
                drained = inbox.drained(&*self.broker), if mode == RunMode::UntilIdle => {
                    match drained {
                        Ok(()) => return Ok(()),
                        Err(error) => error,
                    }
                }
            };
            metrics.broker_errors.add(1);
            metrics.note_broker_down();
            failures = if began.elapsed() > HEALTHY_RUN { 1 } else { failures + 1 };
            if mode == RunMode::UntilIdle && failures > MAX_FAILURES_IN_A_ROW {
                return Err(error);
            }
            tracing::warn!(error = error.to_string(), "the worker will consume again");
            tokio::time::sleep(backoff(failures)).await;
        }
    }
}
