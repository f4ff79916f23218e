//! The delivery log, as users read it.

use std::fmt::{self, Display};
use std::str::FromStr;
use std::time::{Duration, SystemTime};

use serde::{Deserialize, Serialize, Serializer};
use uuid::Uuid;

use super::AttemptRow;
use crate::clock::{Micros, as_rfc3339, duration, from_micros, to_micros};
use crate::error::Error;

/// Where a delivery stands.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum DeliveryState {
    /// It is due, in flight, or waits for a retry or for an earlier event of its series.
    Pending,
    /// The target took it.
    Delivered,
    /// It ran out of attempts, and can be replayed.
    Failed,
    /// It was withdrawn while it was pending.
    Cancelled,
}

impl Display for DeliveryState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Pending => "pending",
            Self::Delivered => "delivered",
            Self::Failed => "failed",
            Self::Cancelled => "cancelled",
        })
    }
}

impl FromStr for DeliveryState {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self, Error> {
        let spelt = name.trim().to_ascii_lowercase().replace("canceled", "cancelled");
        let found = [Self::Pending, Self::Delivered, Self::Failed, Self::Cancelled]
            .into_iter()
            .find(|state| state.to_string() == spelt);
        found.ok_or_else(|| {
            Error::invalid(
                "state",
                format!("{name:?} is not pending, delivered, failed or cancelled"),
            )
        })
    }
}

/// What a pending delivery waits for. It displays as words that follow "waiting for".
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum WaitingFor {
    /// It is due, and a worker that can serve its target will take it in its turn.
    Worker,
    /// A worker has it, and is attempting it or about to.
    Answer,
    /// It has failed, and its next attempt is not due yet.
    Retry,
    /// An earlier event of its series is not finished.
    EarlierEvent,
    /// Its subscription is paused.
    Resume,
    /// Its target seems to be down, and gets only a probe now and then.
    Recovery,
    /// Its target has asked for a pause.
    RequestedPause,
    /// Its subscription has a rate limit.
    RateLimit,
    /// Its target has been disabled, so a worker will mark it as failed.
    Failure,
}

impl Display for WaitingFor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Worker => "a worker to take it",
            Self::Answer => "the target to answer",
            Self::Retry => "its next retry",
            Self::EarlierEvent => "an earlier event of its series",
            Self::Resume => "its subscription to be resumed",
            Self::Recovery => "the target, which is down, to recover",
            Self::RequestedPause => "the end of a pause that the target asked for",
            Self::RateLimit => "its turn under the rate limit",
            Self::Failure => "a worker to fail it, since the target is disabled",
        })
    }
}

/// One event for one target of a subscription, with how far its sending has come.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Delivery {
    /// The id in its `Hook-Delivery` header.
    pub id: Uuid,
    /// Where it stands.
    pub state: DeliveryState,
    /// What it waits for, while it is pending.
    pub waiting_for: Option<WaitingFor>,
    /// The event's name.
    pub event: String,
    /// The id in its `webhook-id` header.
    pub event_id: Uuid,
    /// Whether the event is a test.
    pub test: bool,
    /// Whether the event's payload, and the answers to it, have been erased.
    pub erased: bool,
    /// The event's subject.
    pub subject: Option<String>,
    /// The event's tenant.
    pub tenant: String,
    /// The subscription's id.
    pub subscription: Uuid,
    /// The subscription's owner.
    pub owner: Option<String>,
    /// The target's address, without its secret parts.
    pub target: String,
    /// How many attempts were made.
    pub attempts: u32,
    /// The status that the last attempt got.
    pub last_status: Option<u16>,
    /// Why the last attempt failed, or why there was none.
    pub last_error: Option<String>,
    /// When the event was sent.
    #[serde(serialize_with = "as_rfc3339")]
    pub created_at: SystemTime,
    /// When it is due. `None` if it is finished, paused, or waits for an earlier event.
    #[serde(serialize_with = "as_rfc3339")]
    pub next_attempt_at: Option<SystemTime>,
    /// When it was delivered, failed for good, or was cancelled.
    #[serde(serialize_with = "as_rfc3339")]
    pub finished_at: Option<SystemTime>,
}

impl Delivery {
    #[doc(hidden)]
    pub fn new(id: Uuid, state: DeliveryState) -> Self {
        Self {
            id,
            state,
            waiting_for: None,
            event: String::new(),
            event_id: Uuid::nil(),
            test: false,
            erased: false,
            subject: None,
            tenant: String::new(),
            subscription: Uuid::nil(),
            owner: None,
            target: String::new(),
            attempts: 0,
            last_status: None,
            last_error: None,
            created_at: SystemTime::UNIX_EPOCH,
            next_attempt_at: None,
            finished_at: None,
        }
    }
}

