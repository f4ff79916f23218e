//! What this process has done, for `/metrics` and `/healthz`.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};

use crate::clock::Micros;

/// A count that only grows.
#[derive(Default)]
pub struct Counter(AtomicU64);

impl Counter {
    pub(crate) fn add(&self, count: u64) {
        self.0.fetch_add(count, Relaxed);
    }

    /// The count.
    pub fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

/// Spans of time, counted by length.
#[derive(Default)]
pub struct Histogram {
    /// For each of [`BOUNDS`](Self::BOUNDS) the spans between it and the one before, then all
    /// longer ones.
    pub counts: [Counter; 13],
    /// The sum of all, in microseconds.
    pub sum: Counter,
}

impl Histogram {
    /// In seconds.
    pub const BOUNDS: [f64; 12] =
        [0.001, 0.005, 0.01, 0.05, 0.1, 0.5, 1.0, 5.0, 30.0, 300.0, 3600.0, 86_400.0];

    pub(crate) fn observe(&self, span: Micros) {
        self.counts[Self::BOUNDS.partition_point(|bound| bound * 1e6 < span as f64)].add(1);
        self.sum.add(span.max(0).unsigned_abs());
    }
}

/// The counts of one `Thorn`.
#[derive(Default)]
#[allow(missing_docs)]
pub struct Metrics {
    pub succeeded: Counter,
    pub failed: Counter,
    pub timed_out: Counter,
    pub attempt_duration: Histogram,
    /// From the sending of an event to the end of its successful attempt.
    pub latency: Histogram,
    pub relayed: Counter,
    pub consumed: Counter,
    pub dead_letters: Counter,
    pub broker_errors: Counter,
    last_progress: Mutex<Option<Instant>>,
    outage_began: Mutex<Option<Instant>>,
}

impl Metrics {
    /// Notes that a worker or relay has started, or has been answered by the database.
    pub(crate) fn note_progress(&self) {
        *self.last_progress.lock().unwrap_or_else(PoisonError::into_inner) = Some(Instant::now());
    }

    /// Notes that a worker is consuming from its broker.
    pub(crate) fn note_broker_up(&self) {
        *self.outage_began.lock().unwrap_or_else(PoisonError::into_inner) = None;
    }

    /// Notes that a worker cannot consume. The outage dates from the first such call in a row.
    pub(crate) fn note_broker_down(&self) {
        let mut began = self.outage_began.lock().unwrap_or_else(PoisonError::into_inner);
        began.get_or_insert_with(Instant::now);
    }

    /// For how long a worker has been unable to consume, if it is now.
    pub(crate) fn broker_outage(&self) -> Option<Duration> {
        self.outage_began.lock().unwrap_or_else(PoisonError::into_inner).map(|at| at.elapsed())
    }

    /// How long ago progress was last noted. `None` if this process has run no worker or relay.
    pub(crate) fn time_since_progress(&self) -> Option<Duration> {
        self.last_progress.lock().unwrap_or_else(PoisonError::into_inner).map(|at| at.elapsed())
    }
}
