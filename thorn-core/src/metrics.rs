//! What this process has done, for `/metrics`.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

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
}