/// One try at a delivery.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Attempt {
    /// Its place among the delivery's attempts, from 1.
    pub number: u32,
    /// When it began, by the worker's clock.
    #[serde(serialize_with = "as_rfc3339")]
    pub started_at: SystemTime,
    /// How long it took.
    #[serde(rename = "duration_ms", serialize_with = "as_millis")]
    pub duration: Duration,
    /// Where it went, without the address's secret parts.
    pub target: String,
    /// The status of the answer, if there was one.
    pub status: Option<u16>,
    /// Why it failed, if it did.
    pub error: Option<String>,
    /// The first kibibyte of the answer's body.
    pub response: Option<String>,
}

impl From<&AttemptRow> for Attempt {
    fn from(row: &AttemptRow) -> Self {
        Self {
            number: row.number,
            started_at: from_micros(row.started_at),
            duration: duration(row.duration),
            target: row.target.to_string(),
            status: row.status,
            error: row.error.clone(),
            response: row.response.clone(),
        }
    }
}

fn as_millis<S: Serializer>(duration: &Duration, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.serialize_f64(duration.as_micros() as f64 / 1000.0)
}

/// Which deliveries to list. It starts as the newest 100.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
#[must_use]
pub struct DeliveryQuery {
    #[doc(hidden)]
    pub id: Option<Uuid>,
    #[doc(hidden)]
    pub state: Option<DeliveryState>,
    #[doc(hidden)]
    pub subscription: Option<Uuid>,
    #[doc(hidden)]
    pub event: Option<String>,
    #[doc(hidden)]
    pub event_id: Option<Uuid>,
    #[doc(hidden)]
    pub subject: Option<String>,
    #[doc(hidden)]
    pub tenant: Option<String>,
    #[doc(hidden)]
    pub owner: Option<String>,
    #[doc(hidden)]
    pub since: Option<Micros>,
    #[doc(hidden)]
    pub until: Option<Micros>,
    #[doc(hidden)]
    pub before: Option<Uuid>,
    #[doc(hidden)]
    pub limit: Option<usize>,
}

impl DeliveryQuery {
    /// The newest 100 deliveries.
    pub fn new() -> Self {
        Self::default()
    }

    /// Only the one with this id.
    pub fn id(mut self, id: Uuid) -> Self {
        self.id = Some(id);
        self
    }

    /// Only those in this state.
    pub fn state(mut self, state: DeliveryState) -> Self {
        self.state = Some(state);
        self
    }

    /// Only this subscription's.
    pub fn subscription(mut self, id: Uuid) -> Self {
        self.subscription = Some(id);
        self
    }

    /// Only those of events with this name, or that match this pattern, such as `order.*`.
    pub fn event(mut self, name: impl Into<String>) -> Self {
        self.event = Some(name.into());
        self
    }

    /// Only those of this one event.
    pub fn event_id(mut self, id: Uuid) -> Self {
        self.event_id = Some(id);
        self
    }

    /// Only those of events with this subject.
    pub fn subject(mut self, subject: impl Display) -> Self {
        self.subject = Some(subject.to_string());
        self
    }

    /// Only this tenant's.
    pub fn tenant(mut self, tenant: impl Display) -> Self {
        self.tenant = Some(tenant.to_string());
        self
    }

    /// Only those of this owner's subscriptions.
    pub fn owner(mut self, owner: impl Display) -> Self {
        self.owner = Some(owner.to_string());
        self
    }

    /// Only those of events that were sent at or after this time.
    pub fn since(mut self, time: impl Into<SystemTime>) -> Self {
        self.since = Some(to_micros(time.into()));
        self
    }

    /// Only those of events that were sent before this time.
    pub fn until(mut self, time: impl Into<SystemTime>) -> Self {
        self.until = Some(to_micros(time.into()));
        self
    }

    /// Only those older than the delivery with this id, which was the last of the previous page.
    ///
    /// The listing fails if no delivery has this id.
    pub fn before(mut self, last: Uuid) -> Self {
        self.before = Some(last);
        self
    }

    /// At most this many.
    pub fn limit(mut self, limit: usize) -> Self {
        self.limit = Some(limit);
        self
    }
}
