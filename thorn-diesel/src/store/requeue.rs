//! Putting a batch of events back into one target's queue. Each joins the end of its series, with a
//! fresh set of retries. A delivery that only waits for its next retry is made due now.

use std::collections::HashMap;

use thorn_core::Error as ThornError;
use thorn_core::internal::{CircuitBreaker, EventFlags, EventId, SeriesId, SeriesKey, TargetId};

use super::series::{self, NewDelivery};
use super::states::QueueState::{self, Delivered, Failed, Ready};
use super::states::TargetState;
use super::targets::{self, StoredTarget};
use super::{StoreConnection, attempts, event_types, fan_out};
use crate::error::Result;
use crate::sql::{Param, params, row_struct, statements};

statements! {
    SELECT_EVENTS_TO_REPLAY = "
        SELECT id, name, flags, tenant, source, series, subject, octet_length(payload) AS size
        FROM thorn_events /* index PRIMARY */
        WHERE id IN (:ids)";

    /// The locks keep the purge away.
    LOCK_DELIVERIES_TO_REPLAY = "
        SELECT event_id, state, series_key FROM thorn_deliveries /* index PRIMARY */
        WHERE target_id = :target_id AND event_id IN (:ids)
        FOR UPDATE";

    REQUEUE_DELIVERIES = "
        UPDATE thorn_deliveries
        SET state = v.state, due_at = v.due_at, place = v.place, failures = 0, success = NULL
        FROM (VALUES (:event_id, :target_id, :state, :due_at, :place), ...) v
        WHERE thorn_deliveries.event_id = v.event_id AND thorn_deliveries.target_id = v.target_id";

    /// `+ 0` makes the planner go by the key, and not read the target's whole queue.
    MAKE_RETRIES_DUE = "
        UPDATE thorn_deliveries SET due_at = :now
        WHERE target_id = :target_id AND event_id IN (:ids)
            AND state + 0 = {Ready} AND lease IS NULL AND due_at > :now";
}

/// What must be true of an event's delivery for it to be replayed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Condition {
    Finished,
    Failed,
    /// There is none. The new one keeps to its series if `is_ordered`.
    Missing {
        is_ordered: bool,
    },
}

/// Events to replay to one target, in this order.
pub(super) struct Requeue {
    pub target: TargetId,
    pub has_owner: bool,
    pub events: Vec<(EventId, Condition)>,
}

row_struct! {
    struct EventToReplay {
        id: EventId,
        name: String,
        flags: EventFlags,
        tenant: String,
        source: String,
        series: Option<String>,
        subject: Option<String>,
        size: i64,
    }
}

row_struct! {
    struct StoredDelivery {
        event_id: EventId,
        state: QueueState,
        series_key: Option<SeriesKey>,
    }
}

/// How many deliveries a batch has made pending.
#[derive(Default)]
pub(super) struct Requeued {
    pub finished: u64,
    pub missing: u64,
}

impl Requeue {
    /// The events that still exist, and that the target may be sent.
    async fn allowed(
        &self,
        conn: &mut StoreConnection<'_>,
    ) -> Result<HashMap<EventId, EventToReplay>> {
        let internal = event_types::internal(conn).await?;
        let select = SELECT_EVENTS_TO_REPLAY.bind(params! { ids: self.ids() });
        let mut events: Vec<EventToReplay> = conn.load(select).await?;
        events.retain(|event| !internal.withhold(&event.name, event.flags, self.has_owner));
        Ok(events.into_iter().map(|event| (event.id, event)).collect())
    }

