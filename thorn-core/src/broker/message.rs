//! An event as a broker carries it.

use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use uuid::Uuid;

use crate::clock::{rfc3339, to_micros};
use crate::event::pattern::check_any_name;
use crate::event::{EventFlags, Extra, NewEvent, StoredEvent, digest};
use crate::input::parse_time;

/// One event on its way to a broker.
#[derive(Clone)]
#[non_exhaustive]
pub struct QueueMessage {
    /// The event's id.
    pub id: Uuid,
    /// The event's name.
    pub name: String,
    /// A hash of the event's series, or of its id if it is in none.
    pub partition: u64,
    /// JSON, to be handed back to [`Inbox::store`](super::Inbox::store) as it is.
    pub body: Vec<u8>,
}

impl std::fmt::Debug for QueueMessage {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("QueueMessage")
            .field("id", &self.id)
            .field("name", &self.name)
            .finish_non_exhaustive()
    }
}

const VERSION: u32 = 1;

#[derive(Serialize, Deserialize)]
struct Body<'a> {
    version: u32,
    id: Uuid,
    event: String,
    tenant: String,
    source: String,
    sender: Option<String>,
    subject: Option<String>,
    series: Option<String>,
    timestamp: String,
    #[serde(borrow)]
    payload: &'a RawValue,
    #[serde(default)]
    flags: EventFlags,
    extra: Option<String>,
}

impl QueueMessage {
    pub(super) fn new(event: StoredEvent) -> Self {
        let key = event.series_id().map_or_else(|| digest(&[&event.uuid.to_string()]), |id| id.0);
        let happened = Extra::load(event.extra.as_deref()).ok().and_then(|extra| extra.timestamp);
        let body = serde_json::from_slice(&event.payload).and_then(|payload| {
            serde_json::to_vec(&Body {
                version: VERSION,
                id: event.uuid,
                event: event.name.clone(),
                tenant: event.tenant,
                source: event.source,
                sender: event.sender,
                subject: event.subject,
                series: event.series,
                timestamp: rfc3339(happened.unwrap_or(event.created_at)),
                payload,
                flags: event.flags,
                extra: event.extra,
            })
        });
        // A damaged row goes as it is, and so ends in the dead-letter queue instead of blocking the
        // outbox.
        let body = body.unwrap_or_else(|_| event.payload.clone());
        Self { id: event.uuid, name: event.name, partition: u128::from_be_bytes(key) as u64, body }
    }
}

/// The event in a message's body. The errors do not quote the body, which may hold secrets.
pub(super) fn read(body: &[u8]) -> Result<NewEvent, String> {
    let body: Body<'_> = serde_json::from_slice(body)
        .map_err(|error| format!("it is not an event (at character {})", error.column()))?;
    if body.version != VERSION {
        return Err(format!(
            "it has version {}, and this release reads {VERSION}; upgrade Thorn",
            body.version
        ));
    }
    let mut extra = Extra::load(body.extra.as_deref())?;
    extra.timestamp =
        Some(to_micros(parse_time(&body.timestamp).map_err(|_| "its timestamp is not RFC 3339")?));
    let event = NewEvent {
        uuid: body.id,
        name: body.event,
        tenant: body.tenant,
        sender: body.sender,
        source: body.source,
        subject: body.subject,
        series: body.series,
        flags: body.flags | EventFlags::IDEMPOTENT,
        payload: body.payload.get().to_owned(),
        extra: extra.store().map_err(|error| error.to_string())?,
    };
    check_any_name(&event.name).and_then(|()| event.check()).map_err(|error| error.to_string())?;
    Ok(event)
}
