//! Replay: a finished delivery joins the end of its series again, with a fresh set of retries.
//! One that only waits for its next retry is made due now.

use std::sync::Arc;

use thorn_core::Error as ThornError;
use thorn_core::internal::{
    CircuitBreaker, EventId, Micros, ReplayRequest, SeriesKey, SubscriptionLookup, TargetId,
};
use uuid::Uuid;

use super::pool::Pool;
use super::pooled_connection::Checkout;
use super::series::{self, NewDelivery};
use super::states::QueueState::{Cancelled, Delivered, Failed, Ready};
use super::states::TargetState;
use super::targets::{self, StoredTarget};
use super::{StoreConnection, attempts, log, subscriptions};
use crate::error::Result;
use crate::sql::{BoundStatement, params, row_struct, statements};

statements! {
    LOCK_FINISHED_DELIVERY = "
        SELECT event_id, series_key FROM thorn_deliveries
        WHERE event_id = :event_id AND target_id = :target_id
            AND state IN ({Delivered}, {Failed}, {Cancelled})
        FOR UPDATE";

    /// `+ 0` makes the planner go by the state, and not read the target's whole log.
    LOCK_FAILED_DELIVERIES = "
        SELECT event_id, series_key FROM thorn_deliveries
        WHERE target_id = :target_id AND state = {Failed} AND due_at >= :since
            AND event_id + 0 > :after
        ORDER BY event_id + 0
        LIMIT :limit
        FOR UPDATE";

    REQUEUE_DELIVERIES = "
        UPDATE thorn_deliveries
        SET state = v.state, due_at = v.due_at, place = v.place, failures = 0, success = NULL
        FROM (VALUES (:event_id, :target_id, :state, :due_at, :place), ...) v
        WHERE thorn_deliveries.event_id = v.event_id AND thorn_deliveries.target_id = v.target_id";

    MAKE_RETRIES_DUE = "
        UPDATE thorn_deliveries SET due_at = :now
        WHERE target_id = :target_id AND state = {Ready} AND lease IS NULL AND due_at > :now
            AND event_id = :event_id -- optional";
}

/// The most deliveries that one transaction requeues.
const BATCH: usize = 2000;

/// Counts the deliveries that were requeued or made due.
///
/// Each batch is a call of its own, so that a replay of any size keeps to the deadline.
pub(super) async fn replay(pool: Arc<Pool>, request: ReplayRequest) -> Result<u64, ThornError> {
    let count = match request {
        ReplayRequest::Delivery(id) => {
            pool.run(Checkout::Tested, async move |conn| replay_one(conn, id).await).await?
        }
        ReplayRequest::Failed { subscription, since } => {
            replay_failed(&pool, subscription, since).await?
        }
    };
    Ok(count as u64)
}

async fn replay_one(conn: &mut StoreConnection<'_>, id: Uuid) -> Result<usize> {
    let key = log::key_of(conn, id).await?;
    let made_due = retry_now(conn, key.target_id, Some(key.event_id)).await?;
    let finished =
        LOCK_FINISHED_DELIVERY.bind(params! { event_id: key.event_id, target_id: key.target_id });
    let requeued = requeue(conn, key.target_id, finished).await?.len();
    if made_due + requeued == 0 {
        let reason = format!(
            "delivery {id} is still pending: it is due, in flight, or behind an earlier event of \
             its series"
        );
        return Err(ThornError::Conflict(reason).into());
    }
    Ok(made_due + requeued)
}

async fn replay_failed(pool: &Pool, id: Uuid, since: Micros) -> Result<usize, ThornError> {
    let lookup = SubscriptionLookup::Id(id);
    let found =
        pool.run(Checkout::Tested, async move |conn| subscriptions::find(conn, lookup).await);
    let subscription =
        found.await?.pop().ok_or_else(|| ThornError::NotFound(format!("subscription {id}")))?;
    let mut count = 0;
    for target in subscription.targets.iter().map(|target| target.id) {
        let retried =
            pool.run(Checkout::Tested, async move |conn| retry_now(conn, target, None).await);
        count += retried.await?;
        count += requeue_failed(pool, target, since).await?;
    }
    Ok(count)
}

