//! Events: how one is declared here, and all that it is made of in the modules below.

pub(crate) mod context;
mod digest;
mod extra;
pub(crate) mod filter;
mod flags;
pub(crate) mod headers;
pub(crate) mod limits;
pub(crate) mod pattern;
pub(crate) mod payload;
mod prepare;
pub(crate) mod retry;
pub(crate) mod reverse;
mod row;
mod typed;

use std::fmt::Display;
use std::time::{Duration, SystemTime};

use serde::Serialize;

use self::context::Context;
pub use self::digest::digest;
pub(crate) use self::extra::Extra;
pub use self::flags::EventFlags;
pub use self::prepare::{Draft, EventEnvironment, EventOptions};
use self::retry::Retry;
pub use self::row::{EventId, NewEvent, SeriesId, SeriesKey, StoredEvent};
pub use self::typed::TypedEvent;
use crate::clock::{micros, to_micros};
use crate::error::Result;

/// The tenant of the events and subscriptions that name none.
pub(crate) const DEFAULT_TENANT: &str = "default";

/// An event that you send by hand: its name, and how it is to be delivered.
///
/// To change something for one send, clone the event.
///
/// ```
/// # use thorn_core::Event;
/// let paid = Event::new("invoice.paid").sender(42).subject("invoices/7");
/// ```
///
/// # Errors
///
/// The methods that set a value never fail. The event is checked when it is sent, and one that is
/// refused is not stored:
///
/// - [`ThornError::Invalid`](crate::Error::Invalid) if its name breaks the rules of
///   [`new`](Self::new).
/// - [`ThornError::Event`](crate::Error::Event) if the payload cannot be serialised, exceeds the
///   `max_payload` setting, or is nested more than 100 levels deep.
/// - The same if a text is empty, has a NUL character or is too long. A tenant or source can have
///   255 bytes, and a sender, subject, series, user or idempotency key 8,192.
/// - The same if another value breaks the rule that its method gives.
#[derive(Clone, Debug)]
#[must_use]
pub struct Event {
    name: String,
    tenant: Option<String>,
    sender: Option<String>,
    source: Option<String>,
    subject: Option<String>,
    series: Option<String>,
    idempotency_key: Option<String>,
    flags: EventFlags,
    extra: Extra,
}

/// Where an event can be sent: the `tx` of `thorn.transaction(conn, ..)`, or `thorn.on(conn)`.
pub trait Outbox {
    /// A `Result` with the event's id, or on an async connection a future of that.
    type Sent<'a>
    where
        Self: 'a;

    #[doc(hidden)]
    fn put(
        &mut self,
        build: impl FnOnce(EventEnvironment<'_>) -> Result<NewEvent>,
    ) -> Self::Sent<'_>;
}

impl Event {
    /// Makes an event whose name is parts joined by dots, such as `user.created`.
    ///
    /// A part has ASCII letters, digits, `_`, `-`, `:` and `~`. Sending fails for any other name,
    /// for one longer than 255 characters, and for one that starts with `thorn.`.
    pub fn new(name: impl Into<String>) -> Self {
        Self {
            name: name.into(),
            tenant: None,
            sender: None,
            source: None,
            subject: None,
            series: None,
            idempotency_key: None,
            flags: EventFlags::default(),
            extra: Extra::default(),
        }
    }

