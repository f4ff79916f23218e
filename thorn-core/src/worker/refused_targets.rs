//! The targets whose deliveries the database refuses to lease.
//!
//! No call fails for them, so that the other targets go on. Each sweep of the survey finds them
//! again, and meanwhile they count against the health of claiming.

use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use tokio::time::Instant;

use super::survey::SWEEP_INTERVAL;
use crate::service::{Health, Progress};
use crate::store::WantedClaims;
use crate::subscription::TargetId;

struct Refusal {
    error: String,
    at: Instant,
}

pub(super) struct RefusedTargets {
    latest: Mutex<BTreeMap<TargetId, Refusal>>,
    progress: Arc<Progress>,
}

impl RefusedTargets {
    pub fn new(health: &Health) -> Self {
        Self { latest: Mutex::default(), progress: health.watch("claiming") }
    }

    /// Takes in a claim for the targets in `wanted`, of which those in `refused` failed.
    pub fn note_claim(&self, wanted: &[WantedClaims], refused: HashMap<TargetId, String>) {
        let mut latest = self.lock();
        for WantedClaims { target, .. } in wanted {
            latest.remove(target);
        }
        for (target, error) in refused {
            tracing::error!(target = target.0, error, "a target's deliveries cannot be claimed");
            latest.insert(target, Refusal { error, at: Instant::now() });
        }
        self.report(&latest);
    }

    /// Forgets the targets that sweeps no longer find, such as those that have been deleted.
    pub fn forget_old(&self, poll_interval: Duration) {
        let max_age = SWEEP_INTERVAL.saturating_add(poll_interval).saturating_mul(3);
        let mut latest = self.lock();
        latest.retain(|_, refusal| refusal.at.elapsed() < max_age);
        self.report(&latest);
    }

    /// What is wrong with the first of them.
    pub fn fault(&self) -> Option<String> {
        let latest = self.lock();
        let (TargetId(id), Refusal { error, .. }) = latest.first_key_value()?;
        Some(format!("the deliveries to row {id} of thorn_targets cannot be claimed: {error}"))
    }

    fn report(&self, latest: &BTreeMap<TargetId, Refusal>) {
        if latest.is_empty() {
            self.progress.note_progress();
        } else {
            self.progress.note_waiting();
        }
    }

    fn lock(&self) -> MutexGuard<'_, BTreeMap<TargetId, Refusal>> {
        self.latest.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
