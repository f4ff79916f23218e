//! A target's circuit breaker and rate limit: how its answers change how often it is tried.
//!
//! A target that keeps failing counts as dead, and gets one attempt in each probe interval. Once it
//! answers, the number of deliveries that a worker may hold for it grows by one with each answer.
//! One that goes on failing for days is given up. The state is stored with the target, so that all
//! workers agree.

use crate::clock::Micros;
use crate::event::EventId;

/// A target counts as dead after this many strikes in a row.
pub(crate) const DEAD_AFTER: i64 = 16;

/// A recovering target whose allowance has grown this far has no limit any more.
const FULL_ALLOWANCE: i64 = 64;

/// How far a rate-limited target may catch up at once, to make up for the time between claims.
const BURST: Micros = 50_000;

/// What an attempt says about its target.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TargetSignal {
    /// It took the delivery.
    Accepted,
    /// It is up, but refused this delivery.
    Refused,
    /// It failed on a delivery that had failed before, which may be the delivery's fault.
    FailedAgain,
    /// It cannot be reached, or failed on a new delivery.
    Down,
    /// It asked for less traffic, perhaps saying for how long.
    SlowDown(Option<Micros>),
    /// It will never take a delivery again.
    Gone,
}

/// The times that [`CircuitBreaker::observe`] works with.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct BreakerOptions {
    /// The time between two attempts to a dead target.
    pub(crate) probe_interval: Micros,
    /// The pause for a target that asks for less traffic without saying for how long.
    pub(crate) pause: Micros,
    /// How long a target may fail, with no success, before it is disabled.
    pub(crate) disable_after: Micros,
}

impl BreakerOptions {
    /// Two failures that are further apart say nothing of the time between them.
    fn longest_gap(&self) -> Micros {
        self.disable_after / 4
    }
}

#[cfg(test)]
impl BreakerOptions {
    /// What the default settings give. A test of the settings checks that it still is.
    pub(crate) fn defaults() -> Self {
        Self { probe_interval: 10_000_000, pause: 1_000_000, disable_after: 5 * 86_400_000_000 }
    }
}

/// What is known of a target's failures since [`CircuitBreaker::failing_since`].
#[derive(Clone, Copy)]
pub struct FailureRun {
    /// The time of the last.
    pub last_at: Micros,
    /// The event that all of them were attempts at, unless there were several.
    pub only_event: Option<EventId>,
}

impl FailureRun {
    /// Whether it would lead to the same decisions as `other`, in which only long gaps matter.
    pub fn is_much_like(self, other: Self, options: BreakerOptions) -> bool {
        self.only_event == other.only_event
            && (self.last_at - other.last_at).abs() < options.longest_gap() / 100
    }
}

/// The state of one target's circuit breaker and rate limit.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct CircuitBreaker {
    /// How many attempts have suggested that it is down, since it last accepted or refused a
    /// delivery. Once it is dead, each probe counts when it is claimed.
    pub strikes: i64,
    /// The first failure since the last success, or since a long gap between two failures.
    pub failing_since: Option<Micros>,
    /// Nothing is claimed before this time, because the target is dead or has asked for a pause.
    pub held_until: Micros,
    /// Nothing is claimed before this time, because of the rate limit.
    pub paced_until: Micros,
    /// The most deliveries that a worker may hold while the target recovers.
    pub allowance: Option<i64>,
}

impl CircuitBreaker {
    /// Whether it gets only a probe now and then.
    pub fn is_dead(&self) -> bool {
        self.strikes >= DEAD_AFTER
    }

    /// Whether it holds nothing back at `now`, and has no limit on what a worker may hold.
    pub fn is_unrestricted(&self, now: Micros) -> bool {
        self.allowance.is_none() && !self.is_dead() && self.claimable_at() <= now
    }

    /// How many probes it has had since it died.
    pub(super) fn probes(&self) -> i64 {
        self.strikes - DEAD_AFTER
    }

    /// Takes in one attempt.
    pub fn observe(&mut self, signal: TargetSignal, now: Micros, options: BreakerOptions) {
        match signal {
            TargetSignal::Accepted | TargetSignal::Refused => {
                if self.is_dead() {
                    self.held_until = 0;
                }
                self.strikes = 0;
                self.allowance = self.allowance.map(|n| n + 1).filter(|n| *n < FULL_ALLOWANCE);
            }
            TargetSignal::FailedAgain | TargetSignal::Gone => {}
            TargetSignal::Down => self.strike(),
            TargetSignal::SlowDown(asked) => {
                // A target that says when to come back is not down.
                if asked.is_none() {
                    self.strike();
                }
                self.hold(now + asked.unwrap_or(options.pause));
            }
        }
        if self.is_dead() {
            self.hold(now + options.probe_interval);
        }
        let has_failed = signal != TargetSignal::Accepted;
        self.failing_since = has_failed.then(|| self.failing_since.unwrap_or(now));
    }

    /// Adds a failed attempt at `event` to the `earlier` ones, before it is observed. After a success
    /// or a long gap, a new run starts.
    pub fn extend_run(
        &mut self,
        earlier: Option<FailureRun>,
        event: EventId,
        now: Micros,
        options: BreakerOptions,
    ) -> FailureRun {
        let goes_on = |run: &FailureRun| {
            self.failing_since.is_some() && now - run.last_at <= options.longest_gap()
        };
        let Some(run) = earlier.filter(goes_on) else {
            self.failing_since = None;
            return FailureRun { last_at: now, only_event: Some(event) };
        };
        FailureRun { last_at: now, only_event: run.only_event.filter(|only| *only == event) }
    }

