//! Fan-out: each committed event becomes a delivery for each target that wants it.

use std::collections::HashMap;
use std::sync::{Mutex, PoisonError};

use thorn_core::Clock;
use thorn_core::internal::{FanOut, Flags, Hint, Micros, Router, StoredEvent};

use super::subscriptions::{self, Meta};
use super::targets::{self, Entry};
use super::{atomically, events, how_many_fit};
use crate::connection::Session;
use crate::error::Result;
use crate::sql::{Rows, Sql, row};

/// A batch ends once it has made this many deliveries, or read this many bytes of payloads.
const MAX_DELIVERIES: usize = 4000;
const MAX_BYTES: i64 = 8 << 20;

pub(super) async fn fan_out(
    session: &mut dyn Session,
    shared: &Mutex<Router>,
    limit: usize,
    hint: Hint,
    clock: &Clock,
) -> Result<FanOut> {
    let any_new = Sql::new("SELECT id FROM thorn_events WHERE fanned_out = 0 ORDER BY id LIMIT 1");
    if hint == Hint::Poll && any_new.int(session).await?.is_none() {
        return Ok(FanOut::default());
    }
    // After a failure the index may be ahead of the tables, so only success puts it back.
    let mut router = std::mem::take(&mut *shared.lock().unwrap_or_else(PoisonError::into_inner));
    let done = atomically(session, async |session| batch(session, &mut router, limit, clock).await)
        .await?;
    *shared.lock().unwrap_or_else(PoisonError::into_inner) = router;
    Ok(done)
}

async fn batch(
    session: &mut dyn Session,
    router: &mut Router,
    limit: usize,
    clock: &Clock,
) -> Result<FanOut> {
    let dialect = session.dialect();
    let mut meta = Meta::lock(session, clock).await?;
    subscriptions::refresh(session, router, meta.revision).await?;

    // Found by state, not by a cursor: an event with a lower id may commit at any later time.
    let size = dialect.byte_length("payload");
    let select = format!(
        "SELECT {size}, {} FROM thorn_events WHERE fanned_out = 0 ORDER BY id",
        events::HEAD
    );
    let mut batch =
        Sql::new(select).limit(limit).load(session, |row| (row.int(), events::read(row))).await?;
    let found = batch.len();
    if router.needs_payloads() {
        load_payloads(session, &mut batch).await?;
    }

    let (mut entries, mut sizes, mut closed, mut routed) =
        (Vec::new(), HashMap::new(), Vec::new(), Vec::new());
    for (size, event) in batch {
        let series = event.series_key().map(|key| u128::from_be_bytes(key) as i64);
        entries.extend(router.route(&event).into_iter().map(|to| Entry {
            event: event.id,
            target: to.target,
            series: series.filter(|_| to.ordered),
            due_at: event.created_at.min(meta.now),
            place: None,
        }));
        if event.flags.has(Flags::CLOSE_SUBJECT) {
            closed.extend(
                router
                    .close_subject(&event)
                    .into_iter()
                    .map(|id| (id, event.created_at.min(meta.now))),
            );
        }
        sizes.insert(event.id, size);
        routed.push(event);
        if entries.len() >= MAX_DELIVERIES {
            break;
        }
    }
    if routed.is_empty() {
        return Ok(FanOut::default());
    }

    let mut targets = targets::lock(session, entries.iter().map(|entry| entry.target)).await?;
    targets.retain(|_, target| target.takes_deliveries());
    entries.retain(|entry| targets.contains_key(&entry.target));
    targets::line_up(session, &mut entries, &mut targets).await?;
    let deliveries = Rows::new(
        &["event_id", "target_id", "state", "due_at", "series_key", "place", "size"],
        entries.iter().map(|e| {
            row![e.event, e.target, e.state(), e.due_at, e.series, e.place, sizes[&e.event]]
        }),
    );
    deliveries.insert("thorn_deliveries", session).await?;
    targets::store(session, &mut targets, meta.now).await?;

    number(session, &mut routed, meta.now).await?;
    let done = routed.iter().map(|event| row![event.id, true, event.sequence]);
    Rows::new(&["id", "fanned_out", "sequence"], done).update("thorn_events", 1, session).await?;
    subscriptions::expire(session, &mut meta, &closed).await?;
    Ok(FanOut { more: found == limit || routed.len() < found, closed: !closed.is_empty() })
}

/// Reads the payloads, and drops the events from the end whose payloads would not fit in memory.
async fn load_payloads(
    session: &mut dyn Session,
    batch: &mut Vec<(i64, StoredEvent)>,
) -> Result<()> {
    batch.truncate(how_many_fit(batch.iter().map(|(size, _)| *size), MAX_BYTES));
    let ids: Vec<i64> = batch.iter().map(|(_, event)| event.id).collect();
    if ids.is_empty() {
        return Ok(());
    }
    let select = Sql::new("SELECT id, payload FROM thorn_events WHERE id")
        .append(session.dialect().among(&ids));
    let mut payloads: HashMap<_, _> =
        select.load(session, |row| (row.int(), row.bytes())).await?.into_iter().collect();
    for (_, event) in batch {
        event.payload = payloads.remove(&event.id).unwrap_or_default();
    }
    Ok(())
}

/// Gives the events of numbered series their numbers.
async fn number(session: &mut dyn Session, events: &mut [StoredEvent], now: Micros) -> Result<()> {
    let key = |event: &StoredEvent| {
        event.flags.has(Flags::NUMBERED).then(|| event.series_key()).flatten()
    };
    let mut counters: HashMap<[u8; 16], i64> =
        events.iter().filter_map(key).map(|key| (key, 0)).collect();
    let wanted = Rows::new(&["id"], counters.keys().map(|key| row![*key]));
    let query = ["SELECT s.id, s.last_number FROM ", " JOIN thorn_series s ON s.id = v.id"];
    let stored: HashMap<_, _> = wanted
        .select(query, session, |row| (row.uuid().into_bytes(), row.int()))
        .await?
        .into_iter()
        .collect();
    counters.extend(&stored);

    for event in events {
        if let Some(counter) = key(event).and_then(|key| counters.get_mut(&key)) {
            event.sequence = Some(*counter + 1);
            *counter = if event.flags.has(Flags::END_SERIES) { 0 } else { *counter + 1 };
        }
    }

    let live = |existing: bool| {
        let wanted = counters
            .iter()
            .filter(|(key, last)| **last > 0 && stored.contains_key(*key) == existing);
        Rows::new(
            &["id", "last_number", "used_at"],
            wanted.map(|(key, last)| row![*key, *last, now]),
        )
    };
    live(true).update("thorn_series", 1, session).await?;
    live(false).insert("thorn_series", session).await?;
    for key in stored.keys().filter(|key| counters.get(*key) == Some(&0)) {
        Sql::new("DELETE FROM thorn_series WHERE id = ?").bind(*key).execute(session).await?;
    }
    Ok(())
}
