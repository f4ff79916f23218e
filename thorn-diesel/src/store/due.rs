//! Choosing the due deliveries that a claim takes: the oldest, or a dead target's probe.

use std::collections::HashMap;

use thorn_core::internal::{
    Claim, EventId, Lease, LeaseToken, Micros, Probe, SeriesKey, SeriesPlace, TargetId,
};

use super::StoreConnection;
use super::states::QueueState::Ready;
use super::targets::StoredTarget;
use crate::error::Result;
use crate::sql::{params, row_struct, statements};

statements! {
    /// It is run for each target, perhaps in a `UNION ALL`, which is why the limit is in a subquery.
    SELECT_DUE_DELIVERIES = "
        SELECT * FROM (
            SELECT event_id, target_id, series_key, place, due_at, attempts, failures, size
            FROM thorn_deliveries /* index thorn_deliveries_queue */
            WHERE target_id = :target_id AND state = {Ready}
                AND due_at >= :first_due AND due_at <= :now
            ORDER BY due_at
            LIMIT :count
        ) due";

    /// The newest two of the deliveries that have failed least. The second shows whether new ones
    /// come faster than probes.
    SELECT_NEWEST_DELIVERIES = "
        SELECT * FROM (
            SELECT * FROM (
                SELECT event_id, target_id, series_key, place, due_at, attempts, failures, size
                FROM thorn_deliveries /* index thorn_deliveries_queue */
                WHERE target_id = :target_id AND state = {Ready}
                    AND due_at >= :first_due AND due_at <= :now
                ORDER BY due_at DESC
                LIMIT 200
            ) latest
            ORDER BY failures, event_id DESC
            LIMIT 2
        ) newest";
}

/// How many deliveries a probe is chosen among, if it is not the newest.
const CANDIDATES: usize = 50;

row_struct! {
    pub(super) struct DueDelivery {
        pub event_id: EventId,
        pub target_id: TargetId,
        pub series_key: Option<SeriesKey>,
        pub place: Option<i64>,
        pub due_at: Micros,
        pub attempts: u32,
        pub failures: u32,
        /// Of the event's payload, in bytes.
        pub size: usize,
    }
}

impl DueDelivery {
    /// The claim that it is, once it has been leased under `token`.
    pub fn into_claim(self, token: LeaseToken) -> Claim {
        let series = self.series_key.zip(self.place).map(|(key, place)| SeriesPlace { key, place });
        Claim {
            lease: Lease { event: self.event_id, target: self.target_id, token, series },
            event: None,
            size: self.size,
            due_at: self.due_at,
            attempts: self.attempts,
            failures: self.failures,
        }
    }
}

/// The oldest due deliveries of each target, up to its limit.
pub(super) async fn oldest(
    conn: &mut StoreConnection<'_>,
    limits: &[(&StoredTarget, usize)],
    now: Micros,
) -> Result<Vec<DueDelivery>> {
    let selects = limits.iter().map(|&(target, limit)| {
        params! { target_id: target.row.id, first_due: target.due_at, now: now, count: limit }
    });
    Ok(conn.load(SELECT_DUE_DELIVERIES.for_each(selects)).await?)
}

/// One due delivery for each of the `dead` targets.
pub(super) async fn probes(
    conn: &mut StoreConnection<'_>,
    dead: &[&StoredTarget],
    probe_interval: Micros,
    now: Micros,
) -> Result<Vec<DueDelivery>> {
    let selects = dead.iter().map(|target| {
        params! { target_id: target.row.id, first_due: target.due_at, now: now }
    });
    let mut candidates = by_target(conn.load(SELECT_NEWEST_DELIVERIES.for_each(selects)).await?);

    let mut probes = Vec::new();
    let mut further_selects = Vec::new();
    for target in dead {
        let id = target.row.id;
        let Some(newest) = candidates.get(&id) else { continue };
        let probe = next_probe(target, newest, probe_interval);
        if probe != Probe::Newest
            && let Some((first_due, last)) = target.due_at.zip(newest.last())
        {
            let start = probe.start(first_due, last.due_at);
            further_selects
                .push(params! { target_id: id, first_due: start, now: now, count: CANDIDATES });
        }
        probes.push((id, probe));
    }
    candidates.extend(by_target(conn.load(SELECT_DUE_DELIVERIES.for_each(further_selects)).await?));

    let choose = |(id, probe): (TargetId, Probe)| {
        probe.choose(candidates.remove(&id)?, |delivery| delivery.failures)
    };
    Ok(probes.into_iter().filter_map(choose).collect())
}

fn next_probe(target: &StoredTarget, newest: &[DueDelivery], probe_interval: Micros) -> Probe {
    let breaker = &target.row.breaker;
    let last_probe_at = breaker.held_until - probe_interval;
    let is_new =
        |delivery: &&DueDelivery| delivery.failures == 0 && delivery.due_at > last_probe_at;
    Probe::next(breaker, newest.iter().filter(is_new).count() > 1)
}

/// Each target's are sorted from old to new.
fn by_target(mut deliveries: Vec<DueDelivery>) -> HashMap<TargetId, Vec<DueDelivery>> {
    deliveries.sort_by_key(|delivery| delivery.event_id);
    let mut by_target = HashMap::<_, Vec<_>>::new();
    for delivery in deliveries {
        by_target.entry(delivery.target_id).or_default().push(delivery);
    }
    by_target
}
