//! Fan-out: each committed event becomes a delivery for each target that wants it.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, PoisonError};

use diesel::deserialize;
use thorn_core::internal::{
    ClaimRequest, EventFlags, EventId, FanOutRequest, FanOutResult, Micros, Router, StoredEvent,
    SubscriptionId, WakeReason,
};

use super::series::{self, NewDelivery};
use super::targets::{self, LockedTargets};
use super::{MetaLock, StoreConnection, claim_new, save_subscription, sequence, subscriptions};
use crate::error::Result;
use crate::sql::{FromRow, Param, Row, how_many_fit, params, row_struct, statements};

statements! {
    SELECT_ANY_NEW_EVENT = "SELECT id FROM thorn_events WHERE fanned_out = 0 ORDER BY id LIMIT 1";

    /// New events are found by their state and not by a cursor, because one with a lower id may
    /// commit at any later time. A large event comes without its `extra` and `payload`.
    SELECT_NEW_EVENTS = "
        SELECT octet_length(payload) AS size,
            CASE WHEN octet_length(payload) + coalesce(octet_length(extra), 0) <= {SMALL_EVENT}
                THEN 1 ELSE 0 END AS is_small,
            id, uuid, name, tenant, sender, source, subject, series, sequence, flags, created_at,
            CASE WHEN octet_length(payload) + coalesce(octet_length(extra), 0) <= {SMALL_EVENT}
                THEN extra END AS extra,
            CASE WHEN octet_length(payload) + coalesce(octet_length(extra), 0) <= {SMALL_EVENT}
                THEN payload END AS payload
        FROM thorn_events
        WHERE fanned_out = 0
        ORDER BY id
        LIMIT :limit";

    SELECT_PAYLOADS = "SELECT id, payload FROM thorn_events WHERE id IN (:ids)";

    MARK_EVENTS_FANNED_OUT = "UPDATE thorn_events SET fanned_out = 1 WHERE id IN (:ids)";

    MARK_NUMBERED_EVENTS_FANNED_OUT = "
        UPDATE thorn_events
        SET fanned_out = 1, sequence = v.sequence
        FROM (VALUES (:id, :sequence), ...) v
        WHERE thorn_events.id = v.id";

    INSERT_DELIVERIES = "
        INSERT INTO thorn_deliveries
            (event_id, target_id, state, due_at, lease, series_key, place, size)
        VALUES (:event_id, :target_id, :state, :due_at, :lease, :series_key, :place, :size), ...";
}

/// One fan-out ends once it has made this many deliveries, or read this many bytes of payloads.
const MAX_DELIVERIES: usize = 4000;
const MAX_PAYLOAD_BYTES: i64 = 8 << 20;

/// An event of at most this many bytes is read whole, so that its deliveries can be claimed at once.
const SMALL_EVENT: i64 = 4096;

/// Fans out the oldest new events, in one transaction.
pub(super) async fn fan_out(
    conn: &mut StoreConnection<'_>,
    shared_router: &Mutex<Router>,
    request: &FanOutRequest,
) -> Result<FanOutResult> {
    if request.reason == WakeReason::Poll && !has_new_events(conn).await? {
        return Ok(FanOutResult::default());
    }
    // Fan-out changes the router. If the transaction fails, the router is not put back, and the
    // next fan-out builds a new one from the tables.
    let lock_router = || shared_router.lock().unwrap_or_else(PoisonError::into_inner);
    let mut router = std::mem::take(&mut *lock_router());
    let result =
        conn.transaction(async |conn| make_deliveries(conn, &mut router, request).await).await?;
    *lock_router() = router;
    Ok(result)
}

async fn has_new_events(conn: &mut StoreConnection<'_>) -> Result<bool> {
    let ids: Vec<EventId> = conn.load_column(SELECT_ANY_NEW_EVENT.without_params()).await?;
    Ok(!ids.is_empty())
}

/// An event that has not been fanned out.
struct OutboxEvent {
    /// Of the payload, in bytes.
    size: i64,
    /// Whether `event` was read whole.
    is_small: bool,
    event: StoredEvent,
}

impl FromRow for OutboxEvent {
    fn from_row(row: &Row<'_>) -> deserialize::Result<Self> {
        Ok(Self {
            size: row.get("size")?,
            is_small: row.get("is_small")?,
            event: StoredEvent::from_row(row)?,
        })
    }
}

