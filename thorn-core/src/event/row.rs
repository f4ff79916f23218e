//! An event as a row of the outbox, before and after it is inserted.
#![allow(missing_docs)]

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::limits::{MAX_NAME, MAX_TEXT, check_text};
use super::{EventFlags, digest};
use crate::clock::Micros;
use crate::error::{Error, Result};

/// An outbox row, checked and ready to insert.
#[derive(Clone, Serialize, Deserialize)]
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
    /// What only an attempt reads, as JSON: headers, a timeout, a retry policy and the context.
    pub extra: Option<String>,
}

impl NewEvent {
    pub(crate) fn check(&self) -> Result<()> {
        check_text("tenant", &self.tenant, MAX_NAME)?;
        check_text("source", &self.source, MAX_NAME)?;
        for (field, text) in
            [("sender", &self.sender), ("subject", &self.subject), ("series", &self.series)]
        {
            if let Some(text) = text {
                check_text(field, text, MAX_TEXT)?;
            }
        }
        // In Tapis it is no fault to end a series or a subject that the event does not have.
        if self.flags.contains(EventFlags::TAPIS) {
            return Ok(());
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

/// An event as the outbox holds it.
pub struct StoredEvent {
    pub id: EventId,
    pub uuid: Uuid,
    pub name: String,
    pub tenant: String,
    pub sender: Option<String>,
    pub source: String,
    pub subject: Option<String>,
    pub series: Option<String>,
    /// Its number in a numbered series, once it has been fanned out.
    pub sequence: Option<i64>,
    pub flags: EventFlags,
    pub created_at: Micros,
    /// JSON. A fan-out that needs no payloads does not read them, and leaves this empty.
    pub payload: Vec<u8>,
    pub extra: Option<String>,
}

impl StoredEvent {
    pub fn is_test(&self) -> bool {
        self.flags.contains(EventFlags::DIRECT)
    }

    pub fn series_id(&self) -> Option<SeriesId> {
        let subject = self.subject.as_deref();
        Some(SeriesId::new(
            &self.tenant,
            &self.source,
            self.series.as_deref()?,
            subject,
            self.flags,
        ))
    }

    /// Whether the numbers of its series start again after it.
    pub fn ends_series(&self) -> bool {
        self.flags.contains(EventFlags::END_SERIES)
            || self.flags.contains(EventFlags::TAPIS | EventFlags::CLOSE_SUBJECT)
    }
}

/// `thorn_series.id`: the digest of a series' tenant, source and name.
#[derive(Clone, Copy)]
pub struct SeriesId(pub [u8; 16]);

impl SeriesId {
    /// `subject` and `flags` are those of an event in the series.
    pub fn new(
        tenant: &str,
        source: &str,
        series: &str,
        subject: Option<&str>,
        flags: EventFlags,
    ) -> Self {
        Self(match subject.filter(|_| flags.contains(EventFlags::TAPIS)) {
            Some(subject) => digest(&[tenant, source, series, subject]),
            None => digest(&[tenant, source, series]),
        })
    }

    /// Its short form, by which deliveries are kept in order.
    pub fn key(self) -> SeriesKey {
        SeriesKey(u128::from_be_bytes(self.0) as i64)
    }
}

/// `thorn_events.id`. It rises in the order of insertion, which need not be that of commits.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct EventId(pub i64);

/// `thorn_deliveries.series_key`: the last 64 bits of the digest of a series.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct SeriesKey(pub i64);
