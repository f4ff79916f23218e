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

/// Reads an RFC 3339 time.
pub fn parse_time(text: &str) -> Result<SystemTime, String> {
    DateTime::parse_from_rfc3339(text.trim())
        .map(Into::into)
        .map_err(|_| format!("{text:?} is not a time with a zone, such as 2030-01-31T12:00:00Z"))
}

/// Reads seconds (`1.5`), or a number with one of the units `ms`, `s`, `m`, `h` and `d`.
pub fn parse_duration(text: &str) -> Result<Duration, String> {
    let text = text.trim();
    let (number, unit) =
        text.split_at(text.find(|c: char| !c.is_ascii_digit() && c != '.').unwrap_or(text.len()));
    let unit = match unit.trim_start() {
        "ms" => Some(0.001),
        "" | "s" => Some(1.0),
        "m" | "min" => Some(60.0),
        "h" => Some(3600.0),
        "d" => Some(86_400.0),
        _ => None,
    };
    let seconds = unit.zip(number.parse::<f64>().ok()).map(|(unit, number)| number * unit);
    match seconds {
        Some(seconds) if seconds <= 100.0 * 365.0 * 86_400.0 => {
            Ok(Duration::from_micros((seconds * 1e6).round() as u64))
        }
        Some(_) => Err(format!("{text:?} is longer than 100 years")),
        None => Err(format!(
            "{text:?} is not a duration; write seconds (1.5) or a unit (500ms, 30s, 5m, 2h, 7d)"
        )),
    }
}

/// Serialises a time, or an optional one, as RFC 3339.
pub fn as_rfc3339<S: serde::Serializer>(
    time: &(impl Into<Option<SystemTime>> + Copy),
    serializer: S,
) -> Result<S::Ok, S::Error> {
    serde::Serialize::serialize(&(*time).into().map(|time| rfc3339(to_micros(time))), serializer)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    #[test]
    fn what_is_not_a_duration_is_refused() {
        for text in
            ["", "-1", "1,5", "1e3", "NaN", "inf", "5 years", "1h30m", "1.2.3", "99999999999d"]
        {
            assert!(parse_duration(text).is_err(), "{text}");
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

        #[test]
        fn units_scale_the_number(count in 0u64..30_000, space in " ?") {
            for (unit, millis) in [("ms", 1), ("", 1000), ("s", 1000), ("m", 60_000), ("h", 3_600_000), ("d", 86_400_000)] {
                prop_assert_eq!(
                    parse_duration(&format!(" {count}{space}{unit}")),
                    Ok(Duration::from_millis(count * millis))
                );
            }
            let decimal = format!("{}.{:03}", count / 1000, count % 1000);
            prop_assert_eq!(parse_duration(&decimal), Ok(Duration::from_millis(count)));
        }

        #[test]
        fn a_refusal_quotes_the_text(text in ".{0,12}") {
            if let Err(reason) = parse_duration(&text) {
                let quoted = format!("{:?}", text.trim());
                prop_assert!(reason.starts_with(&quoted));
            }
        }
    }
}