async fn make_deliveries(
    conn: &mut StoreConnection<'_>,
    router: &mut Router,
    request: &FanOutRequest,
) -> Result<FanOutResult> {
    let mut meta = MetaLock::take(conn).await?;
    let now = meta.now;
    subscriptions::refresh_router(conn, router, meta.revision).await?;
    let mut events = conn.load(SELECT_NEW_EVENTS.bind(params! { limit: request.limit })).await?;
    let found = events.len();
    if found == 0 {
        return Ok(FanOutResult::default());
    }
    if router.needs_payloads() {
        load_large_payloads(conn, &mut events).await?;
    }
    let Plan { mut deliveries, routed, expired } = plan(router, &events, now);
    events.truncate(routed);

    let mut targets =
        targets::lock(conn, deliveries.iter().map(|delivery| delivery.target)).await?;
    targets.retain(|_, target| target.takes_deliveries());
    deliveries.retain(|delivery| targets.contains_key(&delivery.target));

    // An event that made subscriptions expire cannot be left for later, since the router has
    // already dropped them.
    let mut events_before_full = None;
    if request.stops_when_full && expired.is_empty() {
        events_before_full =
            cut_to_workers_room(&mut events, &mut deliveries, &targets, &request.claim, now);
    }
    let more = found == request.limit || events.len() < found;

    sequence::number(conn, events.iter_mut().map(|new| &mut new.event), now).await?;
    mark_fanned_out(conn, &events).await?;

    let sizes = events.iter().map(|new| (new.event.id, new.size)).collect();
    let small_events = small_events_by_id(events);
    series::assign_places(conn, &mut deliveries, &targets).await?;
    let batches =
        claim_new::claim(conn, &mut deliveries, &small_events, &mut targets, &request.claim, now)
            .await?;
    insert_deliveries(conn, &deliveries, &sizes).await?;

    series::add_due(&deliveries, &mut targets);
    targets::schedule_and_save(conn, &mut targets, now).await?;
    save_subscription::expire(conn, &mut meta, &expired).await?;
    Ok(FanOutResult { more, has_expired: !expired.is_empty(), events_before_full, batches, now })
}

/// Leaves the events from the first that the worker has no room for in the outbox, and drops their
/// deliveries. If it does, it returns how many events remain.
fn cut_to_workers_room(
    events: &mut Vec<OutboxEvent>,
    deliveries: &mut Vec<NewDelivery>,
    targets: &LockedTargets,
    request: &ClaimRequest,
    now: Micros,
) -> Option<usize> {
    let first_left = claim_new::first_without_room(deliveries, targets, request, now)?;
    deliveries.retain(|delivery| delivery.event < first_left);
    events.retain(|new| new.event.id < first_left);
    Some(events.len())
}

fn small_events_by_id(events: Vec<OutboxEvent>) -> HashMap<EventId, Arc<StoredEvent>> {
    let small = events.into_iter().filter(|new| new.is_small);
    small.map(|new| (new.event.id, Arc::new(new.event))).collect()
}

row_struct! {
    struct PayloadRow {
        id: EventId,
        payload: Vec<u8>,
    }
}

/// Reads the payloads that were left out, after dropping the last events if all would not fit.
async fn load_large_payloads(
    conn: &mut StoreConnection<'_>,
    events: &mut Vec<OutboxEvent>,
) -> Result<()> {
    events.truncate(how_many_fit(events.iter().map(|new| new.size), MAX_PAYLOAD_BYTES));
    let large = events.iter_mut().filter(|new| !new.is_small);
    let mut large: HashMap<_, _> = large.map(|new| (new.event.id, &mut new.event)).collect();
    let select = SELECT_PAYLOADS.bind(params! { ids: Param::list(large.keys().copied()) });
    for PayloadRow { id, payload } in conn.load(select).await? {
        large.entry(id).and_modify(|event| event.payload = payload);
    }
    Ok(())
}

/// What a list of events calls for.
#[derive(Default)]
struct Plan {
    deliveries: Vec<NewDelivery>,
    /// How many of the events it covers.
    routed: usize,
    /// The subscriptions that expire with their subject, each with the time.
    expired: Vec<(SubscriptionId, Micros)>,
}

/// Routes events until there are enough deliveries for one transaction.
fn plan(router: &mut Router, events: &[OutboxEvent], now: Micros) -> Plan {
    let mut plan = Plan::default();
    for OutboxEvent { event, .. } in events {
        if plan.deliveries.len() >= MAX_DELIVERIES {
            break;
        }
        let series = event.series_key();
        let due_at = event.created_at.min(now);
        for matched in router.route(event) {
            let series = series.filter(|_| matched.ordered);
            plan.deliveries.push(NewDelivery::new(event.id, matched.target, series, due_at));
        }
        if event.flags.contains(EventFlags::CLOSE_SUBJECT) {
            plan.expired.extend(router.expire_subject(event).into_iter().map(|id| (id, due_at)));
        }
        plan.routed += 1;
    }
    plan
}

/// Takes the events out of the outbox, and stores their sequence numbers.
async fn mark_fanned_out(conn: &mut StoreConnection<'_>, events: &[OutboxEvent]) -> Result<()> {
    let events = || events.iter().map(|new| &new.event);
    let update = if events().any(|event| event.sequence.is_some()) {
        let rows = events().map(|event| params! { id: event.id, sequence: event.sequence });
        MARK_NUMBERED_EVENTS_FANNED_OUT.bind_rows(rows)
    } else {
        MARK_EVENTS_FANNED_OUT.bind(params! { ids: Param::list(events().map(|event| event.id)) })
    };
    conn.execute(update).await?;
    Ok(())
}

async fn insert_deliveries(
    conn: &mut StoreConnection<'_>,
    deliveries: &[NewDelivery],
    payload_sizes: &HashMap<EventId, i64>,
) -> Result<()> {
    let rows = deliveries.iter().map(|delivery| {
        params! {
            event_id: delivery.event,
            target_id: delivery.target,
            state: delivery.state(),
            due_at: delivery.due_at,
            lease: delivery.lease,
            series_key: delivery.series,
            place: delivery.place,
            size: payload_sizes[&delivery.event],
        }
    });
    conn.execute(INSERT_DELIVERIES.bind_rows(rows)).await?;
    Ok(())
}
