//! Events, from their declaration to the row that goes into the outbox.

pub(crate) mod context;
pub(crate) mod filter;
pub(crate) mod headers;
pub(crate) mod pattern;
pub(crate) mod payload;
pub(crate) mod retry;
pub(crate) mod reverse;

use std::fmt::Display;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use self::context::Context;
use self::headers::Headers;
use self::pattern::{check_any_name, check_name, is_reserved};
use self::payload::Payload;
use self::retry::Retry;
use self::reverse::Reverser;
use crate::clock::{Micros, micros, to_micros};
use crate::error::{Error, Result};
use crate::store::digest;
use crate::text::check_label;

pub(crate) const DEFAULT_TENANT: &str = "default";

/// The longest tenant, owner or source, in bytes. These are indexed.
pub(crate) const MAX_NAME: usize = 255;

/// The longest subject, series, sender or user, in bytes.
pub(crate) const MAX_LABEL: usize = 8192;

/// A named fact, and how it is to be delivered.
///
/// To change something for one send, clone the event.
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

/// Where an event can be sent: a transaction or a hooked connection.
pub trait Outbox {
    /// The event's id or an error; on an async connection, a future of that.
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
    /// An event whose name is parts joined by dots, such as `user.created`.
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

    /// Stores the event in `outbox`, to be delivered if that commits, and gives its id.
    pub fn send<'a, O: Outbox>(&self, payload: impl Serialize, outbox: &'a mut O) -> O::Sent<'a> {
        outbox.put(|environment| self.prepare(&payload, environment))
    }

    /// Names the owner whose subscriptions receive the event.
    pub fn sender(mut self, owner: impl Display) -> Self {
        self.sender = Some(owner.to_string());
        self
    }

    /// Lets every owner in the tenant receive the event.
    pub fn public(mut self) -> Self {
        self.flags.insert(EventFlags::PUBLIC);
        self
    }

    /// Sets the tenant, in place of the context's.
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
    pub fn end_series(mut self) -> Self {
        self.flags.insert(EventFlags::END_SERIES);
        self
    }

    /// Deletes the tenant's subscriptions to exactly this subject, once their deliveries finish.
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

    /// Makes a repeat harmless: one event is stored for a tenant, source and key until it is purged.
    pub fn idempotency_key(mut self, key: impl Display) -> Self {
        self.idempotency_key = Some(key.to_string());
        self
    }

    /// Adds a header to the event's webhook requests.
    pub fn header(mut self, name: &str, value: impl Display) -> Self {
        self.extra.headers.insert(name, value.to_string());
        self
    }

    /// How long one attempt may take, in place of the `event_timeout` setting.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.extra.timeout = Some(micros(timeout));
        self
    }

    /// When to try again after a failure, in place of the `retry` settings.
    pub fn retry(mut self, policy: Retry) -> Self {
        self.extra.retry = Some(policy);
        self
    }

    #[doc(hidden)]
    pub fn prepare(
        &self,
        payload: &impl Serialize,
        environment: EventEnvironment<'_>,
    ) -> Result<NewEvent> {
        let payload = Payload::new(payload).map_err(|reason| Error::event(&self.name, reason))?;
        self.complete(Draft::new(payload), environment)
    }

    /// Joins what the event declares with what one send adds to it.
    #[doc(hidden)]
    pub fn complete(&self, draft: Draft, environment: EventEnvironment<'_>) -> Result<NewEvent> {
        check_name(&self.name)?;
        self.assemble(draft, environment).map_err(|reason| Error::event(&self.name, reason))
    }

    /// Prepares one of Thorn's own events, whose names users cannot send.
    #[doc(hidden)]
    pub fn prepare_reserved(
        &self,
        payload: &impl Serialize,
        environment: EventEnvironment<'_>,
    ) -> Result<NewEvent> {
        let draft =
            Draft::new(Payload::new(payload).map_err(|reason| Error::event(&self.name, reason))?);
        check_any_name(&self.name)?;
        self.assemble(draft, environment)
    }

    fn assemble(&self, draft: Draft, environment: EventEnvironment<'_>) -> Result<NewEvent> {
        let EventEnvironment { options, context } = environment;
        let context = if self.extra.context.is_empty() { context } else { &self.extra.context };
        draft.payload.check(options.max_payload)?;
        let mut flags = self.flags;
        let sender = draft.sender.or_else(|| self.sender.clone());
        if sender.is_none() && options.public_without_sender && !is_reserved(&self.name) {
            flags.insert(EventFlags::PUBLIC);
        }
        let series = draft.series.or_else(|| self.series.clone());
        if series.is_some() {
            flags.insert(EventFlags::NUMBERED);
        }
        if draft.row.is_some() {
            flags.insert(EventFlags::MODEL);
        }
        let tenant = draft.tenant.or_else(|| self.tenant.clone().or(context.tenant.clone()));
        let mut extra = self.extra.clone();
        extra.headers.extend(draft.headers);
        extra.context = context.clone();
        let mut event = NewEvent {
            uuid: Uuid::now_v7(),
            name: self.name.clone(),
            tenant: tenant.unwrap_or_else(|| DEFAULT_TENANT.to_owned()),
            sender,
            source: self.source.as_ref().unwrap_or(&options.source).clone(),
            subject: draft.subject.or_else(|| self.subject.clone().or(draft.row.clone())),
            series: series.or(draft.row),
            flags,
            payload: draft.payload.into_text(),
            extra: extra.store()?,
        };
        event.check()?;
        if let Some(key) = &self.idempotency_key {
            check_label("idempotency_key", key, MAX_LABEL)?;
            event.uuid =
                uuid::Builder::from_custom_bytes(digest(&[&event.tenant, &event.source, key]))
                    .into_uuid();
            event.flags.insert(EventFlags::IDEMPOTENT);
        }
        Ok(event)
    }
}

