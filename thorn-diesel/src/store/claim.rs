//! Claims: leases on due deliveries.
//!
//! A lease is a token, and a `due_at` moved to the lease's end. When a worker dies, its deliveries
//! simply fall due again.

use std::collections::HashMap;
use std::sync::Arc;

use thorn_core::Clock;
use thorn_core::internal::{
    Claim, ClaimBatch, ClaimRequest, ClaimResult, EventId, Lease, LeaseToken, Micros, SeriesKey,
    StoredEvent, SubscriptionId, SubscriptionRow, TargetId,
};

use super::targets::{self, ACTIVE, Target, Targets};
use super::{READY, atomically, events, now, read_now, subscriptions};
use crate::connection::Session;
use crate::error::Result;
use crate::sql::{Rows, Sql, row};

/// The most targets that one claim serves.
const MAX_TARGETS: usize = 64;

pub(super) async fn claim(
    session: &mut dyn Session,
    request: &ClaimRequest,
    clock: &Clock,
) -> Result<ClaimResult> {
    let mut claimed = ClaimResult::default();
    let (mut chosen, mut waiting) = (Vec::new(), Vec::new());
    for (now, target) in candidates(session, request, clock).await? {
        claimed.now = now;
        if target.open_at.is_some_and(|at| at > now) {
            waiting.push(target);
        } else if share(request, &target, 0, now) > 0 {
            chosen.push(target.row.id);
        } else {
            claimed.behind = true;
        }
    }
    if !chosen.is_empty() && request.capacity.total > 0 {
        claimed.more = chosen.len() > MAX_TARGETS.min(request.capacity.total);
        chosen.truncate(MAX_TARGETS.min(request.capacity.total));
        let served = atomically(session, async |session| {
            lease(session, chosen, request, &mut claimed).await
        })
        .await?;
        waiting.extend(served.into_values());
    }
    let now = claimed.now;
    claimed.behind |=
        claimed.more || waiting.iter().any(|target| target.open_at.is_some_and(|at| at <= now));
    claimed.next_due = waiting
        .iter()
        .filter_map(|target| target.open_at)
        .map(|at| at - now)
        .filter(|wait| *wait > 0)
        .min();
    claimed.paced = waiting.iter().any(|Target { due_at, row, .. }| {
        due_at.is_some_and(|due| due <= now)
            && row.breaker.held_until <= now
            && row.breaker.paced_until > now
    });
    Ok(claimed)
}

/// The targets whose turn comes first, each with the time. This takes no lock.
async fn candidates(
    session: &mut dyn Session,
    request: &ClaimRequest,
    clock: &Clock,
) -> Result<Vec<(Micros, Target)>> {
    let kinds = vec!["?"; request.kinds.len()].join(", ");
    let rest = format!(
        ", {} FROM thorn_targets WHERE state = {ACTIVE} AND open_at IS NOT NULL AND kind IN \
         ({kinds}) ORDER BY open_at",
        targets::COLUMNS
    );
    let select = request
        .kinds
        .iter()
        .fold(Sql::new("SELECT ").append(now(session, clock)).push(&rest), Sql::bind);
    let busy =
        request.capacity.lanes.values().filter(|room| room.held > 0 || room.free == 0).count();
    Ok(select
        .limit(MAX_TARGETS + busy + 1)
        .load(session, |row| (row.int(), Target::read(row)))
        .await?)
}

/// How many of a target's deliveries the worker has room for, and the target can bear.
pub(super) fn share(
    request: &ClaimRequest,
    target: &Target,
    spacing: Micros,
    now: Micros,
) -> usize {
    let room = request.capacity.room(target.row.id);
    target.row.breaker.admit(room.free, room.held, spacing, now)
}

