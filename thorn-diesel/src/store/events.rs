//! The outbox: writing events, and reading them back.

use diesel::result::Error as DieselError;
use thorn_core::Clock;
use thorn_core::internal::{EventFlags, EventId, Micros, NewEvent, StoredEvent};

use super::{atomically, migrate, now};
use crate::connection::{Fields, Session};
use crate::error::{Error, Result};
use crate::sql::{Rows, Sql, Value, row};

/// Inserts `events` in their order, in whatever transaction is open.
pub(crate) async fn append(
    session: &mut dyn Session,
    events: &[NewEvent],
    clock: &Clock,
) -> Result<()> {
    if events.is_empty() {
        return Ok(());
    }
    let dialect = session.dialect();
    let rows = Rows::new(UNDATED, events.iter().map(values));
    let may_repeat = events.iter().any(|event| event.flags.contains(EventFlags::IDEMPOTENT));
    let tail = if may_repeat { dialect.skip_repeated_events() } else { "" };
    session.batch_if(dialect.keep_last_id().map(|[save, _]| save)).await?;
    rows.insert_with(dialect.outbox(), Some(("created_at", now(session, clock))), tail, session)
        .await
        .map_err(explain)?;
    session.batch_if(dialect.keep_last_id().map(|[_, restore]| restore)).await?;
    Ok(())
}

/// Inserts events that were sent at the given times.
pub(crate) async fn append_dated(
    session: &mut dyn Session,
    events: &[NewEvent],
    times: &[Micros],
) -> Result<()> {
    let dated = events.iter().zip(times).map(|(event, at)| {
        let [a, b, c, d, e, f, g, h, i, j] = values(event);
        [a, b, c, d, e, f, g, h, i, j, (*at).into()]
    });
    Ok(Rows::new(&COLUMNS, dated.collect::<Vec<_>>())
        .insert(session.dialect().outbox(), session)
        .await?)
}

const COLUMNS: [&str; 11] = [
    "flags",
    "uuid",
    "name",
    "tenant",
    "sender",
    "source",
    "subject",
    "series",
    "extra",
    "payload",
    "created_at",
];
const UNDATED: &[&str; 10] = COLUMNS.first_chunk().unwrap();

fn values(e: &NewEvent) -> [Value<'_>; 10] {
    row![
        e.flags.bits(),
        e.uuid,
        &e.name,
        &e.tenant,
        e.sender.as_ref(),
        &e.source,
        e.subject.as_ref(),
        e.series.as_ref(),
        e.extra.as_ref(),
        &e.payload
    ]
}

/// The user's transaction has failed by now, so the database's words are all there is to go by.
pub(crate) fn explain(error: DieselError) -> Error {
    let says = |words| {
        matches!(
            &error, DieselError::DatabaseError(_, info) if info.message().contains(words)
        )
    };
    if says("thorn_") && (says("no such table") || says("not exist") || says("n't exist")) {
        return migrate::outdated().into();
    }
    error.into()
}

/// Inserts all of `events` or none, holding only a batch of them in memory.
pub(super) async fn append_all(
    session: &mut dyn Session,
    events: impl Iterator<Item = Result<NewEvent, thorn_core::Error>>,
    clock: &Clock,
) -> Result<u64> {
    atomically(session, async |session| {
        session.batch_if(session.dialect().allow_slow_client()).await?;
        let (mut batch, mut bytes, mut count) = (Vec::new(), 0, 0);
        for event in events {
            let event = event?;
            (bytes, count) = (bytes + event.payload.len(), count + 1);
            batch.push(event);
            if batch.len() == 1024 || bytes > 4 << 20 {
                append(session, &std::mem::take(&mut batch), clock).await?;
                bytes = 0;
            }
        }
        append(session, &batch, clock).await.map(|()| count)
    })
    .await
}

/// The columns that [`read`] takes, but for the last two: `extra` and `payload`.
pub(super) const HEAD: &str =
    "id, uuid, name, tenant, sender, source, subject, series, sequence, flags, created_at";

pub(super) fn read(row: &mut Fields<'_>) -> StoredEvent {
    StoredEvent {
        id: EventId(row.int()),
        uuid: row.uuid(),
        name: row.text(),
        tenant: row.text(),
        sender: row.maybe_text(),
        source: row.text(),
        subject: row.maybe_text(),
        series: row.maybe_text(),
        sequence: row.maybe_int(),
        flags: EventFlags::from_bits_retain(row.int()),
        created_at: row.int(),
        extra: row.maybe_text(),
        payload: row.bytes(),
    }
}

/// An event that has been fanned out. Only those are indexed by their id.
pub(super) async fn find(session: &mut dyn Session, id: uuid::Uuid) -> Result<Option<StoredEvent>> {
    Ok(Sql::new(format!(
        "SELECT {HEAD}, extra, payload FROM thorn_events WHERE fanned_out = 1 AND uuid = ?"
    ))
    .bind(id)
    .load(session, read)
    .await?
    .pop())
}
