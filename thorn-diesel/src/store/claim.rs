//! Claims: leases on due deliveries.
//!
//! A claim writes a token into the delivery's `lease`, and moves its `due_at` to the lease's end.
//! The delivery stays `Ready`, so if its worker dies it simply falls due again.

use std::collections::HashMap;

use thorn_core::internal::{
    Claim, ClaimBatch, ClaimRequest, ClaimResult, Lease, LeaseToken, Micros, SMALL_PAYLOAD,
    TargetId, WantedClaims,
};

use super::due::{self, DueDelivery};
use super::parts::run_in_parts;
use super::states::QueueState::Ready;
use super::subscriptions::{self, SubscriptionsById};
use super::targets::{self, LockedTargets, StoredTarget};
use super::{StoreConnection, events};
use crate::error::Result;
use crate::sql::{params, statements};

statements! {
    /// Only a successor is not ready already.
    LEASE_DELIVERIES = "
        UPDATE thorn_deliveries
        SET state = {Ready}, lease = v.lease, due_at = v.lease_end
        FROM (VALUES (:event_id, :target_id, :lease, :lease_end), ...) v
        WHERE thorn_deliveries.event_id = v.event_id AND thorn_deliveries.target_id = v.target_id";

    RENEW_LEASES = "
        UPDATE thorn_deliveries
        SET due_at = v.lease_end
        FROM (VALUES (:event_id, :target_id, :lease, :lease_end), ...) v
        WHERE thorn_deliveries.event_id = v.event_id AND thorn_deliveries.target_id = v.target_id
            AND thorn_deliveries.lease = v.lease";
}

/// Leases the due deliveries that a worker asks for, as far as each target's circuit breaker allows.
pub(super) async fn claim(
    conn: &mut StoreConnection<'_>,
    request: &ClaimRequest,
) -> Result<ClaimResult> {
    let mut result = ClaimResult::default();
    let refused = run_in_parts(conn, &request.wanted, async |conn, part| {
        // A lease that is lost is like one that has run out: its delivery is attempted again.
        let leased =
            conn.volatile_transaction(async |conn| lease_from(conn, part, request).await).await?;
        result.batches.extend(leased.batches);
        result.openings.extend(leased.openings);
        Ok(())
    });
    let refused = refused.await?.into_iter();
    result.refused = refused.map(|one| (one.item.target, one.error.to_string())).collect();
    load_small_events(conn, &mut result.batches).await;
    Ok(result)
}

/// This comes after the commit, so that the targets are not locked meanwhile. If it fails, each
/// attempt reads its event itself, as for a large one.
pub(super) async fn load_small_events(conn: &mut StoreConnection<'_>, batches: &mut [ClaimBatch]) {
    let claims = batches.iter_mut().flat_map(|batch| &mut batch.claims);
    let small: Vec<_> = claims.filter(|claim| claim.size <= SMALL_PAYLOAD).collect();
    let ids: Vec<_> = small.iter().map(|claim| claim.lease.event).collect();
    if let Ok(events) = events::for_attempts(conn, &ids).await {
        for claim in small {
            claim.event = events.get(&claim.lease.event).and_then(|event| event.clone().ok());
        }
    }
}

async fn lease_from(
    conn: &mut StoreConnection<'_>,
    wanted: &[WantedClaims],
    request: &ClaimRequest,
) -> Result<ClaimResult> {
    let ids = wanted.iter().map(|wanted| wanted.target);
    let (mut targets, now) = targets::lock_with_time(conn, ids).await?;
    let mut openings = targets::openings(&targets, now);
    // They were found before the lock, so another worker or a user may have changed them since.
    targets.retain(|id, _| openings.due.contains(id));
    let subscriptions =
        subscriptions::by_id(conn, targets.values().map(|target| target.subscription)).await?;

    let (alive, dead) = claimable(wanted, &targets, &subscriptions, now);
    let mut due = due::oldest(conn, &alive, now).await?;
    due.extend(due::probes(conn, &dead, request.probe_interval, now).await?);
    due.sort_by_key(|delivery| (delivery.due_at, delivery.event_id));
    let claims = lease(conn, due, now + request.lease).await?;
    let batches = into_batches(claims, &mut targets, &subscriptions, request, now);

    targets.values_mut().for_each(StoredTarget::reopen);
    targets::refresh_due(conn, &mut targets).await?;
    targets::schedule_and_save(conn, &mut targets, now).await?;
    openings.due.clear();
    openings.extend(targets::openings(&targets, now));
    Ok(ClaimResult { batches, openings, refused: HashMap::new() })
}

/// The live targets with how many claims their breakers allow, and the dead ones that get a probe.
fn claimable<'t>(
    wanted: &[WantedClaims],
    targets: &'t LockedTargets,
    subscriptions: &SubscriptionsById,
    now: Micros,
) -> (Vec<(&'t StoredTarget, usize)>, Vec<&'t StoredTarget>) {
    let mut alive = Vec::new();
    let mut dead = Vec::new();
    for &WantedClaims { target: id, count, held } in wanted {
        let Some(target) = targets.get(&id) else { continue };
        let Some(subscription) = subscriptions.get(&target.subscription) else { continue };
        let breaker = target.row.breaker;
        match breaker.claimable(count, held, subscription.spacing, now) {
            0 => {}
            _ if breaker.is_dead() => dead.push(target),
            limit => alive.push((target, limit)),
        }
    }
    (alive, dead)
}

/// The claims of each target.
pub(super) type ClaimsByTarget = HashMap<TargetId, Vec<Claim>>;

/// Writes one new token into `deliveries`.
pub(super) async fn lease(
    conn: &mut StoreConnection<'_>,
    deliveries: Vec<DueDelivery>,
    lease_end: Micros,
) -> Result<ClaimsByTarget> {
    let token = LeaseToken::random();
    let rows = deliveries.iter().map(|due| {
        params! { event_id: due.event_id, target_id: due.target_id, lease: token, lease_end: lease_end }
    });
    conn.execute(LEASE_DELIVERIES.bind_rows(rows)).await?;

    let mut claims = ClaimsByTarget::new();
    for due in deliveries {
        claims.entry(due.target_id).or_default().push(due.into_claim(token));
    }
    Ok(claims)
}

/// Counts each target's claims in its circuit breaker, and packs them for the worker.
fn into_batches(
    mut claims: ClaimsByTarget,
    targets: &mut LockedTargets,
    subscriptions: &SubscriptionsById,
    request: &ClaimRequest,
    now: Micros,
) -> Vec<ClaimBatch> {
    let batch = |target: &mut StoredTarget| {
        let claims = claims.remove(&target.row.id)?;
        let subscription = subscriptions.get(&target.subscription)?.clone();
        target.row.breaker.note_claimed(
            claims.len(),
            subscription.spacing,
            now,
            request.probe_interval,
        );
        Some(ClaimBatch { subscription, target: target.row.clone(), claims })
    };
    targets.values_mut().filter_map(batch).collect()
}

/// Extends those of `leases` that no other worker has taken over.
pub(super) async fn renew(
    conn: &mut StoreConnection<'_>,
    leases: &[Lease],
    length: Micros,
) -> Result<()> {
    conn.transaction(async |conn| {
        targets::lock(conn, leases.iter().map(|lease| lease.target)).await?;
        let lease_end = conn.now().await? + length;
        let rows = leases.iter().map(|lease| {
            params! { event_id: lease.event, target_id: lease.target, lease: lease.token, lease_end: lease_end }
        });
        conn.execute(RENEW_LEASES.bind_rows(rows)).await?;
        Ok(())
    })
    .await
}
