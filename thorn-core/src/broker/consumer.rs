//! Keeps a worker consuming from its broker, and starts again after each failure.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use super::{Inbox, InboxDependencies, Queue};
use crate::error::{Error, Result};
use crate::service::{RunMode, backoff};

/// A consumer that has run for this long works, even if no message has come. Its next failure counts
/// as the first in a row.
const HEALTHY_RUN: Duration = Duration::from_secs(60);

/// The part of a worker that moves messages from a broker into its inbox.
#[derive(Clone)]
pub(crate) struct Consumer {
    pub broker: Arc<dyn Queue>,
    pub inbox: InboxDependencies,
}

impl Consumer {
    /// Only [`RunMode::UntilIdle`] returns: when the broker is empty, or keeps failing.
    pub async fn run(self, mode: RunMode) -> Result<()> {
        let metrics = self.inbox.metrics.clone();
        let inbox = Inbox::new(self.inbox);
        let mut failures = 0;
        loop {
            let began = Instant::now();
            let error = tokio::select! {
                ended = self.broker.consume(&inbox) => {
                    Error::Broker(ended.err().unwrap_or_else(|| "it stopped delivering".into()))
                }
                never = note_healthy_run(&inbox) => match never {},
                drained = inbox.drained(&*self.broker), if mode == RunMode::UntilIdle => {
                    match drained {
                        Ok(()) => return Ok(()),
                        Err(error) => error,
                    }
                }
            };
            metrics.broker_errors.add(1);
            let outage = inbox.health.note_failure();
            failures = if began.elapsed() > HEALTHY_RUN { 1 } else { failures + 1 };
            if mode.gives_up(failures, outage) {
                return Err(error);
            }
            tracing::warn!(error = error.to_string(), "the worker will consume again");
            tokio::time::sleep(backoff(failures)).await;
        }
    }
}

async fn note_healthy_run(inbox: &Inbox) -> Infallible {
    tokio::time::sleep(HEALTHY_RUN).await;
    inbox.health.note_working();
    std::future::pending().await
}
