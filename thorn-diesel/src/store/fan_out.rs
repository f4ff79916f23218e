//! Fan-out: each committed event becomes a delivery for each target that wants it.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, PoisonError};

use thorn_core::Clock;
use thorn_core::internal::{
    EventFlags, FanOutRequest, FanOutResult, Micros, RouteMatch, Router, StoredEvent,
    SubscriptionId, WakeReason,
};

use super::subscriptions::{self, MetaLock};
use super::targets::{self, NewDelivery};
use super::{atomically, claim_new, events, how_many_fit};
use crate::connection::Session;
use crate::error::Result;
use crate::sql::{Rows, Sql, row};

/// A batch ends once it has made this many deliveries, or read this many bytes of payloads.
const MAX_DELIVERIES: usize = 4000;
const MAX_BYTES: i64 = 8 << 20;

/// An event with no more bytes than this is read whole, so that its deliveries can be leased at once.
const SMALL: i64 = 4096;

pub(super) async fn fan_out(
    session: &mut dyn Session,
    shared: &Mutex<Router>,
    request: &FanOutRequest,
    clock: &Clock,
) -> Result<FanOutResult> {
    let any_new = Sql::new("SELECT id FROM thorn_events WHERE fanned_out = 0 ORDER BY id LIMIT 1");
    if request.reason == WakeReason::Poll && any_new.int(session).await?.is_none() {
        return Ok(FanOutResult::default());
    }
    // After a failure the index may be ahead of the tables, so only success puts it back.
    let mut router = std::mem::take(&mut *shared.lock().unwrap_or_else(PoisonError::into_inner));
    let done =
        atomically(session, async |session| batch(session, &mut router, request, clock).await)
            .await?;
    *shared.lock().unwrap_or_else(PoisonError::into_inner) = router;
    Ok(done)
}

/// An event of the batch.
struct Read {
    event: StoredEvent,
    /// Of its payload.
    size: i64,
    is_whole: bool,
}

/// Found by state, not by a cursor: an event with a lower id may commit at any later time.
async fn read(session: &mut dyn Session, limit: usize) -> Result<Vec<Read>> {
    let [size, extra] = ["payload", "extra"].map(|column| session.dialect().byte_length(column));
    let is_small = format!("CASE WHEN {size} + coalesce({extra}, 0) <= {SMALL} THEN");
    let select = format!(
        "SELECT {size}, {is_small} 1 END, {}, {is_small} extra END, {is_small} payload END FROM \
         thorn_events WHERE fanned_out = 0 ORDER BY id",
        events::HEAD
    );
    Ok(Sql::new(select)
        .limit(limit)
        .load(session, |row| Read {
            size: row.int(),
            is_whole: row.flag(),
            event: events::read(row),
        })
        .await?)
}

async fn batch(
    session: &mut dyn Session,
    router: &mut Router,
    request: &FanOutRequest,
    clock: &Clock,
) -> Result<FanOutResult> {
    let mut meta = MetaLock::lock(session, clock).await?;
    let now = meta.now;
    subscriptions::refresh(session, router, meta.revision).await?;
    let mut batch = read(session, request.limit).await?;
    let found = batch.len();
    if router.needs_payloads() {
        load_payloads(session, &mut batch).await?;
    }
    let (mut entries, closed) = route(router, &mut batch, now);
    if batch.is_empty() {
        return Ok(FanOutResult::default());
    }

    let mut targets = targets::lock(session, entries.iter().map(|entry| entry.target)).await?;
    targets.retain(|_, target| target.takes_deliveries());
    entries.retain(|entry| targets.contains_key(&entry.target));
    let rooms = claim_new::rooms(&targets, &request.claim, now);
    // The router has already dropped what an event closed, so such a batch is kept whole.
    let cut = claim_new::first_without_room(&entries, rooms.clone())
        .filter(|_| request.keeps_pace && closed.is_empty());
    if let Some(cut) = cut {
        entries.retain(|entry| entry.event < cut);
        batch.retain(|read| read.event.id < cut);
    }

    number(session, &mut batch, now).await?;
    mark(session, &batch).await?;
    let (count, sizes) = (
        batch.len(),
        HashMap::<_, _>::from_iter(batch.iter().map(|read| (read.event.id, read.size))),
    );
    let whole = batch
        .into_iter()
        .filter(|read| read.is_whole)
        .map(|read| (read.event.id, Arc::new(read.event)))
        .collect();
    targets::assign_places(session, &mut entries, &targets).await?;
    let batches =
        claim_new::lease(session, &mut entries, &whole, (&mut targets, rooms), &request.claim, now)
            .await?;
    let deliveries = Rows::new(
        &["event_id", "target_id", "state", "due_at", "lease", "series_key", "place", "size"],
        entries.iter().map(|e| {
            row![
                e.event,
                e.target,
                e.state(),
                e.due_at,
                e.lease,
                e.series,
                e.place,
                sizes[&e.event]
            ]
        }),
    );
    deliveries.insert("thorn_deliveries", session).await?;
    targets::expect(&entries, &mut targets);
    targets::store(session, &mut targets, now).await?;
    subscriptions::expire(session, &mut meta, &closed).await?;
    Ok(FanOutResult {
        more: found == request.limit || count < found,
        closed: !closed.is_empty(),
        stopped_at: cut.map(|_| count),
        batches,
        now,
    })
}

