//! Claiming deliveries as they are made, for the worker that fans out.
//!
//! Such a delivery is inserted with its lease, which saves the row write of a separate claim.

use std::collections::HashMap;
use std::sync::Arc;

use thorn_core::internal::{
    Claim, ClaimBatch, ClaimRequest, EventId, Lease, LeaseToken, Micros, StoredEvent, TargetId,
};

use super::claim::{self, ClaimsByTarget, NO_RATE_LIMIT};
use super::series::NewDelivery;
use super::states::{QueueState, TargetState};
use super::targets::{LockedTargets, StoredTarget};
use super::{StoreConnection, subscriptions};
use crate::error::Result;

/// Fan-out stops for lack of room only once it has made this many deliveries.
const MIN_DELIVERIES: usize = 256;

/// For each target that can be served at once, how many of its deliveries the worker can take.
///
/// A target that has anything due already must go through a claim, which serves the oldest first.
fn room_by_target(
    targets: &LockedTargets,
    request: &ClaimRequest,
    now: Micros,
) -> HashMap<TargetId, usize> {
    let can_be_served = |target: &&StoredTarget| {
        target.state == TargetState::Active
            && target.due_at.is_none_or(|due_at| due_at > now)
            && request.kinds.contains(&target.row.kind)
    };
    targets
        .values()
        .filter(can_be_served)
        .map(|target| (target.row.id, claim::claimable(request, target, NO_RATE_LIMIT, now)))
        .collect()
}

/// The first event for which the worker has no room, if enough deliveries come before it.
pub(super) fn first_without_room(
    deliveries: &[NewDelivery],
    targets: &LockedTargets,
    request: &ClaimRequest,
    now: Micros,
) -> Option<EventId> {
    let first_event = deliveries.first()?.event;
    let mut rooms = room_by_target(targets, request, now);
    let mut placed = 0;
    for delivery in deliveries {
        match rooms.get_mut(&delivery.target) {
            Some(0) if placed >= MIN_DELIVERIES && delivery.event != first_event => {
                return Some(delivery.event);
            }
            // Too early to stop, so this target's further deliveries are left for a claim.
            Some(0) => {
                rooms.remove(&delivery.target);
            }
            Some(room) => {
                *room -= 1;
                placed += 1;
            }
            None => {}
        }
    }
    None
}

/// Leases those of `deliveries` that are ready, that the worker has room for, and whose event is
/// among `loaded_events`. [`assign_places`](super::series::assign_places) must have been
/// called on them, since that decides which are ready.
pub(super) async fn claim(
    conn: &mut StoreConnection<'_>,
    deliveries: &mut [NewDelivery],
    loaded_events: &HashMap<EventId, Arc<StoredEvent>>,
    targets: &mut LockedTargets,
    request: &ClaimRequest,
    now: Micros,
) -> Result<Vec<ClaimBatch>> {
    let mut rooms = room_by_target(targets, request, now);
    // The handlers of one event run in order only if one claim gets them all.
    rooms.retain(|id, room| *room > 0 && !targets[id].row.is_handler());
    let subscriptions =
        subscriptions::by_id(conn, rooms.keys().map(|id| targets[id].subscription)).await?;
    rooms.retain(|id, _| {
        subscriptions.get(&targets[id].subscription).is_some_and(|row| row.spacing == NO_RATE_LIMIT)
    });

    let token = LeaseToken::random();
    let mut claims_left = request.capacity.total;
    let mut bytes_left = request.capacity.bytes;
    let mut claims = ClaimsByTarget::new();
    for delivery in deliveries.iter_mut().filter(|delivery| delivery.state() == QueueState::Ready) {
        let Some(room) = rooms.get_mut(&delivery.target) else { continue };
        let Some(event) = loaded_events.get(&delivery.event) else { continue };
        if *room == 0 || claims_left == 0 || event.payload.len() >= bytes_left {
            continue;
        }
        *room -= 1;
        claims_left -= 1;
        bytes_left -= event.payload.len();
        claims.entry(delivery.target).or_default().push(Claim {
            lease: Lease {
                event: delivery.event,
                target: delivery.target,
                token,
                series: delivery.series,
            },
            event: Some(event.clone()),
            due_at: delivery.due_at,
            attempts: 0,
            failures: 0,
        });
        delivery.lease = Some(token);
        delivery.due_at = now + request.lease;
    }
    Ok(claim::into_batches(claims, targets, &subscriptions, request, now))
}
