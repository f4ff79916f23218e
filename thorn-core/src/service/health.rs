//! Whether the services of this process get on, for `/healthz`.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};
use std::time::{Duration, Instant};

/// One service's sign of life. It counts for as long as the service holds it.
pub(crate) struct Pulse {
    pub name: &'static str,
    waiting_since: Mutex<Option<Instant>>,
}

impl Pulse {
    /// Notes that the service has something to do. The wait dates from the first such call in a row.
    pub fn note_waiting(&self) {
        lock(&self.waiting_since).get_or_insert_with(Instant::now);
    }

    /// Notes that it has done it.
    pub fn note_progress(&self) {
        *lock(&self.waiting_since) = None;
    }

    pub fn waited(&self) -> Duration {
        lock(&self.waiting_since).map_or(Duration::ZERO, |since| since.elapsed())
    }
}

#[derive(Default)]
pub(crate) struct Health {
    pulses: Mutex<Vec<Weak<Pulse>>>,
    /// `None` if this process has run no worker or relay.
    last_poll: Mutex<Option<Instant>>,
}

impl Health {
    pub fn watch(&self, name: &'static str) -> Arc<Pulse> {
        let pulse = Arc::new(Pulse { name, waiting_since: Mutex::default() });
        let mut pulses = lock(&self.pulses);
        pulses.retain(|other| other.strong_count() > 0);
        pulses.push(Arc::downgrade(&pulse));
        pulse
    }

    /// Notes that a worker or relay still runs. One that has ended has no pulses left to show it.
    pub fn note_poll(&self) {
        *lock(&self.last_poll) = Some(Instant::now());
    }

    /// The services that have got nothing done for longer than `limit`, by name.
    pub fn stalled(&self, limit: Duration) -> Vec<&'static str> {
        let pulses: Vec<_> = lock(&self.pulses).iter().filter_map(Weak::upgrade).collect();
        let mut names: Vec<_> =
            pulses.iter().filter(|pulse| pulse.waited() > limit).map(|pulse| pulse.name).collect();
        if lock(&self.last_poll).is_some_and(|at| at.elapsed() > limit) {
            names.push("polling");
        }
        names.sort_unstable();
        names.dedup();
        names
    }
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
