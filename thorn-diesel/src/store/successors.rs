//! Leasing the next delivery of a series in the transaction that records the one before.
//!
//! A series has one delivery under way at a time, so each transaction between two of them slows it.
//! This saves the claim, in the plain case where the claim could only have taken that same delivery.

use std::collections::BTreeSet;

use thorn_core::internal::{ClaimBatch, Disposition, Micros, Outcome, SeriesKey, TargetId};

use super::due::DueDelivery;
use super::states::TargetState;
use super::targets::{LockedTargets, StoredTarget};
use super::{StoreConnection, claim, series, subscriptions};
use crate::error::Result;
use crate::sql::{params, statements};

statements! {
    /// Starting from the last place skips the index entries that PostgreSQL has not vacuumed yet.
    SELECT_SUCCESSOR = "
        SELECT * FROM (
            SELECT event_id, target_id, series_key, place, due_at, attempts, failures, size
            FROM thorn_deliveries /* index thorn_deliveries_series */
            WHERE target_id = :target_id AND series_key = :series_key AND place > :place
            ORDER BY place
            LIMIT 1
        ) successor";
}

/// The most that one transaction looks for. A larger batch gains little by saving a claim.
const MAX_SUCCESSORS: usize = 128;

/// Moves on each series in which one of `outcomes` has just finished a delivery. It returns the
/// successors that it has leased until `lease_end`, and makes the others ready.
pub(super) async fn move_on(
    conn: &mut StoreConnection<'_>,
    outcomes: &[&Outcome],
    targets: &mut LockedTargets,
    now: Micros,
    lease_end: Micros,
) -> Result<Vec<ClaimBatch>> {
    let mut to_lease = Vec::new();
    let mut to_make_ready = BTreeSet::<(TargetId, SeriesKey)>::new();
    for Outcome { lease, disposition, wants_successor, .. } in outcomes {
        let Some(series) = lease.series else { continue };
        let may_lease = *wants_successor
            && to_lease.len() < MAX_SUCCESSORS
            && targets.get(&lease.target).is_some_and(|target| is_free(target, now));
        match disposition {
            Disposition::Delivered if may_lease => to_lease.push(
                params! { target_id: lease.target, series_key: series.key, place: series.place },
            ),
            Disposition::Delivered | Disposition::Failed => {
                to_make_ready.insert((lease.target, series.key));
            }
            Disposition::RetryIn(_) | Disposition::Released(_) => {}
        }
    }
    let found = conn.load(SELECT_SUCCESSOR.for_each(to_lease)).await?;
    let (batches, rate_limited) =
        lease_unless_limited(conn, found, targets, now, lease_end).await?;
    let series_of = |left: &DueDelivery| Some((left.target_id, left.series_key?));
    to_make_ready.extend(rate_limited.iter().filter_map(series_of));
    series::promote_next(conn, to_make_ready, targets, now).await?;
    Ok(batches)
}

/// Whether the target takes any delivery now, and has no other that a successor would overtake.
fn is_free(target: &StoredTarget, now: Micros) -> bool {
    target.state == TargetState::Active
        && !target.needs_claim(now)
        && target.row.breaker.is_unrestricted(now)
}

/// Leases `successors`, and hands back those whose subscription has a rate limit.
async fn lease_unless_limited(
    conn: &mut StoreConnection<'_>,
    successors: Vec<DueDelivery>,
    targets: &mut LockedTargets,
    now: Micros,
    lease_end: Micros,
) -> Result<(Vec<ClaimBatch>, Vec<DueDelivery>)> {
    let ids = successors.iter().map(|next| targets[&next.target_id].subscription);
    let mut unlimited = subscriptions::by_id(conn, ids).await?;
    unlimited.retain(|_, subscription| subscription.spacing == 0);
    let (mut taken, left): (Vec<_>, Vec<_>) = successors
        .into_iter()
        .partition(|next| unlimited.contains_key(&targets[&next.target_id].subscription));
    for next in &mut taken {
        next.due_at = now;
    }
    let mut claims = claim::lease(conn, taken, lease_end).await?;
    let batch = |target: &mut StoredTarget| {
        let claims = claims.remove(&target.row.id)?;
        target.add_due(lease_end);
        let subscription = unlimited.get(&target.subscription)?.clone();
        Some(ClaimBatch { subscription, target: target.row.clone(), claims })
    };
    Ok((targets.values_mut().filter_map(batch).collect(), left))
}
