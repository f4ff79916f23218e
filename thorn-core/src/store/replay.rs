//! Which of a subscription's deliveries to replay, and how many that came to.

use std::time::SystemTime;

use serde::Serialize;
use serde_json::{Value, json};
use uuid::Uuid;

use crate::clock::{Micros, to_micros};
use crate::error::{Error, Result};

/// Selects what `thorn.replay_subscription(..)` sends to a subscription again.
///
/// It starts as all of the subscription's failed deliveries, and its waiting retries.
///
/// ```
/// # use std::time::{Duration, SystemTime};
/// # use thorn_core::Replay;
/// let yesterday = SystemTime::now() - Duration::from_secs(86_400);
/// let after_an_outage = Replay::new().since(yesterday).missed();
/// ```
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
#[must_use]
pub struct Replay {
    #[doc(hidden)]
    pub since: Option<Micros>,
    #[doc(hidden)]
    pub until: Option<Micros>,
    #[doc(hidden)]
    pub missed: bool,
    #[doc(hidden)]
    pub before_subscription: bool,
    #[doc(hidden)]
    pub dry_run: bool,
}

impl Replay {
    /// The failed deliveries, and the waiting retries.
    pub fn new() -> Self {
        Self::default()
    }

    /// Only the deliveries that failed, and the missed events that were sent, at or after this time.
    pub fn since(self, time: impl Into<SystemTime>) -> Self {
        Self { since: Some(to_micros(time.into())), ..self }
    }

    /// Only the events that were sent before this time, even if their deliveries failed later.
    ///
    /// The replay fails unless this is later than [`since`](Self::since).
    pub fn until(self, time: impl Into<SystemTime>) -> Self {
        Self { until: Some(to_micros(time.into())), ..self }
    }

    /// Also delivers the retained events that the subscription takes and never got a delivery of, such
    /// as those sent while it was disabled.
    pub fn missed(self) -> Self {
        Self { missed: true, ..self }
    }

    /// The same as [`missed`](Self::missed), with the events from before the subscription was made.
    pub fn before_subscription(self) -> Self {
        Self { missed: true, before_subscription: true, ..self }
    }

    /// Only counts what would be sent, and sends nothing.
    pub fn dry_run(self) -> Self {
        Self { dry_run: true, ..self }
    }

    pub(crate) fn check(&self) -> Result<()> {
        if self.since.zip(self.until).is_some_and(|(since, until)| until <= since) {
            return Err(Error::invalid("until", "it must be later than `since`"));
        }
        Ok(())
    }
}

/// What a [`Replay`] has queued, or in a dry run would queue.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Replayed {
    /// The failed deliveries that are pending again.
    pub failed: u64,
    /// The retries that are due now, and no longer later.
    pub retries: u64,
    /// The new deliveries of missed events.
    pub missed: u64,
}

impl Replayed {
    /// The three counts together.
    pub fn total(&self) -> u64 {
        self.failed + self.retries + self.missed
    }

    /// As the API and the command give it. A plain replay has only its total.
    #[doc(hidden)]
    pub fn to_json(&self, replay: Replay) -> Value {
        if !replay.missed && !replay.dry_run {
            return json!({ "replayed": self.total() });
        }
        let mut shown = json!(self);
        shown["replayed"] = self.total().into();
        shown["dry_run"] = replay.dry_run.into();
        shown
    }
}

/// A replay, as the store is asked for it.
#[derive(Clone, Copy)]
#[allow(missing_docs)]
pub struct ReplayRequest {
    pub subscription: Uuid,
    pub replay: Replay,
    /// An older event may have had a delivery that has been purged, so it never counts as missed.
    pub retention: Micros,
    /// Whether the events in the outbox may be a relay's, which no fan-out must take.
    pub has_broker: bool,
}
