//! Claims: leases on due deliveries.
//!
//! A claim writes a token into the delivery's `lease`, and moves its `due_at` to the lease's end.
//! The delivery stays `Ready`, so if its worker dies it simply falls due again.

use std::collections::{HashMap, HashSet};

use diesel::deserialize;
use thorn_core::internal::{
    Claim, ClaimBatch, ClaimRequest, ClaimResult, EventId, Lease, LeaseToken, Micros, SeriesKey,
    TargetId, WorkerCapacity,
};

use super::states::QueueState::Ready;
use super::states::TargetState::Active;
use super::subscriptions::{self, SubscriptionsById};
use super::targets::{self, LockedTargets, StoredTarget, TARGET_COLUMNS};
use super::{StoreConnection, events};
use crate::error::Result;
use crate::sql::{FromRow, Param, Row, params, row_struct, statements};

statements! {
    /// The targets whose turn comes first. It takes no lock, so an idle worker holds nobody up.
    SELECT_CANDIDATE_TARGETS = "
        SELECT :clock AS now, {TARGET_COLUMNS}
        FROM thorn_targets
        WHERE state = {Active} AND open_at IS NOT NULL AND kind IN (:kinds)
        ORDER BY open_at
        LIMIT :limit";

    /// It is repeated in a `UNION ALL` for each target, which is why the limit is in a subquery.
    SELECT_DUE_DELIVERIES = "
        SELECT * FROM (
            SELECT event_id, target_id, series_key, due_at, attempts, failures, size
            FROM thorn_deliveries
            WHERE target_id = :target_id AND state = {Ready}
                AND due_at >= :first_due AND due_at <= :now
            ORDER BY due_at
            LIMIT :limit
        ) due";

    LEASE_DELIVERIES = "
        UPDATE thorn_deliveries
        SET lease = v.lease, due_at = v.lease_end
        FROM (VALUES (:event_id, :target_id, :lease, :lease_end), ...) v
        WHERE thorn_deliveries.event_id = v.event_id AND thorn_deliveries.target_id = v.target_id";

    RENEW_LEASES = "
        UPDATE thorn_deliveries
        SET due_at = v.lease_end
        FROM (VALUES (:event_id, :target_id, :lease, :lease_end), ...) v
        WHERE thorn_deliveries.event_id = v.event_id AND thorn_deliveries.target_id = v.target_id
            AND thorn_deliveries.lease = v.lease";
}

/// The most targets that one claim serves.
const MAX_TARGETS: usize = 64;

/// Leases as many due deliveries as the worker has room for, and says when to ask again.
pub(super) async fn claim(
    conn: &mut StoreConnection<'_>,
    request: &ClaimRequest,
) -> Result<ClaimResult> {
    let mut result = ClaimResult::default();
    let mut chosen = Vec::new();
    let mut for_later = Vec::new();
    for Candidate { now, target } in candidates(conn, request).await? {
        result.now = now;
        if target.open_at.is_some_and(|open_at| open_at > now) {
            for_later.push(target);
        } else if claimable(request, &target, NO_RATE_LIMIT, now) > 0 {
            chosen.push(target.row.id);
        } else {
            result.behind = true;
        }
    }
    let max_targets = MAX_TARGETS.min(request.capacity.total);
    if !chosen.is_empty() && max_targets > 0 {
        result.more = chosen.len() > max_targets;
        chosen.truncate(max_targets);
        let now = result.now;
        let (batches, served) =
            conn.transaction(async |conn| lease_from(conn, chosen, request, now).await).await?;
        result.batches = batches;
        for_later.extend(served.into_values());
    }
    describe_what_is_left(&mut result, &for_later);
    Ok(result)
}

/// Tells the worker whether `targets` still have due deliveries, and when they next will.
fn describe_what_is_left(result: &mut ClaimResult, targets: &[StoredTarget]) {
    let now = result.now;
    let open_times = || targets.iter().filter_map(|target| target.open_at);
    result.behind |= result.more || open_times().any(|open_at| open_at <= now);
    result.next_due = open_times().map(|open_at| open_at - now).filter(|wait| *wait > 0).min();
    result.rate_limited = targets.iter().any(|target| {
        target.due_at.is_some_and(|due_at| due_at <= now)
            && target.row.breaker.held_until <= now
            && target.row.breaker.paced_until > now
    });
}

struct Candidate {
    /// The database's time.
    now: Micros,
    target: StoredTarget,
}

impl FromRow for Candidate {
    fn from_row(row: &Row<'_>) -> deserialize::Result<Self> {
        Ok(Self { now: row.get("now")?, target: StoredTarget::from_row(row)? })
    }
}

async fn candidates(
    conn: &mut StoreConnection<'_>,
    request: &ClaimRequest,
) -> Result<Vec<Candidate>> {
    // The targets that the worker is busy with may have to be passed over, and one more than it can
    // serve shows whether there are more.
    let lanes = request.capacity.lanes.values();
    let busy = lanes.filter(|lane| lane.held > 0 || lane.free == 0).count();
    let select = SELECT_CANDIDATE_TARGETS
        .bind(params! { kinds: Param::list(&*request.kinds), limit: MAX_TARGETS + busy + 1 });
    Ok(conn.load(select).await?)
}