    fn ids(&self) -> Param<'static> {
        Param::list(self.events.iter().map(|(id, _)| *id))
    }

    /// What [`run`](Self::run) would do, if the conditions still hold.
    pub async fn count(&self, conn: &mut StoreConnection<'_>) -> Result<Requeued> {
        let allowed = self.allowed(conn).await?;
        let mut count = Requeued::default();
        for (_, condition) in self.events.iter().filter(|(id, _)| allowed.contains_key(id)) {
            match condition {
                Condition::Missing { .. } => count.missing += 1,
                Condition::Finished | Condition::Failed => count.finished += 1,
            }
        }
        Ok(count)
    }

    /// Queues the events whose condition holds, in the open transaction.
    pub async fn run(&self, conn: &mut StoreConnection<'_>) -> Result<Requeued> {
        let mut targets = targets::lock(conn, [self.target]).await?;
        let now = conn.now().await?;
        let events = self.allowed(conn).await?;
        let select =
            LOCK_DELIVERIES_TO_REPLAY.bind(params! { target_id: self.target, ids: self.ids() });
        let stored: Vec<StoredDelivery> = conn.load(select).await?;
        let stored: HashMap<_, _> = stored.into_iter().map(|row| (row.event_id, row)).collect();

        let queued = self.events.iter().filter_map(|(id, condition)| {
            let series = series_if_met(*condition, events.get(id)?, stored.get(id))?;
            Some(NewDelivery::new(*id, self.target, series, now))
        });
        let mut deliveries = Vec::from_iter(queued);
        let Some(target) = targets.get_mut(&self.target).filter(|_| !deliveries.is_empty()) else {
            return Ok(Requeued::default());
        };
        check_replayable(target)?;
        reset_breaker(target);
        series::assign_places(conn, &mut deliveries, &targets).await?;
        series::add_due(&deliveries, &mut targets);

        let (finished, missing): (Vec<_>, Vec<_>) =
            deliveries.into_iter().partition(|delivery| stored.contains_key(&delivery.event));
        for delivery in finished.iter().filter(|one| stored[&one.event].state == Delivered) {
            attempts::keep_success(conn, delivery.event, self.target).await?;
        }
        update_finished(conn, &finished).await?;
        let sizes = events.values().map(|event| (event.id, event.size)).collect();
        fan_out::insert_deliveries(conn, &missing, &sizes).await?;
        targets::schedule_and_save(conn, &mut targets, now).await?;
        Ok(Requeued { finished: finished.len() as u64, missing: missing.len() as u64 })
    }
}

/// `None` if `condition` does not hold, and else the series that the delivery keeps to, if any.
fn series_if_met(
    condition: Condition,
    event: &EventToReplay,
    stored: Option<&StoredDelivery>,
) -> Option<Option<SeriesKey>> {
    match (condition, stored) {
        (Condition::Finished, Some(row)) if row.state.is_finished() => Some(row.series_key),
        (Condition::Failed, Some(row)) if row.state == Failed => Some(row.series_key),
        (Condition::Missing { is_ordered }, None) => {
            let series = event.series.as_ref().filter(|_| is_ordered);
            let EventToReplay { tenant, source, subject, flags, .. } = event;
            let id =
                series.map(|name| SeriesId::new(tenant, source, name, subject.as_deref(), *flags));
            Some(id.map(SeriesId::key))
        }
        _ => None,
    }
}

async fn update_finished(conn: &mut StoreConnection<'_>, deliveries: &[NewDelivery]) -> Result<()> {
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
    Ok(())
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

/// Makes the target's retries of `events` due now, in the open transaction, and counts them.
pub(super) async fn retry_now(
    conn: &mut StoreConnection<'_>,
    id: TargetId,
    events: Vec<EventId>,
) -> Result<u64> {
    let mut targets = targets::lock(conn, [id]).await?;
    let now = conn.now().await?;
    let Some(target) = targets.get_mut(&id).filter(|target| target.takes_deliveries()) else {
        return Ok(0);
    };
    let update =
        MAKE_RETRIES_DUE.bind(params! { now: now, target_id: id, ids: Param::list(events) });
    let count = conn.execute(update).await?;
    if count > 0 {
        reset_breaker(target);
        target.add_due(now);
    }
    targets::schedule_and_save(conn, &mut targets, now).await?;
    Ok(count as u64)
}

/// Whoever replays expects the target to be back, so its deliveries need not wait for a probe.
fn reset_breaker(target: &mut StoredTarget) {
    target.row.breaker =
        CircuitBreaker { strikes: 0, held_until: 0, allowance: None, ..target.row.breaker };
}