/// What every event of one `Thorn` is built with.
#[allow(missing_docs)]
pub struct EventOptions {
    /// The source of events that name none.
    pub source: String,
    pub max_payload: usize,
    pub public_without_sender: bool,
    pub reverser: Option<Arc<dyn Reverser>>,
}

/// What an event takes from outside itself: its `Thorn`'s options, and the request's context.
#[derive(Clone, Copy)]
#[allow(missing_docs)]
pub struct EventEnvironment<'a> {
    pub options: &'a EventOptions,
    pub context: &'a Context,
}

/// What one send adds to an event's declaration.
#[allow(missing_docs)]
pub struct Draft {
    pub payload: Payload,
    pub tenant: Option<String>,
    pub sender: Option<String>,
    pub subject: Option<String>,
    pub series: Option<String>,
    pub headers: Headers,
    /// `table/key` for a model event: its subject and series unless they are named.
    pub row: Option<String>,
}

impl Draft {
    /// A send that adds only its payload.
    pub fn new(payload: Payload) -> Self {
        let headers = Headers::default();
        Self {
            payload,
            tenant: None,
            sender: None,
            subject: None,
            series: None,
            headers,
            row: None,
        }
    }
}

/// An outbox row, checked and ready to insert.
#[derive(Clone, Serialize, Deserialize)]
#[allow(missing_docs)]
pub struct NewEvent {
    pub uuid: Uuid,
    pub name: String,
    pub tenant: String,
    pub sender: Option<String>,
    pub source: String,
    pub subject: Option<String>,
    pub series: Option<String>,
    pub flags: EventFlags,
    pub payload: String,
    /// What only a delivery reads, as JSON.
    pub extra: Option<String>,
}

impl NewEvent {
    pub(crate) fn check(&self) -> Result<()> {
        check_label("tenant", &self.tenant, MAX_NAME)?;
        check_label("source", &self.source, MAX_NAME)?;
        for (field, label) in
            [("sender", &self.sender), ("subject", &self.subject), ("series", &self.series)]
        {
            label.as_deref().map_or(Ok(()), |label| check_label(field, label, MAX_LABEL))?;
        }
        if self.flags.contains(EventFlags::END_SERIES) && self.series.is_none() {
            return Err(Error::invalid("end_series", "the event is in no series; give it one"));
        }
        if self.flags.contains(EventFlags::CLOSE_SUBJECT) && self.subject.is_none() {
            let field = "delete_subscriptions_matching_subject";
            return Err(Error::invalid(field, "the event has no subject; give it one"));
        }
        Ok(())
    }
}

/// The yes-or-no facts about an event. They are stored, and sent to a broker, as one integer.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct EventFlags(i64);

bitflags::bitflags! {
    impl EventFlags: i64 {
        /// Every owner may receive it.
        const PUBLIC = 1;
        /// Its payload is a model event's envelope.
        const MODEL = 2;
        /// Its series has a counter.
        const NUMBERED = 4;
        /// It drops its series' counter.
        const END_SERIES = 8;
        /// It ends the subscriptions to its subject.
        const CLOSE_SUBJECT = 16;
        /// Its UUID comes from an idempotency key or a broker, and may be stored already.
        const IDEMPOTENT = 32;
        /// It goes only to the subscription that its subject names.
        const DIRECT = 64;
    }
}

/// The parts of an event that fan-out never reads. Most events have none, and store NULL.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Extra {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub user: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub timestamp: Option<Micros>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub timeout: Option<Micros>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub retry: Option<Retry>,
    #[serde(skip_serializing_if = "Headers::is_empty")]
    pub headers: Headers,
    #[serde(skip_serializing_if = "Context::is_empty")]
    pub context: Context,
}

impl Extra {
    pub fn store(&self) -> Result<Option<String>> {
        self.headers.check()?;
        self.retry.as_ref().map_or(Ok(()), Retry::check)?;
        self.user.as_deref().map_or(Ok(()), |user| check_label("user", user, MAX_LABEL))?;
        if self.timeout == Some(0) {
            return Err(Error::invalid("timeout", "it must be longer than zero"));
        }
        let Self { user, timestamp, timeout, retry, headers, context } = self;
        if user.is_none()
            && timestamp.or(*timeout).is_none()
            && retry.is_none()
            && headers.is_empty()
            && context.is_empty()
        {
            return Ok(None);
        }
        serde_json::to_string(self).map(Some).map_err(|error| Error::invalid("event", error))
    }

    pub fn load(stored: Option<&str>) -> Result<Self, String> {
        // The parser's own message may quote a header's value.
        stored.map_or_else(|| Ok(Self::default()), serde_json::from_str).map_err(|error| {
            format!("the event's `extra` column is unreadable at character {}", error.column())
        })
    }
}
