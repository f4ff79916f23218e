//! When to try a delivery again. The policy is a pure function of the number of failures.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::clock::{Micros, micros};
use crate::error::{Error, Result};

/// When to try a failed delivery again. What it leaves open comes from the worker's settings.
///
/// A value that is out of range is refused when the event is sent, or for a handler when the
/// `Thorn` is built.
///
/// ```
/// # use std::time::Duration;
/// # use thorn_core::{Event, Retry};
/// let event = Event::new("invoice.paid").retry(Retry::new().max(3).delay(Duration::from_secs(5)));
/// ```
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[must_use]
pub struct Retry {
    #[serde(skip_serializing_if = "Option::is_none")]
    max: Option<u32>,
    #[serde(skip_serializing_if = "Option::is_none")]
    delay: Option<Micros>,
    #[serde(skip_serializing_if = "Option::is_none")]
    backoff: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    jitter: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    schedule: Option<Vec<Micros>>,
}

impl Retry {
    /// Retries as the settings say, even if they turn retrying off.
    pub fn new() -> Self {
        Self::default()
    }

    /// One attempt and no retry.
    pub fn never() -> Self {
        Self::new().max(0)
    }

    /// One retry after each of these waits, exactly.
    pub fn schedule(waits: impl IntoIterator<Item = Duration>) -> Self {
        let schedule = Some(waits.into_iter().map(micros).collect());
        Self { schedule, ..Self::new() }
    }

    /// How many retries follow the first attempt.
    pub fn max(mut self, retries: u32) -> Self {
        self.max = Some(retries);
        self
    }

    /// The wait before the first retry.
    pub fn delay(mut self, delay: Duration) -> Self {
        self.delay = Some(micros(delay));
        self
    }

    /// The factor, from 1 to 1,000, between one wait and the next. 1 keeps the wait fixed.
    pub fn backoff(mut self, factor: f64) -> Self {
        self.backoff = Some(factor);
        self
    }

    /// The fraction, from 0 to 1, by which each wait is randomly longer or shorter.
    pub fn jitter(mut self, fraction: f64) -> Self {
        self.jitter = Some(fraction);
        self
    }

    pub(crate) fn is_never(&self) -> bool {
        self.max == Some(0)
    }

    pub(crate) fn check(&self) -> Result<()> {
        if self.backoff.is_some_and(|factor| !(1.0..=1000.0).contains(&factor)) {
            return Err(Error::invalid("retry", "the backoff must be from 1 to 1000"));
        }
        if self.jitter.is_some_and(|fraction| !(0.0..=1.0).contains(&fraction)) {
            return Err(Error::invalid("retry", "the jitter must be from 0 to 1"));
        }
        Ok(())
    }
}

/// The retry settings. They decide whatever an event's own [`Retry`] leaves open.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct RetryOptions {
    /// Whether an event with no policy of its own is retried.
    pub enabled: bool,
    pub max: u32,
    pub delay: Micros,
    pub backoff: f64,
    pub jitter: f64,
    pub max_delay: Micros,
    /// Exact waits. If there are any, they replace the growing ones for events that set nothing.
    pub schedule: Vec<Micros>,
}

#[cfg(test)]
impl RetryOptions {
    /// What the default settings give. A test of the settings checks that it still is.
    pub fn defaults() -> Self {
        Self {
            enabled: true,
            max: 10,
            delay: 60_000_000,
            backoff: 2.0,
            jitter: 0.1,
            max_delay: 86_400_000_000,
            schedule: Vec::new(),
        }
    }
}

/// How long the retries go on after a delivery's `failures`-th failure, without their jitter. `None`
/// if it has failed for good. Retries beyond the next thousand are not counted.
pub(crate) fn time_left(
    own: Option<&Retry>,
    options: &RetryOptions,
    failures: u32,
) -> Option<Micros> {
    let waits = (failures..failures.saturating_add(1000)).map_while(|n| wait(own, options, n, 0.5));
    waits.reduce(Micros::saturating_add)
}

/// The wait after a delivery's `failures`-th failure, or `None` when it has failed for good.
///
/// `chance` is a random number from 0 to 1.
pub(crate) fn wait(
    own: Option<&Retry>,
    options: &RetryOptions,
    failures: u32,
    chance: f64,
) -> Option<Micros> {
    let unset = Retry::new();
    let own = match own {
        Some(own) => own,
        None if options.enabled => &unset,
        None => return None,
    };
    let retries_done = failures.saturating_sub(1);
    if own.max.is_some_and(|max| retries_done >= max) {
        return None;
    }
    if let Some(schedule) = &own.schedule {
        return schedule.get(retries_done as usize).copied();
    }
    if *own == unset && !options.schedule.is_empty() {
        return options.schedule.get(retries_done as usize).copied();
    }
    if retries_done >= own.max.unwrap_or(options.max) {
        return None;
    }
    let first = own.delay.unwrap_or(options.delay) as f64;
    let backoff = own.backoff.unwrap_or(options.backoff);
    let jitter = own.jitter.unwrap_or(if backoff > 1.0 { options.jitter } else { 0.0 });
    let longest = first.max(options.max_delay as f64);
    // The factor is capped so that it stays finite, since zero times infinity is not a number.
    let grown = first * backoff.powf(retries_done.into()).min(1e12);
    Some((grown.min(longest) * (1.0 + jitter * (2.0 * chance - 1.0))) as Micros)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn waits(own: Option<Retry>, options: RetryOptions, chance: f64) -> Vec<i64> {
        (1..)
            .map_while(|failures| wait(own.as_ref(), &options, failures, chance))
            .map(|wait| (wait as f64 / 1e6).round() as i64)
            .collect()
    }

    #[test]
    fn the_default_doubles_a_minute_ten_times() {
        let expected: Vec<i64> = (0..10).map(|n| 60 << n).collect();
        assert_eq!(waits(None, RetryOptions::defaults(), 0.5), expected);
        assert_eq!(waits(None, RetryOptions::defaults(), 0.0)[0], 54);
        assert_eq!(waits(None, RetryOptions::defaults(), 1.0)[0], 66);
    }

    #[test]
    fn a_backoff_of_one_keeps_the_delay_fixed() {
        let options = RetryOptions { backoff: 1.0, max: 3, ..RetryOptions::defaults() };
        assert_eq!(waits(None, options, 1.0), [60, 60, 60]);
    }

    #[test]
    fn waits_stop_growing_at_the_cap() {
        let waits = waits(Some(Retry::new().max(5000)), RetryOptions::defaults(), 0.5);
        assert_eq!((waits.len(), waits[4999]), (5000, 86_400));
    }

    #[test]
    fn an_event_overrides_the_settings() {
        let seconds = |all: [u64; 2]| all.map(Duration::from_secs);
        let scheduled = || RetryOptions {
            schedule: seconds([1, 2]).map(micros).into(),
            ..RetryOptions::defaults()
        };
        assert_eq!(waits(None, scheduled(), 0.9), [1, 2]);
        assert_eq!(waits(Some(Retry::schedule(seconds([7, 9]))), scheduled(), 0.9), [7, 9]);
        assert!(waits(Some(Retry::never()), scheduled(), 0.9).is_empty());
        let off = || RetryOptions { enabled: false, ..RetryOptions::defaults() };
        assert!(waits(None, off(), 0.5).is_empty());
        assert_eq!(waits(Some(Retry::new().max(1)), off(), 0.5), [60]);
    }
}
