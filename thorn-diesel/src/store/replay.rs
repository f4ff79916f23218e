//! Replay: choosing what a delivery or a subscription is sent again. `requeue.rs` then queues it.

use thorn_core::internal::{EventId, Micros, ReplayRequest, SubscriptionRow, TargetRow};
use thorn_core::{DeliveryQuery, Error as ThornError, Replay, Replayed};
use uuid::Uuid;

use super::batches::{BATCH, Batches};
use super::delivery_search::DeliverySearch;
use super::missed::{self, MissedSearch};
use super::requeue::{self, Condition, Requeue};
use super::states::QueueState::{Failed, Ready};
use super::{StoreConnection, log, subscriptions};
use crate::error::Result;

/// Replays one delivery, in the open transaction.
pub(super) async fn one(conn: &mut StoreConnection<'_>, id: Uuid) -> Result<()> {
    let refuse = |reason| Err(ThornError::Conflict(format!("delivery {id} {reason}")).into());
    let key = log::key_of(conn, id).await?;
    let listed = log::deliveries(conn, &DeliveryQuery::new().id(id)).await?;
    let requeue = Requeue {
        target: key.target_id,
        has_owner: listed.iter().any(|delivery| delivery.owner.is_some()),
        events: vec![(key.event_id, Condition::Finished)],
    };
    if requeue.count(conn).await?.finished == 0 {
        return refuse("cannot be sent again: its event has been erased, or is kept from owners");
    }
    let made_due = requeue::retry_now(conn, key.target_id, vec![key.event_id]).await?;
    if made_due + requeue.run(conn).await?.finished == 0 {
        return refuse(
            "is still pending: it is due, in flight, or behind an earlier event of its series",
        );
    }
    Ok(())
}

/// Replays to each target of a subscription.
pub(super) async fn of_subscription(
    batches: Batches,
    request: ReplayRequest,
) -> Result<Replayed, ThornError> {
    let ReplayRequest { subscription: id, replay, has_broker, .. } = request;
    let found = batches
        .read(async move |conn| Ok((subscriptions::require(conn, id).await?, conn.now().await?)));
    let (subscription, now) = found.await?;
    if replay.missed && !replay.dry_run && !subscription.enabled {
        let reason =
            "the subscription is disabled, and would go on missing events; enable it first";
        return Err(ThornError::Conflict(reason.to_owned()));
    }
    if replay.missed && !has_broker {
        missed::empty_outbox(&batches, &subscription.tenant).await?;
    }

    let missed_search = replay.missed.then(|| MissedSearch::new(&subscription, &request, now));
    let mut replayed = Replayed::default();
    for target in &subscription.targets {
        if target.disabled.is_none() {
            replayed.retries += bring_retries_forward(&batches, target, replay, now).await?;
        }
        let mut events = failed(&batches, target, replay).await?;
        if let Some(search) = &missed_search {
            let missed = search.run(&batches, target.id).await?.into_iter();
            events.extend(
                missed.map(|one| (one.event, Condition::Missing { is_ordered: one.is_ordered })),
            );
        }
        // The failed and the missed events of one series go out in their common order.
        events.sort_by_key(|(event, _)| *event);
        queue(&batches, &subscription, target, &events, replay, &mut replayed).await?;
    }
    Ok(replayed)
}

async fn bring_retries_forward(
    batches: &Batches,
    target: &TargetRow,
    replay: Replay,
    now: Micros,
) -> Result<u64, ThornError> {
    let target = target.id;
    let search = DeliverySearch {
        target,
        states: &[Ready],
        since: Some(now + 1),
        until: replay.until,
        event_name: None,
    };
    let mut retries = search.run(batches).await?;
    retries.retain(|found| found.lease.is_none());
    if replay.dry_run {
        return Ok(retries.len() as u64);
    }
    let mut count = 0;
    for batch in retries.chunks(BATCH) {
        let events = batch.iter().map(|found| found.event_id).collect();
        count +=
            batches.write(async move |conn| requeue::retry_now(conn, target, events).await).await?;
    }
    Ok(count)
}

async fn failed(
    batches: &Batches,
    target: &TargetRow,
    Replay { since, until, .. }: Replay,
) -> Result<Vec<(EventId, Condition)>, ThornError> {
    let search =
        DeliverySearch { target: target.id, states: &[Failed], since, until, event_name: None };
    let found = search.run(batches).await?;
    Ok(found.iter().map(|found| (found.event_id, Condition::Failed)).collect())
}

/// Queues `events` batch by batch, or in a dry run only counts them, and adds them to `replayed`.
async fn queue(
    batches: &Batches,
    subscription: &SubscriptionRow,
    target: &TargetRow,
    events: &[(EventId, Condition)],
    replay: Replay,
    replayed: &mut Replayed,
) -> Result<(), ThornError> {
    for batch in events.chunks(BATCH) {
        let requeue = Requeue {
            target: target.id,
            has_owner: subscription.owner.is_some(),
            events: batch.to_vec(),
        };
        let requeued = if replay.dry_run {
            batches.read(async move |conn| requeue.count(conn).await).await?
        } else {
            batches.write(async move |conn| requeue.run(conn).await).await?
        };
        replayed.failed += requeued.finished;
        replayed.missed += requeued.missing;
    }
    Ok(())
}
