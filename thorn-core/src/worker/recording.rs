//! The service that stores outcomes, in batches.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::mpsc;
use tokio::time::{Instant, timeout_at};

use super::WorkerDependencies;
use super::attempt::Executor;
use super::claiming::{OpenClaim, open};
use super::run::Wiring;
use super::scheduler::Queued;
use crate::clock::micros;
use crate::error::Result;
use crate::store::{ClaimBatch, Lease, Outcome, RecordOptions, WakeReason};
use crate::subscription::{TargetId, TargetRow};

/// Outcomes that can wait are gathered up to this many, or for this long.
const BATCH: usize = 512;
const LINGER: Duration = Duration::from_millis(50);

pub(super) struct Unrecorded {
    pub outcome: Outcome,
    /// Whether its target has other claims to go on with meanwhile.
    pub can_wait: bool,
}

/// What came of a batch of outcomes.
pub(super) struct Recorded {
    pub leases: Vec<Lease>,
    /// Those of their targets that have more to claim.
    pub still_due: Vec<TargetId>,
    /// The next deliveries of their series, as far as those were leased along with them.
    pub successors: Vec<(TargetId, Vec<Queued<OpenClaim>>)>,
}

pub(super) struct Recorder {
    wiring: Wiring,
    executor: Arc<Executor>,
    outcomes: mpsc::Receiver<Unrecorded>,
}

impl Recorder {
    pub fn new(
        wiring: Wiring,
        executor: Arc<Executor>,
        outcomes: mpsc::Receiver<Unrecorded>,
    ) -> Self {
        Self { wiring, executor, outcomes }
    }

    pub async fn run(mut self) -> Result<()> {
        let dependencies = self.wiring.dependencies.clone();
        let WorkerDependencies { options, work_queue, .. } = &*dependencies;
        let service = self.wiring.service("recording");
        let options = RecordOptions { breaker: options.breaker, lease: micros(options.lease) };
        loop {
            let mut batch = Arc::new(self.gather().await);
            let mut called_at = Instant::now();
            let call = || {
                called_at = Instant::now();
                // New outcomes join a batch that failed, so one that can never be stored does not
                // hold them back.
                let waiting = std::iter::from_fn(|| self.outcomes.try_recv().ok());
                Arc::make_mut(&mut batch).extend(waiting.map(|next| next.outcome));
                work_queue.record(batch.clone(), options)
            };
            let result = service.call(call).await?;
            result.changed_targets.iter().for_each(log_change);
            if result.has_sent_events {
                self.wiring.fan_out.notify(WakeReason::Notified);
            }
            if result.has_disabled {
                self.wiring.maintenance.notify(WakeReason::Notified);
            }
            self.wiring.survey.expect_next(&result.openings);
            let now = result.openings.now;
            let queue =
                |next: ClaimBatch| (next.target.id, open(&self.executor, next, called_at, now));
            let recorded = Recorded {
                leases: batch.iter().map(|outcome| outcome.lease).collect(),
                still_due: result.openings.due,
                successors: result.successors.into_iter().map(queue).collect(),
            };
            self.wiring.sending.recorded(recorded).await;
        }
    }

    /// Waits for an outcome, and then for more as long as that holds no target up.
    async fn gather(&mut self) -> Vec<Outcome> {
        let Some(first) = self.outcomes.recv().await else {
            // Sending has ended, and with it the worker.
            return std::future::pending().await;
        };
        let deadline = Instant::now() + LINGER;
        let mut can_wait = first.can_wait;
        let mut batch = vec![first.outcome];
        while can_wait
            && batch.len() < BATCH
            && let Ok(Some(next)) = timeout_at(deadline, self.outcomes.recv()).await
        {
            can_wait = next.can_wait;
            batch.push(next.outcome);
        }
        batch
    }
}

fn log_change(changed: &TargetRow) {
    let target = changed.label.as_str();
    match changed.disabled.as_deref() {
        Some(reason) => tracing::warn!(target, reason, "a target is disabled"),
        None if changed.breaker.is_dead() => {
            tracing::warn!(
                target,
                "a target counts as dead, and gets only probes until it answers"
            );
        }
        None => tracing::info!(target, "a target is back, and gets its backlog"),
    }
}