    /// The event's name.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// Sends the event in a transaction, and returns its id. It is delivered only if that commits.
    ///
    /// `outbox` is the `tx` of `thorn.transaction(conn, ..)`, or `&mut thorn.on(conn)`.
    ///
    /// # Errors
    ///
    /// These are variants of `thorn_diesel::Error`:
    ///
    /// - `Thorn` if the [event is refused](Event#errors), or Thorn's tables are missing.
    /// - `Diesel` if the database fails to store it.
    /// - `Aborted` if an earlier error has left the transaction unable to commit.
    /// - `UnknownCommit` if an eager handler takes the event, and Diesel opened the transaction.
    pub fn send<'a, O: Outbox>(&self, payload: impl Serialize, outbox: &'a mut O) -> O::Sent<'a> {
        outbox.put(|environment| self.prepare(&payload, environment))
    }

    /// Names the owner, one of your customers, whose subscriptions receive the event.
    ///
    /// Subscriptions that have no owner receive it too.
    pub fn sender(mut self, owner: impl Display) -> Self {
        self.sender = Some(owner.to_string());
        self
    }

    /// Lets the subscriptions of every owner in the tenant receive the event, not only its
    /// sender's.
    pub fn public(mut self) -> Self {
        self.flags.insert(EventFlags::PUBLIC);
        self
    }

    /// Keeps the event from every owner, whatever the catalog says.
    #[doc(hidden)]
    pub fn internal(mut self) -> Self {
        self.flags.insert(EventFlags::INTERNAL);
        self
    }

    /// Makes it behave as an event does in Tapis.
    #[doc(hidden)]
    pub fn of_tapis(mut self) -> Self {
        self.flags.insert(EventFlags::TAPIS);
        self
    }

    /// Notes the media type of a CloudEvent's data. If that is not JSON, the payload stands for text.
    #[doc(hidden)]
    pub fn data_content_type(mut self, content_type: String) -> Self {
        self.extra.content_type = Some(content_type);
        self
    }

    /// Sets the tenant, in place of the context's. Only that tenant's subscriptions get the event.
    pub fn tenant(mut self, tenant: impl Display) -> Self {
        self.tenant = Some(tenant.to_string());
        self
    }

    /// Names the service that the event comes from, in place of the `source` setting.
    pub fn source(mut self, source: impl Display) -> Self {
        self.source = Some(source.to_string());
        self
    }

    /// Names what the event is about. Subscriptions can filter on it.
    pub fn subject(mut self, subject: impl Display) -> Self {
        self.subject = Some(subject.to_string());
        self
    }

    /// Puts the event in a series, whose events are numbered and reach each target in order.
    pub fn series(mut self, series: impl Display) -> Self {
        self.series = Some(series.to_string());
        self
    }

    /// Makes this the last event of its series, whose numbers then start again from 1.
    ///
    /// Sending fails if the event is in no series.
    pub fn end_series(mut self) -> Self {
        self.flags.insert(EventFlags::END_SERIES);
        self
    }

    /// Deletes the tenant's subscriptions to exactly this subject, once their deliveries finish.
    ///
    /// Sending fails if the event has no subject.
    pub fn delete_subscriptions_matching_subject(mut self) -> Self {
        self.flags.insert(EventFlags::CLOSE_SUBJECT);
        self
    }

    /// Names the user who caused the event, in place of the context's.
    pub fn user(mut self, user: impl Display) -> Self {
        self.extra.user = Some(user.to_string());
        self
    }

    /// Attaches a request's context, in place of that of the transaction.
    pub fn context(mut self, context: Context) -> Self {
        self.extra.context = context;
        self
    }

    /// Says when it happened, if that is not when it is sent.
    pub fn timestamp(mut self, at: impl Into<SystemTime>) -> Self {
        self.extra.timestamp = Some(to_micros(at.into()));
        self
    }

    /// Makes it harmless to send the event twice.
    ///
    /// Only one event is stored for a tenant, source and key, until that event is purged. A repeat
    /// succeeds, and returns the same id.
    pub fn idempotency_key(mut self, key: impl Display) -> Self {
        self.idempotency_key = Some(key.to_string());
        self
    }

    /// Adds a header to the event's webhook requests.
    ///
    /// Sending fails if the name or value is not valid in HTTP, if Thorn keeps the name for itself,
    /// as it does `Content-Type` and `webhook-id`, or if the headers together exceed 16 KiB.
    pub fn header(mut self, name: &str, value: impl Display) -> Self {
        self.extra.headers.insert(name, value.to_string());
        self
    }

    /// Sets how long one attempt may take, in place of the `event_timeout` setting.
    ///
    /// Sending fails if it is zero.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.extra.timeout = Some(micros(timeout));
        self
    }

    /// Sets when to try again after a failure, in place of the `retry` settings.
    ///
    /// Sending fails if the policy's [backoff](Retry::backoff) or [jitter](Retry::jitter) is out of
    /// range.
    pub fn retry(mut self, policy: Retry) -> Self {
        self.extra.retry = Some(policy);
        self
    }
}