async fn lease(
    session: &mut dyn Session,
    chosen: Vec<TargetId>,
    request: &ClaimRequest,
    claimed: &mut ClaimResult,
) -> Result<Targets> {
    let now = claimed.now;
    let mut targets = targets::lock(session, chosen).await?;
    targets.retain(|_, target| target.state == ACTIVE && target.due_at.is_some());
    let subscriptions =
        subscriptions::by_id(session, targets.values().map(|target| target.subscription)).await?;
    let mut due = select_due(session, &targets, &subscriptions, request, now).await?;

    // The oldest first. No lane takes more bytes than it leaves, so a slow target cannot take them all.
    due.sort_by_key(|(claim, _)| (claim.due_at, claim.lease.event));
    let (mut free, mut held) = (request.capacity.bytes as i64, HashMap::new());
    due.retain(|(Claim { lease, .. }, size)| {
        let held =
            held.entry(lease.target).or_insert(request.capacity.room(lease.target).bytes as i64);
        let fits = *held == 0 || *held + size < free;
        (*held, free) = if fits { (*held + size, free - size) } else { (i64::MAX / 2, free) };
        fits
    });

    let leases = due.iter().map(|(Claim { lease, .. }, _)| {
        row![lease.event, lease.target, lease.token, now + request.lease]
    });
    Rows::new(&["event_id", "target_id", "lease", "due_at"], leases)
        .update("thorn_deliveries", 2, session)
        .await?;
    let events =
        load_events(session, due.iter().map(|(claim, _)| claim.lease.event).collect()).await?;

    let mut by_target: HashMap<TargetId, Vec<Claim>> = HashMap::new();
    for (claim, _) in due {
        let event = events.get(&claim.lease.event).cloned();
        by_target.entry(claim.lease.target).or_default().push(Claim { event, ..claim });
    }
    for (id, target) in &mut targets {
        // It goes to the back of the line.
        target.open_at = None;
        if let (Some(claims), Some(subscription)) =
            (by_target.remove(id), subscriptions.get(&target.subscription))
        {
            target.row.breaker.spend(
                claims.len(),
                subscription.spacing,
                now,
                request.probe_interval,
            );
            claimed.batches.push(ClaimBatch {
                subscription: subscription.clone(),
                target: target.row.clone(),
                claims,
            });
        }
    }
    targets::advance(session, &mut targets).await?;
    targets::store(session, &mut targets, now).await?;
    Ok(targets)
}

/// Each target's share of its due deliveries, with the sizes of their payloads.
async fn select_due(
    session: &mut dyn Session,
    targets: &Targets,
    subscriptions: &HashMap<SubscriptionId, SubscriptionRow>,
    request: &ClaimRequest,
    now: Micros,
) -> Result<Vec<(Claim, i64)>> {
    let fair = request.capacity.total / targets.len().max(1);
    let selects = targets.iter().filter_map(|(id, target)| {
        let count = share(request, target, subscriptions.get(&target.subscription)?.spacing, now).min(fair);
        let select = format!(
            "SELECT * FROM (SELECT event_id, target_id, series_key, due_at, attempts, \
             failures, size FROM thorn_deliveries \
             WHERE target_id = ? AND state = {READY} AND due_at >= ? AND due_at <= ? ORDER BY due_at"
        );
        (count > 0).then(|| Sql::new(select).bind(*id).bind(target.due_at).bind(now).limit(count).push(") due"))
    });
    let Some(select) = selects.reduce(|all, next| all.push(" UNION ALL ").append(next).uncached())
    else {
        return Ok(Vec::new());
    };
    let token = LeaseToken::random();
    let read = |row: &mut crate::connection::Fields<'_>| {
        let lease = Lease {
            event: EventId(row.int()),
            target: TargetId(row.int()),
            series: row.maybe_int().map(SeriesKey),
            token,
        };
        (
            Claim {
                lease,
                event: None,
                due_at: row.int(),
                attempts: row.count(),
                failures: row.count(),
            },
            row.int(),
        )
    };
    Ok(select.load(session, read).await?)
}

async fn load_events(
    session: &mut dyn Session,
    mut ids: Vec<EventId>,
) -> Result<HashMap<EventId, Arc<StoredEvent>>> {
    ids.sort_unstable();
    ids.dedup();
    if ids.is_empty() {
        return Ok(HashMap::new());
    }
    let select =
        Sql::new(format!("SELECT {}, extra, payload FROM thorn_events WHERE id", events::HEAD));
    let events = select
        .append(session.dialect().among(&Vec::from_iter(ids.iter().map(|id| id.0))))
        .load(session, events::read)
        .await?;
    Ok(events.into_iter().map(|event| (event.id, Arc::new(event))).collect())
}

pub(super) async fn renew(
    session: &mut dyn Session,
    leases: &[Lease],
    length: Micros,
    clock: &Clock,
) -> Result<()> {
    atomically(session, async |session| {
        targets::lock(session, leases.iter().map(|lease| lease.target)).await?;
        let until = read_now(session, clock).await? + length;
        let rows = leases.iter().map(|lease| row![lease.event, lease.target, lease.token, until]);
        Rows::new(&["event_id", "target_id", "lease", "due_at"], rows)
            .update("thorn_deliveries", 3, session)
            .await?;
        Ok(())
    })
    .await
}
