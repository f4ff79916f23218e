//! What this process has done, for `/metrics`. With the feature `metrics`, each count also goes to
//! the recorder of that crate, under the same name.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::clock::Micros;

/// A count that only grows.
#[derive(Default)]
pub struct Counter {
    count: AtomicU64,
    /// Its name and its `outcome`, unless it is part of a histogram.
    #[cfg_attr(not(feature = "metrics"), expect(dead_code))]
    key: Option<(&'static str, Option<&'static str>)>,
}

impl Counter {
    fn named(name: &'static str, outcome: Option<&'static str>) -> Self {
        Self { count: AtomicU64::new(0), key: Some((name, outcome)) }
    }

    pub(crate) fn add(&self, count: u64) {
        self.count.fetch_add(count, Relaxed);
        // The recorder is looked up each time, since it may be installed after Thorn has started.
        #[cfg(feature = "metrics")]
        match self.key {
            Some((name, Some(outcome))) => {
                ::metrics::counter!(name, "outcome" => outcome).increment(count)
            }
            Some((name, None)) => ::metrics::counter!(name).increment(count),
            None => {}
        }
    }

    /// The count.
    pub fn get(&self) -> u64 {
        self.count.load(Relaxed)
    }
}

/// Spans of time, counted by length.
pub struct Histogram {
    #[cfg_attr(not(feature = "metrics"), expect(dead_code))]
    name: &'static str,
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

    fn named(name: &'static str) -> Self {
        Self { name, counts: Default::default(), sum: Counter::default() }
    }

    pub(crate) fn observe(&self, span: Micros) {
        self.counts[Self::BOUNDS.partition_point(|bound| bound * 1e6 < span as f64)].add(1);
        self.sum.add(span.max(0).unsigned_abs());
        #[cfg(feature = "metrics")]
        ::metrics::histogram!(self.name).record(span.max(0) as f64 / 1e6);
    }
}

/// The counts of one `Thorn`.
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

impl Default for Metrics {
    fn default() -> Self {
        let attempts = |outcome| Counter::named("thorn_attempts_total", Some(outcome));
        Self {
            succeeded: attempts("success"),
            failed: attempts("failure"),
            timed_out: attempts("timeout"),
            attempt_duration: Histogram::named("thorn_attempt_duration_seconds"),
            latency: Histogram::named("thorn_delivery_latency_seconds"),
            relayed: Counter::named("thorn_relayed_total", None),
            consumed: Counter::named("thorn_consumed_total", None),
            dead_letters: Counter::named("thorn_dead_letters_total", None),
            broker_errors: Counter::named("thorn_broker_errors_total", None),
        }
    }
}
