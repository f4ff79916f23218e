//! The service that leases the deliveries which the scheduler asks for.

use std::collections::HashMap;
use std::sync::Arc;

use tokio::sync::mpsc;
use tokio::time::Instant;

use super::WorkerDependencies;
use super::attempt::{Executor, OpenTarget};
use super::run::Wiring;
use super::scheduler::{Flow, Queued};
use crate::clock::{Micros, micros};
use crate::error::Result;
use crate::store::{Claim, ClaimBatch, ClaimRequest, WantedClaims};
use crate::subscription::TargetId;

/// A claim, with its target as it was then.
pub(super) struct OpenClaim {
    pub to: Arc<OpenTarget>,
    pub claim: Claim,
}

/// What came of a request, for one of its targets.
pub(super) struct Claimed {
    pub target: TargetId,
    pub claims: Vec<Queued<OpenClaim>>,
    /// Whether due deliveries are left.
    pub has_more: bool,
}

pub(super) async fn claiming(
    wiring: Wiring,
    executor: Arc<Executor>,
    flow: Flow,
    mut requests: mpsc::Receiver<Vec<WantedClaims>>,
) -> Result<()> {
    let WorkerDependencies { options, work_queue, .. } = &*wiring.dependencies;
    let service = wiring.service("claiming");
    while let Some(wanted) = requests.recv().await {
        let lease = micros(options.lease);
        let request = Arc::new(ClaimRequest {
            wanted,
            lease,
            probe_interval: options.breaker.probe_interval,
        });
        let mut claimed_at = Instant::now();
        let call = || {
            claimed_at = Instant::now();
            work_queue.claim(request.clone())
        };
        let result = service.call(call).await?;
        wiring.refused_targets.note_claim(&request.wanted, result.refused);
        let openings = result.openings;
        wiring.survey.expect_next(&openings);

        let mut batches: HashMap<_, _> =
            result.batches.into_iter().map(|batch| (batch.target.id, batch)).collect();
        let answer = |wanted: &WantedClaims| {
            let batch = batches.remove(&wanted.target);
            let claims = batch.map(|batch| open(&executor, batch, claimed_at, openings.now));
            Claimed {
                target: wanted.target,
                claims: claims.unwrap_or_default(),
                has_more: openings.due.contains(&wanted.target),
            }
        };
        wiring.sending.claimed(flow, request.wanted.iter().map(answer).collect()).await;
    }
    // Sending has ended, and with it the worker.
    std::future::pending().await
}

/// Makes the claims of a batch ready for their attempts.
pub(super) fn open(
    executor: &Executor,
    batch: ClaimBatch,
    claimed_at: Instant,
    now: Micros,
) -> Vec<Queued<OpenClaim>> {
    let to = Arc::new(executor.open(batch.subscription, &batch.target, now));
    let key_depth = to.key_depth();
    let queue = |claim: Claim| Queued {
        lease: claim.lease,
        size: claim.size,
        key_depth,
        claimed_at,
        claim: OpenClaim { to: to.clone(), claim },
    };
    batch.claims.into_iter().map(queue).collect()
}