/// Requeues the target's deliveries that failed at or after `since`, batch by batch.
async fn requeue_failed(pool: &Pool, target: TargetId, since: Micros) -> Result<usize, ThornError> {
    let mut count = 0;
    // The cursor keeps a delivery that fails again at once from being replayed twice.
    let mut after = EventId::default();
    loop {
        let batch = pool.run(Checkout::Tested, async move |conn| {
            let failed = LOCK_FAILED_DELIVERIES
                .bind(params! { target_id: target, since: since, after: after, limit: BATCH });
            requeue(conn, target, failed).await
        });
        let requeued = batch.await?;
        count += requeued.len();
        match requeued.last() {
            Some(last) if requeued.len() == BATCH => after = last.event,
            _ => return Ok(count),
        }
    }
}

row_struct! {
    struct FinishedDelivery {
        event_id: EventId,
        series_key: Option<SeriesKey>,
    }
}

/// Requeues the target's deliveries that `select` locks, in one transaction.
async fn requeue(
    conn: &mut StoreConnection<'_>,
    id: TargetId,
    select: BoundStatement<'_>,
) -> Result<Vec<NewDelivery>> {
    conn.transaction(async |conn| {
        let mut targets = targets::lock(conn, [id]).await?;
        let now = conn.now().await?;
        let finished: Vec<FinishedDelivery> = conn.load(select).await?;
        let Some(target) = targets.get_mut(&id).filter(|_| !finished.is_empty()) else {
            return Ok(Vec::new());
        };
        check_replayable(target)?;
        reset_breaker(target);
        // A delivery that succeeded is only ever replayed alone.
        if let [only] = &finished[..] {
            attempts::keep_success(conn, only.event_id, id).await?;
        }

        let mut deliveries: Vec<_> = finished
            .iter()
            .map(|row| NewDelivery::new(row.event_id, id, row.series_key, now))
            .collect();
        series::assign_places(conn, &mut deliveries, &targets).await?;
        let rows = deliveries.iter().map(|delivery| {
            params! {
                event_id: delivery.event,
                target_id: delivery.target,
                state: delivery.state(),
                due_at: delivery.due_at,
                place: delivery.place,
            }
        });
        conn.execute(REQUEUE_DELIVERIES.bind_rows(rows)).await?;
        series::add_due(&deliveries, &mut targets);
        targets::schedule_and_save(conn, &mut targets, now).await?;
        Ok(deliveries)
    })
    .await
}

fn check_replayable(target: &StoredTarget) -> Result<(), ThornError> {
    let reason = match target.state {
        TargetState::Active | TargetState::Paused => return Ok(()),
        TargetState::Deleted => "the target has been deleted",
        TargetState::Disabled => {
            "the target is disabled; enable its subscription first, or subscribe again"
        }
    };
    Err(ThornError::Conflict(format!("cannot replay to {}: {reason}", target.row.label)))
}

/// Makes the target's retries due now, or only that of one event, and counts them.
async fn retry_now(
    conn: &mut StoreConnection<'_>,
    id: TargetId,
    event: Option<EventId>,
) -> Result<usize> {
    conn.transaction(async |conn| {
        let mut targets = targets::lock(conn, [id]).await?;
        let now = conn.now().await?;
        let Some(target) = targets.get_mut(&id).filter(|target| target.takes_deliveries()) else {
            return Ok(0);
        };
        let count = conn
            .execute(MAKE_RETRIES_DUE.bind(params! { now: now, target_id: id, event_id: event }))
            .await?;
        if count > 0 {
            reset_breaker(target);
            target.add_due(now);
        }
        targets::schedule_and_save(conn, &mut targets, now).await?;
        Ok(count)
    })
    .await
}

/// Whoever replays expects the target to be back, so its deliveries need not wait for a probe.
fn reset_breaker(target: &mut StoredTarget) {
    target.row.breaker =
        CircuitBreaker { strikes: 0, held_until: 0, allowance: None, ..target.row.breaker };
}
