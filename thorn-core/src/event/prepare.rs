//! Turns an [`Event`] and its payload into a checked row for the outbox.

use std::collections::BTreeSet;
use std::sync::Arc;

use serde::Serialize;
use uuid::Uuid;

use super::context::Context;
use super::headers::Headers;
use super::limits::{MAX_TEXT, check_text};
use super::pattern::{check_any_name, check_name, is_reserved};
use super::payload::Payload;
use super::reverse::Reverser;
use super::{DEFAULT_TENANT, Event, EventFlags, NewEvent, digest};
use crate::error::{Error, Result, SettingsOrigin};

/// What every event of one `Thorn` is built with.
#[allow(missing_docs)]
pub struct EventOptions {
    /// The source of events that name none.
    pub source: String,
    pub max_payload: usize,
    pub public_without_sender: bool,
    pub(crate) origin: SettingsOrigin,
    /// The names that this process declares as kept from owners. Their events are marked when they
    /// are sent, since behind a broker the workers have another catalog.
    pub internal: BTreeSet<String>,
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

impl Event {
    /// Serialises `payload`, and makes the row of one send.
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

    /// Each value comes from the draft if it has one, else from the event, else from the
    /// environment.
    fn assemble(&self, draft: Draft, environment: EventEnvironment<'_>) -> Result<NewEvent> {
        let EventEnvironment { options, context } = environment;
        let context = if self.extra.context.is_empty() { context } else { &self.extra.context };
        draft
            .payload
            .check(options.max_payload)
            .map_err(|error| options.origin.complete_advice_in(error))?;
        let flags = self.flags_with(&draft, options);
        let tenant = draft.tenant.or_else(|| self.tenant.clone().or(context.tenant.clone()));
        let mut extra = self.extra.clone();
        extra.headers.extend(draft.headers);
        extra.context = context.clone();
        let mut event = NewEvent {
            uuid: Uuid::now_v7(),
            name: self.name.clone(),
            tenant: tenant.unwrap_or_else(|| DEFAULT_TENANT.to_owned()),
            sender: draft.sender.or_else(|| self.sender.clone()),
            source: self.source.as_ref().unwrap_or(&options.source).clone(),
            subject: draft.subject.or_else(|| self.subject.clone().or(draft.row.clone())),
            series: draft.series.or_else(|| self.series.clone()).or(draft.row),
            flags,
            payload: draft.payload.into_text(),
            extra: extra.store()?,
        };
        event.check()?;
        if let Some(key) = &self.idempotency_key {
            make_idempotent(&mut event, key)?;
        }
        Ok(event)
    }

    /// The event's own flags, and those that follow from this send.
    fn flags_with(&self, draft: &Draft, options: &EventOptions) -> EventFlags {
        let mut flags = self.flags;
        let has_sender = draft.sender.is_some() || self.sender.is_some();
        if !has_sender && options.public_without_sender && !is_reserved(&self.name) {
            flags.insert(EventFlags::PUBLIC);
        }
        if options.internal.contains(&self.name) {
            flags.insert(EventFlags::INTERNAL);
        }
        // Only a series that is named has a counter. The default one of a model's row is only
        // ordered.
        if draft.series.is_some() || self.series.is_some() {
            flags.insert(EventFlags::NUMBERED);
        }
        if draft.row.is_some() {
            flags.insert(EventFlags::MODEL);
        }
        flags
    }
}

/// Derives the event's id from `key`, so that a repeat has the id of an event that is stored
/// already.
fn make_idempotent(event: &mut NewEvent, key: &str) -> Result<()> {
    check_text("idempotency_key", key, MAX_TEXT)?;
    let bits = digest(&[&event.tenant, &event.source, key]);
    event.uuid = uuid::Builder::from_custom_bytes(bits).into_uuid();
    event.flags.insert(EventFlags::IDEMPOTENT);
    Ok(())
}
