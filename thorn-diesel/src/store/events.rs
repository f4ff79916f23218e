//! Writing events into the outbox, and reading them back.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use diesel::deserialize;
use diesel::result::Error as DieselError;
use thorn_core::internal::{EventFlags, EventId, LoadedEvent, Micros, NewEvent, StoredEvent};
use uuid::Uuid;

use super::id_sequences::explain_insert_error;
use super::parts::{Refused, run_in_parts};
use super::{StoreConnection, repeats};
use crate::error::{Error, Result};
use crate::sql::{FromRow, Param, Row, params, statements};

statements! {
    INSERT_EVENTS = "
        INSERT INTO thorn_events
            (flags, uuid, name, tenant, sender, source, subject, series, extra, payload, created_at)
        VALUES (:flags, :uuid, :name, :tenant, :sender, :source, :subject, :series, :extra,
            :payload, :clock), ...";

    /// Skips an event whose idempotency key has been used before. Any other conflict is an error.
    INSERT_EVENTS_ONCE = "
        INSERT INTO thorn_events
            (flags, uuid, name, tenant, sender, source, subject, series, extra, payload, created_at)
        VALUES (:flags, :uuid, :name, :tenant, :sender, :source, :subject, :series, :extra,
            :payload, :clock), ...
        ON CONFLICT (uuid) WHERE flags & {IDEMPOTENT} <> 0 DO NOTHING";

    INSERT_DATED_EVENTS = "
        INSERT INTO thorn_events
            (flags, uuid, name, tenant, sender, source, subject, series, extra, payload, created_at)
        VALUES (:flags, :uuid, :name, :tenant, :sender, :source, :subject, :series, :extra,
            :payload, :created_at), ...";

    ADD_EVENT_FLAG = "UPDATE thorn_events SET flags = flags | :flag WHERE id IN (:ids)";

    SELECT_EVENTS_BY_ID = "
        SELECT id, uuid, name, tenant, sender, source, subject, series, sequence, flags, created_at,
            extra, payload
        FROM thorn_events
        WHERE id IN (:ids)";

    /// Only events that have been fanned out are indexed by their UUID.
    SELECT_EVENT_BY_UUID = "
        SELECT id, uuid, name, tenant, sender, source, subject, series, sequence, flags, created_at,
            extra, payload
        FROM thorn_events
        WHERE fanned_out = 1 AND uuid = :uuid";
}

const IDEMPOTENT: i64 = EventFlags::IDEMPOTENT.bits();

/// [`import`] holds at most this many events in memory, or about this many bytes of payloads.
const MAX_BUFFERED_EVENTS: usize = 1024;
const MAX_BUFFERED_BYTES: usize = 4 << 20;

/// A row of the statements that insert events, with any further values after the event's own.
macro_rules! event_row {
    ($event:ident $(, $name:ident: $value:expr)*) => {
        params! {
            flags: $event.flags,
            uuid: $event.uuid,
            name: &$event.name,
            tenant: &$event.tenant,
            sender: $event.sender.as_ref(),
            source: &$event.source,
            subject: $event.subject.as_ref(),
            series: $event.series.as_ref(),
            extra: $event.extra.as_ref(),
            payload: &$event.payload,
            $($name: $value,)*
        }
    };
}

/// Inserts `events` in their order, in whatever transaction is open.
pub(crate) async fn append(conn: &mut StoreConnection<'_>, events: &[NewEvent]) -> Result<()> {
    if events.is_empty() {
        return Ok(());
    }
    let may_repeat = events.iter().any(|event| event.flags.contains(EventFlags::IDEMPOTENT));
    let statement = if may_repeat { &INSERT_EVENTS_ONCE } else { &INSERT_EVENTS };
    let mut new = Vec::from_iter(events);
    if may_repeat && conn.dialect.repeats().uses_keys() {
        new = repeats::without_repeats(conn, events).await?;
    }
    let insert = statement.bind_rows(new.into_iter().map(|event| event_row!(event)));
    conn.session.batch_if(conn.dialect.save_last_insert_id()).await?;
    conn.execute(insert).await.map_err(explain_insert_error)?;
    conn.session.batch_if(conn.dialect.restore_last_insert_id()).await?;
    Ok(())
}

