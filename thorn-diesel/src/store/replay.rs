//! Replay: finished deliveries join the end of their series again, with a fresh set of retries.
//! One that only waits for its next retry is made due now.

use thorn_core::internal::{CircuitBreaker, EventId, Micros, ReplayRequest, SeriesKey, TargetId};
use thorn_core::{Clock, Error as ThornError};
use uuid::Uuid;

use super::targets::{self, DELETED, DISABLED, NewDelivery, Target};
use super::{FAILED, READY, WAITING, atomically, log, read_now, subscriptions};
use crate::connection::Session;
use crate::error::Result;
use crate::sql::{Rows, Sql, row};

const BATCH: usize = 2000;

pub(super) async fn replay(
    session: &mut dyn Session,
    which: ReplayRequest,
    clock: &Clock,
) -> Result<u64> {
    match which {
        ReplayRequest::Delivery(id) => one(session, id, clock).await,
        ReplayRequest::Failed { subscription, since } => {
            all_failed(session, subscription, since, clock).await
        }
    }
}

async fn one(session: &mut dyn Session, id: Uuid, clock: &Clock) -> Result<u64> {
    let (event, target) = log::locate(session, id).await?.ok_or_else(|| log::not_found(id))?;
    let finished = Sql::new(format!("state > {WAITING} AND event_id = ?")).bind(event);
    match retry_now(session, target, Some(event), clock).await?
        + requeue(session, target, finished, clock).await?.len()
    {
        0 => Err(ThornError::Conflict(format!(
            "delivery {id} is still pending: it is due, in flight, or behind an earlier event of \
             its series"
        ))
        .into()),
        count => Ok(count as u64),
    }
}

async fn all_failed(
    session: &mut dyn Session,
    id: Uuid,
    since: Micros,
    clock: &Clock,
) -> Result<u64> {
    let found = subscriptions::load(session, Sql::new("deleted = 0 AND uuid = ?").bind(id)).await?;
    let subscription =
        found.first().ok_or_else(|| ThornError::NotFound(format!("subscription {id}")))?;
    let mut count = 0;
    for target in &subscription.targets {
        count += retry_now(session, target.id, None, clock).await? as u64;
        // The cursor keeps a delivery that fails again at once from being replayed twice.
        let mut after = Some(EventId(0));
        while let Some(event) = after {
            let failed = Sql::new(format!("state = {FAILED} AND due_at >= ? AND event_id > ?"))
                .bind(since)
                .bind(event);
            let replayed = requeue(session, target.id, failed, clock).await?;
            count += replayed.len() as u64;
            after = replayed.last().map(|entry| entry.event).filter(|_| replayed.len() == BATCH);
        }
    }
    Ok(count)
}

/// Requeues one batch of the target's deliveries for which `condition` holds.
async fn requeue(
    session: &mut dyn Session,
    id: TargetId,
    condition: Sql<'_>,
    clock: &Clock,
) -> Result<Vec<NewDelivery>> {
    atomically(session, async |session| {
        let mut targets = targets::lock(session, [id]).await?;
        let now = read_now(session, clock).await?;
        let select =
            Sql::new("SELECT event_id, series_key FROM thorn_deliveries WHERE target_id = ? AND ")
                .bind(id);
        let select = select
            .append(condition)
            .push(" ORDER BY event_id")
            .limit(BATCH)
            .push(session.dialect().for_update());
        let mut entries = select
            .load(session, |row| NewDelivery {
                event: EventId(row.int()),
                target: id,
                series: row.maybe_int().map(SeriesKey),
                due_at: now,
                place: None,
                lease: None,
            })
            .await?;
        let Some(target) = targets.get_mut(&id).filter(|_| !entries.is_empty()) else {
            return Ok(Vec::new());
        };
        let refuse = |why: &str| {
            Err(ThornError::Conflict(format!("cannot replay to {}: {why}", target.row.label))
                .into())
        };
        match target.state {
            DELETED => return refuse("the target has been deleted"),
            DISABLED => {
                return refuse(
                    "the target is disabled; enable its subscription first, or subscribe again",
                );
            }
            _ => reset_breaker(target),
        }
        if let [only] = &entries[..] {
            let earlier = log::success(session, only.event, id).await?;
            log::insert(session, earlier.iter().map(|attempt| (only.event, id, attempt))).await?;
        }
        targets::assign_places(session, &mut entries, &targets).await?;
        targets::expect(&entries, &mut targets);
        let rows = entries
            .iter()
            .map(|e| row![e.event, e.target, e.state(), e.due_at, e.place, 0_i64, None::<String>]);
        Rows::new(
            &["event_id", "target_id", "state", "due_at", "place", "failures", "success"],
            rows,
        )
        .update("thorn_deliveries", 2, session)
        .await?;
        targets::store(session, &mut targets, now).await.map(|()| entries)
    })
    .await
}

/// Makes the target's retries due now, or that of one event, and counts them.
async fn retry_now(
    session: &mut dyn Session,
    id: TargetId,
    event: Option<EventId>,
    clock: &Clock,
) -> Result<usize> {
    atomically(session, async |session| {
        let (mut targets, now) =
            (targets::lock(session, [id]).await?, read_now(session, clock).await?);
        let Some(target) = targets.get_mut(&id).filter(|target| target.takes_deliveries()) else {
            return Ok(0);
        };
        let update = format!(
            "UPDATE thorn_deliveries SET due_at = ? WHERE target_id = ? AND state = {READY} AND \
             lease IS NULL AND due_at > ?"
        );
        let count = Sql::new(update)
            .bind(now)
            .bind(id)
            .bind(now)
            .and("event_id = ?", event)
            .execute(session)
            .await?;
        if count > 0 {
            reset_breaker(target);
            target.expect(now);
        }
        targets::store(session, &mut targets, now).await.map(|()| count)
    })
    .await
}

/// Whoever replays expects the target to be back, so it need not wait for a probe.
fn reset_breaker(target: &mut Target) {
    target.row.breaker =
        CircuitBreaker { strikes: 0, held_until: 0, allowance: None, ..target.row.breaker };
}