/// The deliveries to make, and the subscriptions that end, each with the time. It may shorten `batch`.
fn route(
    router: &mut Router,
    batch: &mut Vec<Read>,
    now: Micros,
) -> (Vec<NewDelivery>, Vec<(SubscriptionId, Micros)>) {
    let (mut entries, mut closed) = (Vec::new(), Vec::new());
    batch.retain(|Read { event, .. }| {
        if entries.len() >= MAX_DELIVERIES {
            return false;
        }
        let (series, due_at) = (event.series_key(), event.created_at.min(now));
        let entry = |to: RouteMatch| NewDelivery {
            event: event.id,
            target: to.target,
            series: series.filter(|_| to.ordered),
            due_at,
            place: None,
            lease: None,
        };
        entries.extend(router.route(event).into_iter().map(entry));
        if event.flags.contains(EventFlags::CLOSE_SUBJECT) {
            closed.extend(router.close_subject(event).into_iter().map(|id| (id, due_at)));
        }
        true
    });
    (entries, closed)
}

/// Takes the events out of the outbox.
async fn mark(session: &mut dyn Session, batch: &[Read]) -> Result<()> {
    if batch.iter().any(|read| read.event.sequence.is_some()) {
        let numbered = batch.iter().map(|Read { event, .. }| row![event.id, true, event.sequence]);
        Rows::new(&["id", "fanned_out", "sequence"], numbered)
            .update("thorn_events", 1, session)
            .await?;
    } else {
        let among =
            session.dialect().among(&Vec::from_iter(batch.iter().map(|read| read.event.id.0)));
        Sql::new("UPDATE thorn_events SET fanned_out = 1 WHERE id")
            .append(among)
            .execute(session)
            .await?;
    }
    Ok(())
}

/// Reads the payloads, and drops the events from the end whose payloads would not fit in memory.
async fn load_payloads(session: &mut dyn Session, batch: &mut Vec<Read>) -> Result<()> {
    batch.truncate(how_many_fit(batch.iter().map(|read| read.size), MAX_BYTES));
    let ids: Vec<i64> =
        batch.iter().filter(|read| !read.is_whole).map(|read| read.event.id.0).collect();
    if ids.is_empty() {
        return Ok(());
    }
    let select = Sql::new("SELECT id, payload FROM thorn_events WHERE id")
        .append(session.dialect().among(&ids));
    let mut payloads: HashMap<_, _> =
        select.load(session, |row| (row.int(), row.bytes())).await?.into_iter().collect();
    for Read { event, .. } in batch.iter_mut().filter(|read| !read.is_whole) {
        event.payload = payloads.remove(&event.id.0).unwrap_or_default();
    }
    Ok(())
}

/// Gives the events of numbered series their numbers.
async fn number(session: &mut dyn Session, batch: &mut [Read], now: Micros) -> Result<()> {
    let key = |event: &StoredEvent| {
        event.flags.contains(EventFlags::NUMBERED).then(|| event.series_digest()).flatten()
    };
    let mut counters: HashMap<[u8; 16], i64> =
        batch.iter().filter_map(|read| key(&read.event)).map(|key| (key, 0)).collect();
    let wanted = Rows::new(&["id"], counters.keys().map(|key| row![*key]));
    let query = ["SELECT s.id, s.last_number FROM ", " JOIN thorn_series s ON s.id = v.id"];
    let stored: HashMap<_, _> = wanted
        .select(query, session, |row| (row.uuid().into_bytes(), row.int()))
        .await?
        .into_iter()
        .collect();
    counters.extend(&stored);

    for Read { event, .. } in batch {
        if let Some(counter) = key(event).and_then(|key| counters.get_mut(&key)) {
            event.sequence = Some(*counter + 1);
            *counter = if event.flags.contains(EventFlags::END_SERIES) { 0 } else { *counter + 1 };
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