/// Inserts events that were made earlier, each with its time.
pub(super) async fn append_dated(
    conn: &mut StoreConnection<'_>,
    events: &[(&NewEvent, Micros)],
) -> Result<()> {
    let rows = events.iter().map(|(event, created_at)| event_row!(event, created_at: *created_at));
    conn.execute(INSERT_DATED_EVENTS.bind_rows(rows)).await.map_err(explain_insert_error)?;
    Ok(())
}

/// Inserts all of `events` or none, and counts them. They may come slowly, as from a file.
pub(super) async fn import(
    conn: &mut StoreConnection<'_>,
    events: impl Iterator<Item = Result<NewEvent, thorn_core::Error>>,
) -> Result<u64> {
    conn.transaction(async |conn| {
        let mut buffer = Vec::new();
        let mut buffered_bytes = 0;
        let mut count = 0;
        for event in events {
            let event = event?;
            buffered_bytes += event.payload.len();
            count += 1;
            buffer.push(event);
            if buffer.len() == MAX_BUFFERED_EVENTS || buffered_bytes > MAX_BUFFERED_BYTES {
                append(conn, &buffer).await?;
                buffer.clear();
                buffered_bytes = 0;
            }
        }
        append(conn, &buffer).await?;
        Ok(count)
    })
    .await
}

pub(super) async fn add_flag(
    conn: &mut StoreConnection<'_>,
    ids: impl IntoIterator<Item = EventId>,
    flag: EventFlags,
) -> Result<()> {
    conn.execute(ADD_EVENT_FLAG.bind(params! { flag: flag, ids: Param::list(ids) })).await?;
    Ok(())
}

impl FromRow for StoredEvent {
    fn from_row(row: &Row<'_>) -> deserialize::Result<Self> {
        Ok(Self {
            id: row.get("id")?,
            uuid: row.get("uuid")?,
            name: row.get("name")?,
            tenant: row.get("tenant")?,
            sender: row.get("sender")?,
            source: row.get("source")?,
            subject: row.get("subject")?,
            series: row.get("series")?,
            sequence: row.get("sequence")?,
            flags: row.get("flags")?,
            created_at: row.get("created_at")?,
            extra: row.get("extra")?,
            // Fan-out selects NULL in place of a large payload.
            payload: row.get::<Option<_>>("payload")?.unwrap_or_default(),
        })
    }
}

/// The events that exist among `ids`.
pub(super) async fn by_id(
    conn: &mut StoreConnection<'_>,
    ids: &[EventId],
) -> Result<HashMap<EventId, StoredEvent>> {
    let ids = Param::list(BTreeSet::from_iter(ids.iter().copied()));
    let events: Vec<StoredEvent> =
        conn.load(SELECT_EVENTS_BY_ID.bind(params! { ids: ids })).await?;
    Ok(events.into_iter().map(|event| (event.id, event)).collect())
}

/// The same for attempts, which share them. An event whose row is damaged is left out.
pub(super) async fn for_attempts(
    conn: &mut StoreConnection<'_>,
    ids: &[EventId],
) -> Result<HashMap<EventId, LoadedEvent>> {
    let mut events = HashMap::new();
    let refused = run_in_parts(conn, ids, async |conn, part| {
        let read = if conn.dialect.sets_up_each_transaction() {
            conn.read_only(async |conn| by_id(conn, part).await).await?
        } else {
            by_id(conn, part).await?
        };
        events.extend(read.into_iter().map(|(id, event)| (id, Ok(Arc::new(event)))));
        Ok(())
    });
    for Refused { item, error, .. } in refused.await? {
        if let Error::Diesel(DieselError::DeserializationError(fault)) = error {
            tracing::error!(event = item.0, error = fault.to_string(), "an event's row is damaged");
        } else {
            tracing::error!(event = item.0, error = error.to_string(), "an event cannot be read");
            events.insert(*item, Err(error.to_string()));
        }
    }
    Ok(events)
}

/// An event that has been fanned out.
pub(super) async fn find(
    conn: &mut StoreConnection<'_>,
    uuid: Uuid,
) -> Result<Option<StoredEvent>> {
    Ok(conn.load(SELECT_EVENT_BY_UUID.bind(params! { uuid: uuid })).await?.pop())
}