    /// Why the target must be disabled after the attempt that was just observed, if it must.
    ///
    /// `retries_left` is how long the retries of that attempt's delivery would still go on. Those of
    /// a dead target's backlog are seldom made, so there it is enough that it has failed for as long.
    pub fn reason_to_give_up(
        &self,
        signal: TargetSignal,
        run: FailureRun,
        retries_left: Option<Micros>,
        options: BreakerOptions,
    ) -> Option<&'static str> {
        if signal == TargetSignal::Gone {
            return Some("it answered 410 Gone");
        }
        let failing_for = run.last_at - self.failing_since?;
        // What fails on one event alone, and can be reached, may be healthy.
        let is_its_own_fault = run.only_event.is_none() || signal == TargetSignal::Down;
        let has_had_its_retries =
            retries_left.is_none_or(|left| self.is_dead() && failing_for >= left);
        (failing_for >= options.disable_after && is_its_own_fault && has_had_its_retries)
            .then_some("every attempt failed for the time in THORN_DISABLE_AFTER")
    }

    fn strike(&mut self) {
        if !self.is_dead() {
            self.strikes += 1;
        }
    }

    /// Stops claims until then. Afterwards the target starts again from one delivery at a time.
    fn hold(&mut self, until: Micros) {
        self.held_until = self.held_until.max(until);
        self.allowance = Some(1);
    }

    /// The earliest time at which something may be claimed.
    pub fn claimable_at(&self) -> Micros {
        self.held_until.max(self.paced_until)
    }

    /// How many of `wanted` deliveries may be claimed now, by a worker that has `claimed` already.
    ///
    /// `spacing` is the least time between two attempts, or 0 for no rate limit.
    pub fn claimable(&self, wanted: usize, claimed: usize, spacing: Micros, now: Micros) -> usize {
        if now < self.claimable_at() {
            return 0;
        }
        let by_allowance =
            self.allowance.map_or(i64::MAX, |allowance| (allowance - claimed as i64).max(0));
        let by_rate = match spacing {
            ..=0 => i64::MAX,
            _ => 1 + (now - self.paced_until).min(BURST) / spacing,
        };
        wanted.min(usize::try_from(by_allowance.min(by_rate)).unwrap_or(usize::MAX))
    }

    /// Notes that `count` deliveries were claimed.
    pub fn note_claimed(
        &mut self,
        count: usize,
        spacing: Micros,
        now: Micros,
        probe_interval: Micros,
    ) {
        if spacing > 0 {
            self.paced_until = self.paced_until.max(now - BURST.min(spacing * (count as i64 - 1)))
                + spacing * count as i64;
        }
        if self.is_dead() {
            // This claim is the probe of a dead target, so no other worker may make one for a
            // while.
            self.hold(now + probe_interval);
            self.strikes += 1;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: Micros = 1_000_000;

    fn after(signals: impl IntoIterator<Item = TargetSignal>) -> CircuitBreaker {
        let mut breaker = CircuitBreaker::default();
        for signal in signals {
            breaker.observe(signal, 0, BreakerOptions::defaults());
        }
        breaker
    }

    #[test]
    fn a_dead_target_gets_one_probe_and_recovers_at_once() {
        let dead = after([TargetSignal::Down; 16]);
        assert_eq!(dead.claimable(99, 0, 0, 9 * SECOND), 0);
        assert_eq!(dead.claimable(99, 0, 0, 10 * SECOND), 1);
        let recovered = after([TargetSignal::Down; 16].into_iter().chain([TargetSignal::Accepted]));
        assert_eq!(recovered.claimable(99, 0, 0, 0), 2);
    }

    #[test]
    fn one_bad_delivery_does_not_make_a_target_dead() {
        let breaker = after(
            [TargetSignal::Down]
                .into_iter()
                .chain([TargetSignal::FailedAgain; 99])
                .chain([TargetSignal::Refused; 99]),
        );
        assert_eq!(breaker.claimable(99, 9, 0, 0), 99);
    }

    #[test]
    fn a_success_in_flight_does_not_cancel_a_requested_pause() {
        let breaker = after([TargetSignal::SlowDown(Some(30 * SECOND)), TargetSignal::Accepted]);
        assert_eq!(breaker.claimable_at(), 30 * SECOND);
    }

    #[test]
    fn a_rate_limit_holds_however_often_workers_ask() {
        for (per_second, step) in [(2, 1000), (100, 1000), (100, 30_000), (5000, 7000)] {
            let mut breaker = CircuitBreaker::default();
            let spacing = SECOND / per_second;
            let mut sent = 0;
            for now in (SECOND..11 * SECOND).step_by(step) {
                let count = breaker.claimable(usize::MAX, 0, spacing, now);
                if count > 0 {
                    breaker.note_claimed(count, spacing, now, 0);
                }
                sent += count as i64;
            }
            let allowed = 10 * per_second;
            assert!(
                (allowed * 7 / 10..=allowed + per_second / 20 + 1).contains(&sent),
                "{sent} of {allowed}"
            );
        }
    }
}
