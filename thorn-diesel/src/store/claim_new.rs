//! Leasing deliveries as they are made, to the worker that makes them. It saves their claim.

use std::collections::HashMap;
use std::sync::Arc;

use thorn_core::internal::{
    Claim, ClaimBatch, ClaimRequest, EventId, Lease, LeaseToken, Micros, StoredEvent, TargetId,
};

use super::targets::{ACTIVE, NewDelivery, Target, Targets};
use super::{READY, claim, subscriptions};
use crate::connection::Session;
use crate::error::Result;

/// A batch is cut short for lack of room only once it has this many deliveries.
const LEAST_BATCH: usize = 256;

/// For each target that may be served at once, how many of its deliveries the worker can take.
///
/// One with anything due already must go through a claim, which serves the oldest first.
pub(super) fn rooms(
    targets: &Targets,
    request: &ClaimRequest,
    now: Micros,
) -> HashMap<TargetId, usize> {
    let is_clear = |target: &&Target| {
        target.state == ACTIVE
            && target.due_at.is_none_or(|due| due > now)
            && request.kinds.contains(&target.row.kind)
    };
    targets
        .values()
        .filter(is_clear)
        .map(|target| (target.row.id, claim::share(request, target, 0, now)))
        .collect()
}

/// The first event at which a target's room runs out, if enough deliveries come before it.
pub(super) fn first_without_room(
    entries: &[NewDelivery],
    mut rooms: HashMap<TargetId, usize>,
) -> Option<EventId> {
    let mut placed = 0;
    for entry in entries {
        match rooms.get_mut(&entry.target) {
            Some(0) if placed >= LEAST_BATCH && entry.event != entries[0].event => {
                return Some(entry.event);
            }
            Some(0) => drop(rooms.remove(&entry.target)),
            Some(room) => (*room, placed) = (*room - 1, placed + 1),
            None => {}
        }
    }
    None
}

/// Leases what it can of `entries`, which are lined up. `events` has those that were read whole.
pub(super) async fn lease(
    session: &mut dyn Session,
    entries: &mut [NewDelivery],
    events: &HashMap<EventId, Arc<StoredEvent>>,
    (targets, mut rooms): (&mut Targets, HashMap<TargetId, usize>),
    request: &ClaimRequest,
    now: Micros,
) -> Result<Vec<ClaimBatch>> {
    // Handlers are always claimed, all together, so that those of one event keep their order.
    rooms.retain(|id, room| *room > 0 && !targets[id].row.kind.starts_with("handler:"));
    let subscriptions =
        subscriptions::by_id(session, rooms.keys().map(|id| targets[id].subscription)).await?;
    rooms.retain(|id, _| {
        subscriptions.get(&targets[id].subscription).is_some_and(|row| row.spacing == 0)
    });
    let (token, mut total, mut bytes) =
        (LeaseToken::random(), request.capacity.total, request.capacity.bytes);
    let mut claims = HashMap::<TargetId, Vec<Claim>>::new();
    for entry in entries.iter_mut().filter(|entry| entry.state() == READY) {
        let room = rooms.get_mut(&entry.target).filter(|room| **room > 0 && total > 0);
        let (Some(room), Some(event)) =
            (room, events.get(&entry.event).filter(|event| event.payload.len() < bytes))
        else {
            continue;
        };
        (*room, total, bytes) = (*room - 1, total - 1, bytes - event.payload.len());
        let lease = Lease { event: entry.event, target: entry.target, token, series: entry.series };
        claims.entry(entry.target).or_default().push(Claim {
            lease,
            event: Some(event.clone()),
            due_at: entry.due_at,
            attempts: 0,
            failures: 0,
        });
        (entry.lease, entry.due_at) = (Some(token), now + request.lease);
    }
    let batch = |(id, claims): (TargetId, Vec<Claim>)| {
        let target = targets.get_mut(&id)?;
        target.row.breaker.spend(claims.len(), 0, now, request.probe_interval);
        Some(ClaimBatch {
            subscription: subscriptions.get(&target.subscription)?.clone(),
            target: target.row.clone(),
            claims,
        })
    };
    Ok(claims.into_iter().filter_map(batch).collect())
}
