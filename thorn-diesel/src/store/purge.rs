//! Deleting what is older than the retention period. Pending work stays, however old.
//!
//! Each function does one small batch, and returns whether it may have more to do.

use thorn_core::internal::{EventId, MaintenanceCursor, Micros, SubscriptionId, TargetId};

use super::states::QueueState::{Cancelled, Delivered, Failed};
use super::states::TargetState::Deleted;
use super::{MetaLock, StoreConnection, breakers, changes, outbox, responsiveness, sequence};
use crate::error::Result;
use crate::sql::{Param, how_many_fit, params, row_struct, statements};

statements! {
    SELECT_EVENT_AGES = "
        SELECT id, created_at, fanned_out FROM thorn_events
        WHERE id > :after
        ORDER BY id
        LIMIT {BATCH}";

    SELECT_DELIVERIES_TO_PURGE = "
        SELECT event_id, target_id, attempts FROM thorn_deliveries
        WHERE event_id > :after AND event_id <= :last
        ORDER BY event_id, target_id
        LIMIT {BATCH}";

    SELECT_DELIVERIES_OF_EVENT_TO_PURGE = "
        SELECT event_id, target_id, attempts FROM thorn_deliveries
        WHERE event_id = :event_id AND target_id > :after_target
        ORDER BY target_id
        LIMIT {BATCH}";

    /// In these, `+ 0` keeps the planner to the primary key.
    PURGE_DELIVERIES = "
        DELETE FROM thorn_deliveries
        WHERE state + 0 IN ({Delivered}, {Failed}, {Cancelled}) AND due_at < :cutoff
            AND event_id > :after AND event_id <= :last -- optional
            AND event_id = :event_id AND target_id > :after_target AND target_id <= :last_target -- optional";

    PURGE_ATTEMPTS = "
        DELETE FROM thorn_attempts
        WHERE NOT EXISTS (
                SELECT 1 FROM thorn_deliveries d
                WHERE d.event_id = thorn_attempts.event_id AND d.target_id = thorn_attempts.target_id
            )
            AND event_id > :after AND event_id <= :last -- optional
            AND event_id = :event_id AND target_id > :after_target AND target_id <= :last_target -- optional";

    /// The events must have been fanned out before it starts. InnoDB would otherwise wait for a fan-out,
    /// and then judge the event by its latest row but look for its deliveries in an older snapshot.
    PURGE_EVENTS = "
        DELETE FROM thorn_events
        WHERE id IN (:ids) AND fanned_out + 0 = 1 AND NOT EXISTS (
            SELECT 1 FROM thorn_deliveries d WHERE d.event_id = thorn_events.id
        )";

    SELECT_UNUSED_COUNTERS = "
        SELECT used_at FROM thorn_series WHERE used_at < :cutoff ORDER BY used_at LIMIT {BATCH}";

    PURGE_COUNTERS = "DELETE FROM thorn_series WHERE used_at <= :newest";

    SELECT_TARGET_TOMBSTONES = "
        SELECT t.id FROM thorn_targets t
        JOIN thorn_subscriptions s ON s.id = t.subscription_id
        WHERE t.state = {Deleted} AND s.updated_at < :cutoff
            AND NOT EXISTS (SELECT 1 FROM thorn_deliveries d WHERE d.target_id = t.id)
        LIMIT {BATCH}";

    PURGE_TARGETS = "DELETE FROM thorn_targets WHERE id IN (:ids)";

    SELECT_SUBSCRIPTION_TOMBSTONES = "
        SELECT s.id FROM thorn_subscriptions s
        WHERE s.deleted = 1 AND s.updated_at < :cutoff
            AND NOT EXISTS (SELECT 1 FROM thorn_targets t WHERE t.subscription_id = s.id)
        LIMIT {BATCH}";

    PURGE_SUBSCRIPTIONS = "DELETE FROM thorn_subscriptions WHERE id IN (:ids)";
}

const BATCH: usize = 500;

/// One batch takes deliveries until they have had this many attempts.
const MAX_ATTEMPTS: i64 = 2000;

/// An event that is dated no further ahead than this has merely been sent since the clock was read.
const CLOCK_TOLERANCE: Micros = 60_000_000;

row_struct! {
    struct EventAge {
        id: EventId,
        created_at: Micros,
        fanned_out: bool,
    }
}

row_struct! {
    struct OldDelivery {
        event_id: EventId,
        target_id: TargetId,
        attempts: i64,
    }
}

/// The deliveries of one batch.
#[derive(Clone, Copy)]
enum Span {
    /// All those of the events that follow `after`, up to `last`.
    Events { after: EventId, last: EventId },
    /// Those of one event to the targets that follow `after`, up to `last`.
    Targets { event: EventId, after: TargetId, last: TargetId },
}

