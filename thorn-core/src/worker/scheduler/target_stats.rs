//! What a worker knows of how one target answers, and what that entitles the target to.

use std::time::Duration;

use tokio::time::Instant;

use super::budget::Part;
use crate::store::Responsiveness;
use crate::subscription::breaker::{DEAD_AFTER, TargetSignal};

/// An attempt that ends within this time is quick, whatever the answer.
pub(super) const QUICK: Duration = Duration::from_secs(1);

/// For how long a target counts as having just answered.
const JUST_ANSWERED: Duration = Duration::from_secs(10);

/// A quick target is claimed ahead for about this long, so a fast one gets large batches.
const LOOKAHEAD: Duration = Duration::from_millis(100);

/// The last reserves serve only targets that have fewer slots than this, so that one or two which
/// stall cannot empty them.
const FEW_SLOTS: usize = 2;

/// How an attempt ended.
#[derive(Clone, Copy, Debug)]
pub(in crate::worker) struct Ending {
    pub took: Duration,
    pub timed_out: bool,
    pub signal: Option<TargetSignal>,
}

pub(super) struct TargetStats {
    pub responsiveness: Responsiveness,
    /// What the tables say, as far as this worker knows.
    stored: Responsiveness,
    /// How many attempts in flight it has earned: one more for each answer since a timeout.
    earned: usize,
    /// A moving average of its attempts' durations.
    latency: Option<Duration>,
    /// When it last answered quickly, if that was just now.
    answered_at: Option<Instant>,
    /// Since when it has had an attempt in flight without any attempt ending.
    unanswered_since: Option<Instant>,
    /// Attempts in a row that found it down. Its circuit breaker counts them too, but only once they
    /// are recorded.
    strikes: i64,
}

impl TargetStats {
    pub fn new(stored: Responsiveness) -> Self {
        Self {
            responsiveness: stored,
            stored,
            earned: if stored == Responsiveness::Quick { usize::MAX } else { 1 },
            latency: None,
            answered_at: None,
            unanswered_since: None,
            strikes: 0,
        }
    }

    pub fn is_quick(&self) -> bool {
        self.responsiveness == Responsiveness::Quick
    }

    pub fn has_just_answered(&self) -> bool {
        self.answered_at.is_some()
    }

    /// Whether it may take one more slot from `part`, when it has `slots` already.
    pub fn may_use(&self, part: Part, slots: usize, has_backlog: bool) -> bool {
        match part {
            Part::Earned => slots < self.earned,
            Part::Any => slots == 0 || self.responsiveness != Responsiveness::Silent,
            Part::Quick => self.is_quick(),
            Part::QuickWithoutBacklog => self.is_quick() && !has_backlog && slots < FEW_SLOTS,
            Part::JustAnswered => self.is_quick() && self.has_just_answered() && slots < FEW_SLOTS,
        }
    }

    /// How many claims to keep queued for each slot that it uses. Only a quick target gets any.
    pub fn lookahead(&self) -> usize {
        match self.latency {
            _ if !self.is_quick() => 0,
            Some(latency) => (LOOKAHEAD.as_micros() / latency.as_micros().max(1)).max(1) as usize,
            None => 1,
        }
    }

    pub fn attempt_began(&mut self, now: Instant) {
        self.unanswered_since.get_or_insert(now);
    }

    /// Takes in an attempt that began at `began`.
    pub fn attempt_ended(&mut self, ending: Ending, began: Instant, now: Instant) {
        self.unanswered_since = None;
        if !ending.timed_out {
            self.earned = self.earned.saturating_add(1);
        }
        if !ending.timed_out && ending.took < QUICK {
            self.responsiveness = Responsiveness::Quick;
            self.answered_at = Some(now);
            let average = self.latency.unwrap_or(ending.took);
            self.latency = Some((average * 9 + ending.took) / 10);
        } else if self.answered_at.is_some_and(|answered_at| answered_at > began) {
            // It has answered others meanwhile, so the fault lies with this one delivery.
        } else if ending.timed_out {
            self.responsiveness = Responsiveness::Silent;
            self.earned = 1;
        } else {
            self.responsiveness = Responsiveness::Slow;
        }
    }

    /// Counts a signal, and says whether it will make the circuit breaker hold the target back.
    pub fn will_be_held(&mut self, signal: Option<TargetSignal>) -> bool {
        match signal {
            Some(TargetSignal::Accepted | TargetSignal::Refused) => self.strikes = 0,
            Some(TargetSignal::Down) => self.strikes += 1,
            Some(TargetSignal::SlowDown(_) | TargetSignal::Gone) => return true,
            Some(TargetSignal::FailedAgain) | None => {}
        }
        let is_dead = self.strikes >= DEAD_AFTER;
        if is_dead {
            self.strikes = 0;
        }
        is_dead
    }

    /// Its responsiveness, if that should now be stored.
    pub fn take_change(&mut self) -> Option<Responsiveness> {
        let before = std::mem::replace(&mut self.stored, self.responsiveness);
        (before != self.responsiveness).then_some(self.responsiveness)
    }

    /// Lets time pass, and says whether that changed anything. A quick target that keeps its
    /// attempts waiting is not quick any more, even before they end.
    pub fn age(&mut self, is_in_flight: bool, now: Instant) -> bool {
        let is_late = is_in_flight && self.unanswered_since.is_some_and(|at| now >= at + QUICK);
        let has_slowed = self.is_quick() && is_late;
        if has_slowed {
            self.responsiveness = Responsiveness::Slow;
        }
        let has_lapsed = self.answered_at.take_if(|at| now >= *at + JUST_ANSWERED).is_some();
        has_slowed || has_lapsed
    }
}
