//! Deleting what is older than the retention period. Pending work stays, however old.
//!
//! Each function does one small batch, and returns whether it may have more to do.

use thorn_core::internal::{EventId, Micros, SubscriptionId, TargetId};

use super::states::QueueState::{Delivered, Failed};
use super::states::TargetState::Deleted;
use super::{MetaLock, StoreConnection, responsiveness};
use crate::error::Result;
use crate::sql::{Param, params, row_struct, statements};

statements! {
    SELECT_EVENT_AGES = "
        SELECT id, created_at FROM thorn_events WHERE id > :after ORDER BY id LIMIT {BATCH}";

    PURGE_DELIVERIES = "
        DELETE FROM thorn_deliveries
        WHERE event_id > :after AND event_id <= :last
            AND state IN ({Delivered}, {Failed}) AND due_at < :cutoff";

    PURGE_ATTEMPTS = "
        DELETE FROM thorn_attempts
        WHERE event_id > :after AND event_id <= :last AND NOT EXISTS (
            SELECT 1 FROM thorn_deliveries d
            WHERE d.event_id = thorn_attempts.event_id AND d.target_id = thorn_attempts.target_id
        )";

    PURGE_EVENTS = "
        DELETE FROM thorn_events
        WHERE id > :after AND id <= :last AND fanned_out = 1 AND NOT EXISTS (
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

row_struct! {
    struct EventAge {
        id: EventId,
        created_at: Micros,
    }
}

/// Purges what is finished among the old events that follow `cursor`, and moves it past them.
pub(super) async fn events(
    conn: &mut StoreConnection<'_>,
    cutoff: Micros,
    cursor: &mut EventId,
) -> Result<bool> {
    let after = *cursor;
    let next: Vec<EventAge> = conn.load(SELECT_EVENT_AGES.bind(params! { after: after })).await?;
    let old_count = next.iter().take_while(|event| event.created_at < cutoff).count();
    let Some(&EventAge { id: last, .. }) = next[..old_count].last() else {
        return Ok(false);
    };
    *cursor = last;
    conn.transaction(async |conn| {
        conn.execute(PURGE_DELIVERIES.bind(params! { after: after, last: last, cutoff: cutoff }))
            .await?;
        conn.execute(PURGE_ATTEMPTS.bind(params! { after: after, last: last })).await?;
        conn.execute(PURGE_EVENTS.bind(params! { after: after, last: last })).await?;
        Ok(old_count == BATCH)
    })
    .await
}

/// Purges the counters of the series that have had no event since `cutoff`.
pub(super) async fn counters(conn: &mut StoreConnection<'_>, cutoff: Micros) -> Result<bool> {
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
    conn.execute(PURGE_TARGETS.bind(params! { ids: Param::list(targets) })).await?;

    let subscriptions: Vec<SubscriptionId> =
        conn.load_column(SELECT_SUBSCRIPTION_TOMBSTONES.bind(params! { cutoff: cutoff })).await?;
    let found_subscriptions = !subscriptions.is_empty();
    conn.execute(PURGE_SUBSCRIPTIONS.bind(params! { ids: Param::list(subscriptions) })).await?;
    Ok(found_targets || found_subscriptions)
}