/// Purges what is finished among the old events that follow `cursor`, and moves it on.
pub(super) async fn events(
    conn: &mut StoreConnection<'_>,
    cutoff: Micros,
    now: Micros,
    cursor: &mut MaintenanceCursor,
) -> Result<bool> {
    let after = cursor.event;
    let next: Vec<EventAge> = conn.load(SELECT_EVENT_AGES.bind(params! { after: after })).await?;
    let old = next.iter().filter(|event| event.created_at < cutoff);
    let mut old = Vec::from_iter(old.map(|event| event.id));
    let (Some(&first), Some(&last)) = (old.first(), old.last()) else {
        // Old events may follow those that were dated while the clock was ahead.
        let misdated = next.iter().take_while(|event| event.created_at > now + CLOCK_TOLERANCE);
        let Some(last) = misdated.last() else { return Ok(false) };
        (cursor.event, cursor.target) = (last.id, None);
        return Ok(true);
    };
    let after_target = cursor.target;
    let is_fanned_out = |id: &EventId| next.iter().any(|event| event.id == *id && event.fanned_out);
    let batch = conn.transaction(async |conn| {
        let span = next_span(conn, after, first, last, after_target).await?;
        purge_deliveries(conn, span, cutoff).await?;
        old.retain(|id| match span {
            Span::Events { last, .. } => *id <= last,
            Span::Targets { event, .. } => *id == event,
        });
        let ids = Param::list(old.iter().copied().filter(is_fanned_out));
        Ok((span, conn.execute(PURGE_EVENTS.bind(params! { ids: ids })).await?))
    });
    let (span, purged) = batch.await?;
    if purged < old.len() {
        sequence::keep_counters(conn, &old).await?;
    }
    (cursor.event, cursor.target) = match span {
        Span::Events { last, .. } => (last, None),
        Span::Targets { event, last: ALL_TARGETS, .. } => (event, None),
        Span::Targets { event, last, .. } => (after, Some((event, last))),
    };
    Ok(true)
}

const ALL_TARGETS: TargetId = TargetId(i64::MAX);

/// As many whole events from `first` to `last` as fit in a batch, or else a part of the first.
async fn next_span(
    conn: &mut StoreConnection<'_>,
    after: EventId,
    first: EventId,
    last: EventId,
    begun: Option<(EventId, TargetId)>,
) -> Result<Span> {
    if begun.is_none() {
        let select = SELECT_DELIVERIES_TO_PURGE.bind(params! { after: after, last: last });
        match last_that_fits(conn.load(select).await?) {
            None => return Ok(Span::Events { after, last }),
            // Its event may have more deliveries, so the span ends before that.
            Some(cut) if cut.event_id > first => {
                return Ok(Span::Events { after, last: EventId(cut.event_id.0 - 1) });
            }
            Some(_) => {}
        }
    }
    let (event, after) = begun.unwrap_or((first, TargetId::default()));
    let select =
        SELECT_DELIVERIES_OF_EVENT_TO_PURGE.bind(params! { event_id: event, after_target: after });
    let cut = last_that_fits(conn.load(select).await?);
    Ok(Span::Targets { event, after, last: cut.map_or(ALL_TARGETS, |cut| cut.target_id) })
}

/// `None` if `page` is all that there is, and fits in one batch.
fn last_that_fits(mut page: Vec<OldDelivery>) -> Option<OldDelivery> {
    let count = how_many_fit(page.iter().map(|delivery| delivery.attempts), MAX_ATTEMPTS);
    let is_all = count == page.len() && count < BATCH;
    page.truncate(count);
    page.pop().filter(|_| !is_all)
}

async fn purge_deliveries(
    conn: &mut StoreConnection<'_>,
    span: Span,
    cutoff: Micros,
) -> Result<()> {
    let (events, targets) = match span {
        Span::Events { after, last } => (Some((after, last)), None),
        Span::Targets { event, after, last } => (None, Some((event, (after, last)))),
    };
    let (after, last) = events.unzip();
    let (event, targets) = targets.unzip();
    let (after_target, last_target) = targets.unzip();
    conn.execute(PURGE_DELIVERIES.bind(params! {
        cutoff: cutoff,
        after: after,
        last: last,
        event_id: event,
        after_target: after_target,
        last_target: last_target,
    }))
    .await?;
    conn.execute(PURGE_ATTEMPTS.bind(params! {
        after: after,
        last: last,
        event_id: event,
        after_target: after_target,
        last_target: last_target,
    }))
    .await?;
    Ok(())
}

/// Purges the counters of the series that were silent for the `retention` before `purged_at`.
///
/// The purge of [`events`] must have been through all that were old at that time. It marks the
/// counters of those that it keeps as used.
pub(super) async fn counters(
    conn: &mut StoreConnection<'_>,
    purged_at: Micros,
    retention: Micros,
) -> Result<bool> {
    // What waits for its fan-out has yet to use its counter.
    let waiting = [changes::waiting_since(conn).await?, outbox::waiting_since(conn).await?];
    let cutoff = waiting.into_iter().flatten().fold(purged_at, Micros::min) - retention;
    let last_uses: Vec<Micros> =
        conn.load_column(SELECT_UNUSED_COUNTERS.bind(params! { cutoff: cutoff })).await?;
    let Some(&newest) = last_uses.last() else {
        return Ok(false);
    };
    conn.transaction(async |conn| {
        // Fan-out reads and then updates counters under this lock.
        MetaLock::take(conn).await?;
        conn.execute(PURGE_COUNTERS.bind(params! { newest: newest })).await?;
        Ok(true)
    })
    .await
}

/// Purges the rows of deleted targets and subscriptions, once the log has nothing of them.
pub(super) async fn tombstones(conn: &mut StoreConnection<'_>, cutoff: Micros) -> Result<bool> {
    let targets: Vec<TargetId> =
        conn.load_column(SELECT_TARGET_TOMBSTONES.bind(params! { cutoff: cutoff })).await?;
    let found_targets = !targets.is_empty();
    responsiveness::delete(conn, targets.iter().copied()).await?;
    breakers::delete(conn, targets.iter().copied()).await?;
    conn.execute(PURGE_TARGETS.bind(params! { ids: Param::list(targets) })).await?;

    let subscriptions: Vec<SubscriptionId> =
        conn.load_column(SELECT_SUBSCRIPTION_TOMBSTONES.bind(params! { cutoff: cutoff })).await?;
    let found_subscriptions = !subscriptions.is_empty();
    conn.execute(PURGE_SUBSCRIPTIONS.bind(params! { ids: Param::list(subscriptions) })).await?;
    Ok(found_targets || found_subscriptions)
}
