//! Keeps fan-out in step with sending while the outbox has a backlog.
//!
//! A delivery that is leased as it is made saves a row write. That needs room in its lane, so
//! fan-out waits for fast targets to make some. It gives that up for the rest of the backlog when
//! they are slow, or stay behind, since other targets' events wait in the outbox too.

use std::time::Duration;

use tokio::time::Instant;

use crate::store::FanOutResult;

const BATCH: usize = 1000;

/// Fan-out waits for room only while targets are fast: while this many attempts end in each `SPAN`.
const MIN_ATTEMPTS_PER_SPAN: usize = 500;
const SPAN: Duration = Duration::from_millis(400);

/// However fast they are, it waits no longer than this for one batch.
const LONGEST_WAIT: Duration = Duration::from_secs(2);

/// With no more claims queued than this, the lanes will soon run dry.
const FEW_QUEUED: usize = 512;

#[derive(Clone, Copy)]
enum State {
    /// Fan-out may run now.
    Free,
    /// Fan-out waits for room in the lanes. `ended` counts the attempts that have ended since.
    Waiting { since: Instant, until: Instant, ended: usize },
    /// Waiting took too long, so fan-out runs freely until the outbox is empty.
    GivenUp,
}

pub(super) struct Pace {
    state: State,
    /// How many events to read next.
    pub limit: usize,
}

impl Pace {
    pub fn new() -> Self {
        Self { state: State::Free, limit: BATCH }
    }

    pub fn fanned_out(&mut self, done: &FanOutResult, now: Instant) {
        self.limit =
            done.events_before_full.map_or(BATCH, |events| (events * 3 / 2).clamp(16, BATCH));
        self.state = match self.state {
            _ if !done.more => State::Free,
            State::GivenUp => State::GivenUp,
            _ => State::Waiting { since: now, until: now + SPAN, ended: 0 },
        };
    }

    pub fn attempt_ended(&mut self, now: Instant) {
        if let State::Waiting { since, until, ended } = &mut self.state {
            *ended += 1;
            if *ended % MIN_ATTEMPTS_PER_SPAN == 0 {
                *until = (now + SPAN).min(*since + LONGEST_WAIT);
            }
        }
    }

    /// Whether a fan-out may start now. `caught_up` says that nothing due is left to claim.
    pub fn allows(&mut self, queued: usize, caught_up: bool, now: Instant) -> bool {
        match self.state {
            State::Waiting { .. } if caught_up && queued <= FEW_QUEUED => self.state = State::Free,
            State::Waiting { until, .. } if now >= until => self.state = State::GivenUp,
            _ => {}
        }
        self.deadline().is_none()
    }

    /// Whether batches may be cut to the room in the lanes.
    pub fn is_kept(&self) -> bool {
        !matches!(self.state, State::GivenUp)
    }

    pub fn deadline(&self) -> Option<Instant> {
        if let State::Waiting { until, .. } = self.state { Some(until) } else { None }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn behind(now: Instant) -> Pace {
        let mut pace = Pace::new();
        pace.fanned_out(&FanOutResult { more: true, ..FanOutResult::default() }, now);
        pace
    }

    #[test]
    fn fan_out_waits_for_room_only_while_the_outbox_has_more() {
        let now = Instant::now();
        let mut pace = behind(now);
        assert!(
            !pace.allows(FEW_QUEUED + 1, true, now)
                && !pace.allows(0, false, now)
                && pace.allows(FEW_QUEUED, true, now)
        );
        pace.fanned_out(&FanOutResult::default(), now);
        assert!(pace.allows(usize::MAX, false, now));
    }

    #[test]
    fn a_slow_target_is_waited_for_once_and_a_fast_one_not_for_ever() {
        let start = Instant::now();
        let mut slow = behind(start);
        assert!(slow.allows(0, false, start + SPAN));
        slow.fanned_out(&FanOutResult { more: true, ..FanOutResult::default() }, start + SPAN);
        assert!(slow.allows(0, false, start + SPAN) && !slow.is_kept());

        let mut fast = behind(start);
        let waited = (1..).map(|step| SPAN / 2 * step).find(|waited| {
            (0..MIN_ATTEMPTS_PER_SPAN).for_each(|_| fast.attempt_ended(start + *waited));
            fast.allows(0, false, start + *waited)
        });
        assert!((LONGEST_WAIT..LONGEST_WAIT + SPAN).contains(&waited.unwrap()));
    }
}