/// The `spacing` of a subscription that has no rate limit. It also stands in for one that has not
/// been read yet, whose real limit is applied before anything is leased.
pub(super) const NO_RATE_LIMIT: Micros = 0;

/// How many of a target's deliveries the worker has room for, and its circuit breaker lets through.
pub(super) fn claimable(
    request: &ClaimRequest,
    target: &StoredTarget,
    spacing: Micros,
    now: Micros,
) -> usize {
    let room = request.capacity.room(target.row.id);
    target.row.breaker.claimable(room.free, room.held, spacing, now)
}

/// Leases the due deliveries of the `chosen` targets. It also returns the targets as it leaves them.
async fn lease_from(
    conn: &mut StoreConnection<'_>,
    chosen: Vec<TargetId>,
    request: &ClaimRequest,
    now: Micros,
) -> Result<(Vec<ClaimBatch>, LockedTargets)> {
    let mut targets = targets::lock(conn, chosen).await?;
    // They were chosen before the lock, so another worker or a user may have changed them since.
    targets.retain(|_, target| target.state == Active && target.due_at.is_some());
    let subscriptions =
        subscriptions::by_id(conn, targets.values().map(|target| target.subscription)).await?;

    let mut due = select_due(conn, &targets, &subscriptions, request, now).await?;
    due.sort_by_key(|delivery| (delivery.due_at, delivery.event_id));
    let mut budget = PayloadBudget::new(&request.capacity);
    due.retain(|delivery| budget.try_take(delivery.target_id, delivery.size));
    let claims = lease(conn, due, now + request.lease).await?;
    let batches = into_batches(claims, &mut targets, &subscriptions, request, now);

    targets.values_mut().for_each(StoredTarget::end_turn);
    targets::refresh_due(conn, &mut targets).await?;
    targets::schedule_and_save(conn, &mut targets, now).await?;
    Ok((batches, targets))
}

row_struct! {
    struct DueDelivery {
        event_id: EventId,
        target_id: TargetId,
        series_key: Option<SeriesKey>,
        due_at: Micros,
        attempts: u32,
        failures: u32,
        /// Of the event's payload, in bytes.
        size: i64,
    }
}

/// The oldest due deliveries of each target, up to an equal share of the worker's room.
async fn select_due(
    conn: &mut StoreConnection<'_>,
    targets: &LockedTargets,
    subscriptions: &SubscriptionsById,
    request: &ClaimRequest,
    now: Micros,
) -> Result<Vec<DueDelivery>> {
    let equal_share = request.capacity.total / targets.len().max(1);
    let selects = targets.values().filter_map(|target| {
        let spacing = subscriptions.get(&target.subscription)?.spacing;
        let limit = claimable(request, target, spacing, now).min(equal_share);
        (limit > 0).then(|| {
            params! { target_id: target.row.id, first_due: target.due_at, now: now, limit: limit }
        })
    });
    Ok(conn.load(SELECT_DUE_DELIVERIES.union_all(selects)).await?)
}

/// The bytes of payloads that a worker can still take.
///
/// No target may hold more than it leaves free, so that a slow one cannot take them all. One that
/// holds nothing always gets a delivery, however large.
struct PayloadBudget<'c> {
    capacity: &'c WorkerCapacity,
    free: i64,
    bytes_by_target: HashMap<TargetId, i64>,
    /// Targets that have been refused a delivery. They get no later one either, which would overtake it.
    refused: HashSet<TargetId>,
}

impl<'c> PayloadBudget<'c> {
    fn new(capacity: &'c WorkerCapacity) -> Self {
        Self {
            capacity,
            free: capacity.bytes as i64,
            bytes_by_target: HashMap::new(),
            refused: HashSet::new(),
        }
    }

    fn try_take(&mut self, target: TargetId, size: i64) -> bool {
        let taken =
            self.bytes_by_target.entry(target).or_insert(self.capacity.room(target).bytes as i64);
        let fits = *taken == 0 || *taken + size < self.free;
        if !fits || self.refused.contains(&target) {
            self.refused.insert(target);
            return false;
        }
        *taken += size;
        self.free -= size;
        true
    }
}

/// The claims of each target.
pub(super) type ClaimsByTarget = HashMap<TargetId, Vec<Claim>>;

/// Writes one new token into `deliveries`, and loads their events.
async fn lease(
    conn: &mut StoreConnection<'_>,
    deliveries: Vec<DueDelivery>,
    lease_end: Micros,
) -> Result<ClaimsByTarget> {
    let token = LeaseToken::random();
    let rows = deliveries.iter().map(|due| {
        params! { event_id: due.event_id, target_id: due.target_id, lease: token, lease_end: lease_end }
    });
    conn.execute(LEASE_DELIVERIES.bind_rows(rows)).await?;
    let events = events::by_id(conn, deliveries.iter().map(|due| due.event_id).collect()).await?;

    let mut claims = ClaimsByTarget::new();
    for due in deliveries {
        claims.entry(due.target_id).or_default().push(Claim {
            lease: Lease {
                event: due.event_id,
                target: due.target_id,
                token,
                series: due.series_key,
            },
            event: events.get(&due.event_id).cloned(),
            due_at: due.due_at,
            attempts: due.attempts,
            failures: due.failures,
        });
    }
    Ok(claims)
}

/// Counts each target's claims in its circuit breaker, and packs them for the worker.
pub(super) fn into_batches(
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
