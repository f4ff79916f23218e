//! Time as the tables hold it: microseconds since 1970, by the database's clock.

use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use chrono::{DateTime, SecondsFormat};

/// A point in time, or a span of it, in microseconds.
pub type Micros = i64;

/// Spans are cut to a century, so that adding a few of them to a time cannot overflow.
const CENTURY: Micros = 100 * 366 * 86_400 * 1_000_000;

/// An offset to the database's clock, with which a test reaches a retry or a purge at once.
#[derive(Clone, Debug, Default)]
pub struct Clock(Arc<AtomicI64>);

impl Clock {
    /// A clock that agrees with the database until it is advanced.
    pub fn new() -> Self {
        Self::default()
    }

    /// Moves the clock forward for every `Thorn` that was given it.
    pub fn advance(&self, by: Duration) {
        self.0.fetch_add(micros(by), Ordering::SeqCst);
    }

    #[doc(hidden)]
    pub fn offset(&self) -> Micros {
        self.0.load(Ordering::SeqCst)
    }
}

/// The length of `span`, up to a century.
pub fn micros(span: Duration) -> Micros {
    Micros::try_from(span.as_micros()).map_or(CENTURY, |span| span.min(CENTURY))
}

/// The span that the tables hold as `length`.
pub(crate) fn duration(length: Micros) -> Duration {
    Duration::from_micros(length.unsigned_abs())
}

/// `time` as the tables hold it.
pub fn to_micros(time: SystemTime) -> Micros {
    let length = |span: Duration| Micros::try_from(span.as_micros()).unwrap_or(Micros::MAX);
    time.duration_since(UNIX_EPOCH).map_or_else(|before| -length(before.duration()), length)
}

/// The time that the tables hold as `at`.
pub fn from_micros(at: Micros) -> SystemTime {
    DateTime::from_timestamp_micros(at).unwrap_or_default().into()
}

/// `at` in UTC, such as `2030-01-02T03:04:05.678Z`.
pub fn rfc3339(at: Micros) -> String {
    DateTime::from_timestamp_micros(at)
        .unwrap_or_default()
        .to_rfc3339_opts(SecondsFormat::AutoSi, true)
}

/// Serialises a time, or an optional one, as RFC 3339.
pub fn as_rfc3339<S: serde::Serializer>(
    time: &(impl Into<Option<SystemTime>> + Copy),
    serializer: S,
) -> Result<S::Ok, S::Error> {
    serde::Serialize::serialize(&(*time).into().map(|time| rfc3339(to_micros(time))), serializer)
}
