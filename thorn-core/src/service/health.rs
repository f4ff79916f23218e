//! Which services of this process have stalled, for `/healthz`.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};
use std::time::{Duration, Instant};

/// How long one service has had work without getting it done. It is watched until it is dropped.
pub(crate) struct Progress {
    pub name: &'static str,
    waiting_since: Mutex<Option<Instant>>,
}

impl Progress {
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
    services: Mutex<Vec<Weak<Progress>>>,
    /// `None` if this process has run no worker or relay.
    last_poll: Mutex<Option<Instant>>,
}

impl Health {
    pub fn watch(&self, name: &'static str) -> Arc<Progress> {
        let progress = Arc::new(Progress { name, waiting_since: Mutex::default() });
        let mut services = lock(&self.services);
        services.retain(|other| other.strong_count() > 0);
        services.push(Arc::downgrade(&progress));
        progress
    }

    /// Notes that a worker or relay still runs. One that has ended has no services left to show it.
    pub fn note_poll(&self) {
        *lock(&self.last_poll) = Some(Instant::now());
    }

    /// The services that have got nothing done for longer than `limit`, by name.
    pub fn stalled(&self, limit: Duration) -> Vec<&'static str> {
        let services: Vec<_> = lock(&self.services).iter().filter_map(Weak::upgrade).collect();
        let mut names: Vec<_> =
            services.iter().filter(|one| one.waited() > limit).map(|one| one.name).collect();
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
