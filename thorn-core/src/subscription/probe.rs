//! Which of a dead target's deliveries is its probe.
//!
//! A target can seem dead only because it fails on some kind of event. The newest delivery is then
//! the best guess, since the old ones are what it failed on. But if new ones come faster than
//! probes, the newest may always be of that kind, and so the others get turns too.

use super::breaker::CircuitBreaker;
use crate::clock::Micros;

/// Where in a dead target's backlog a probe is taken from. Those that have failed least come first.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Probe {
    /// The delivery that was made last.
    Newest,
    /// The one that has been due for longest.
    Oldest,
    /// Any one.
    Random,
}

impl Probe {
    /// The next probe. `has_several_new` says whether more than one delivery has come since the last.
    pub fn next(breaker: &CircuitBreaker, has_several_new: bool) -> Self {
        match breaker.probes() % 3 {
            1 if has_several_new => Self::Oldest,
            2 if has_several_new => Self::Random,
            _ => Self::Newest,
        }
    }

    /// The time from which to read candidates, if deliveries are due from `first` to `last`.
    pub fn start(self, first: Micros, last: Micros) -> Micros {
        match self {
            Self::Newest => last,
            Self::Oldest => first,
            Self::Random => fastrand::i64(first..=last.max(first)),
        }
    }

    /// Chooses among `candidates`, which are sorted from old to new.
    pub fn choose<T>(self, mut candidates: Vec<T>, failures: impl Fn(&T) -> u32) -> Option<T> {
        let least = candidates.iter().map(&failures).min()?;
        candidates.retain(|candidate| failures(candidate) == least);
        match self {
            Self::Newest => candidates.pop(),
            Self::Oldest => candidates.into_iter().next(),
            Self::Random => fastrand::choice(candidates),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::subscription::breaker::{BreakerOptions, TargetSignal};

    /// Attempts that were in flight go on failing after the target's death.
    fn first_probes(has_several_new: bool) -> [Probe; 4] {
        let mut breaker = CircuitBreaker::default();
        for _ in 0..20 {
            breaker.observe(TargetSignal::Down, 0, BreakerOptions::defaults());
        }
        std::array::from_fn(|_| {
            let probe = Probe::next(&breaker, has_several_new);
            breaker.note_claimed(1, 0, 0, 0);
            breaker.observe(TargetSignal::Down, 0, BreakerOptions::defaults());
            probe
        })
    }

    #[test]
    fn the_probes_take_turns_only_while_they_cannot_keep_up() {
        use Probe::*;
        assert_eq!(first_probes(false), [Newest; 4]);
        assert_eq!(first_probes(true), [Newest, Oldest, Random, Newest]);
    }
}
