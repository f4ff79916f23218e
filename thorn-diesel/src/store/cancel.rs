//! Cancelling pending deliveries. They stay in the log, and their series move on.

use std::collections::BTreeSet;

use thorn_core::Error as ThornError;
use thorn_core::internal::{EventId, SeriesKey, TargetId};
use uuid::Uuid;

use super::batches::{BATCH, Batches};
use super::delivery_search::DeliverySearch;
use super::states::QueueState::{self, Cancelled, Ready, Waiting};
use super::targets::{self, LockedTargets};
use super::{StoreConnection, log, series, subscriptions};
use crate::error::Result;
use crate::sql::{params, row_struct, statements};

statements! {
    /// `+ 0` makes the planner go by the key, and not read the target's whole queue.
    SELECT_PENDING_DELIVERIES = "
        SELECT d.event_id, d.target_id, d.state, d.series_key
        FROM (VALUES (:event_id, :target_id), ...) v
        JOIN thorn_deliveries d /* index PRIMARY */
            ON d.event_id = v.event_id AND d.target_id = v.target_id
        WHERE d.state + 0 IN ({Ready}, {Waiting})";

    COUNT_LIVE_LEASES = "
        SELECT count(*) FROM thorn_deliveries
        WHERE event_id = :event_id AND target_id = :target_id
            AND lease IS NOT NULL AND due_at > :clock";

    /// Without its lease, the outcome of an attempt in flight is not recorded.
    CANCEL_DELIVERIES = "
        UPDATE thorn_deliveries
        SET state = {Cancelled}, due_at = v.cancelled_at, place = NULL, lease = NULL
        FROM (VALUES (:event_id, :target_id, :cancelled_at), ...) v
        WHERE thorn_deliveries.event_id = v.event_id AND thorn_deliveries.target_id = v.target_id";
}

row_struct! {
    struct PendingDelivery {
        event_id: EventId,
        target_id: TargetId,
        state: QueueState,
        series_key: Option<SeriesKey>,
    }
}

/// Cancels one delivery, in a transaction of its own. It must be pending, and not in a worker's hands.
pub(super) async fn one(conn: &mut StoreConnection<'_>, id: Uuid) -> Result<()> {
    let refuse = |reason| Err(ThornError::Conflict(format!("delivery {id} {reason}")).into());
    let key = log::key_of(conn, id).await?;
    conn.transaction(async |conn| {
        let targets = targets::lock(conn, [key.target_id]).await?;
        let leases =
            COUNT_LIVE_LEASES.bind(params! { event_id: key.event_id, target_id: key.target_id });
        if conn.load_value::<i64>(leases).await? > 0 {
            return refuse("is being attempted; cancel it once the target has answered");
        }
        match among(conn, targets, &[(key.event_id, key.target_id)]).await? {
            0 => refuse("has finished, so there is nothing to cancel"),
            _ => Ok(()),
        }
    })
    .await
}

/// Cancels all that is pending for a subscription, and counts it.
pub(super) async fn of_subscription(batches: Batches, id: Uuid) -> Result<u64, ThornError> {
    let subscription =
        batches.read(async move |conn| subscriptions::require(conn, id).await).await?;
    let mut count = 0;
    for target in &subscription.targets {
        count += of_target(&batches, target.id, None).await?;
    }
    Ok(count)
}

/// The same for one target, and if `event_name` is given only for those events.
pub(super) async fn of_target(
    batches: &Batches,
    target: TargetId,
    event_name: Option<String>,
) -> Result<u64, ThornError> {
    let search =
        DeliverySearch { target, states: &[Ready, Waiting], event_name, ..Default::default() };
    let mut count = 0;
    // The newest go first, or each batch would let the next of its series be sent.
    for batch in search.run(batches).await?.rchunks(BATCH) {
        let keys = Vec::from_iter(batch.iter().map(|found| (found.event_id, target)));
        let cancelled = batches.write(async move |conn| {
            let targets = targets::lock(conn, [target]).await?;
            among(conn, targets, &keys).await
        });
        count += cancelled.await?;
    }
    Ok(count)
}

/// Cancels those of the deliveries with these `keys` that are pending, and counts them.
pub(super) async fn among(
    conn: &mut StoreConnection<'_>,
    mut targets: LockedTargets,
    keys: &[(EventId, TargetId)],
) -> Result<u64> {
    let rows = keys.iter().map(|&(event, target)| params! { event_id: event, target_id: target });
    let pending: Vec<PendingDelivery> =
        conn.load(SELECT_PENDING_DELIVERIES.bind_rows(rows)).await?;
    if pending.is_empty() {
        return Ok(0);
    }
    let now = conn.now().await?;
    let rows = pending.iter().map(|delivery| {
        params! { event_id: delivery.event_id, target_id: delivery.target_id, cancelled_at: now }
    });
    conn.execute(CANCEL_DELIVERIES.bind_rows(rows)).await?;

    let heads = pending.iter().filter(|delivery| delivery.state == Ready);
    let headless: BTreeSet<_> =
        heads.filter_map(|head| Some((head.target_id, head.series_key?))).collect();
    series::promote_next(conn, headless, &mut targets, now).await?;
    targets::refresh_due(conn, &mut targets).await?;
    targets::schedule_and_save(conn, &mut targets, now).await?;
    Ok(pending.len() as u64)
}
