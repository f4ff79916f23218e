//! Counts for the console, `/metrics` and `doctor`.

use thorn_core::internal::{Backlog, Micros, Period, StatisticsScope};

use super::StoreConnection;
use super::states::QueueState::{self, Delivered, Failed, Ready, Waiting};
use super::states::TargetState::{Active, Deleted};
use crate::error::Result;
use crate::sql::{params, row_struct, statements};

statements! {
    COUNT_PENDING_DELIVERIES = "
        SELECT count(*) FROM thorn_subscriptions s /* in this order */
        JOIN thorn_targets t ON t.subscription_id = s.id
        JOIN thorn_deliveries d /* index thorn_deliveries_queue */ ON d.target_id = t.id
        WHERE t.state <> {Deleted} AND d.state IN ({Ready}, {Waiting})
            AND s.tenant = :tenant -- optional
            AND s.owner = :owner -- optional";

    SELECT_OLDEST_DUE = "
        SELECT min(t.due_at) FROM thorn_subscriptions s /* in this order */
        JOIN thorn_targets t ON t.subscription_id = s.id
        WHERE t.state = {Active} AND t.due_at <= :now
            AND s.tenant = :tenant -- optional
            AND s.owner = :owner -- optional";

    COUNT_NEW_EVENTS = "
        SELECT count(*) AS total, min(created_at) AS oldest FROM thorn_events WHERE fanned_out = 0";

    COUNT_SAVED_CHANGES = "
        SELECT count(*) AS total, min(created_at) AS oldest FROM thorn_changes WHERE error IS NULL";

    COUNT_PARKED_CHANGES = "SELECT count(*) FROM thorn_changes WHERE error IS NOT NULL";

    COUNT_FINISHED_BY_PERIOD = "
        SELECT d.due_at - d.due_at % :step AS period_start, d.state, count(*) AS total
        FROM thorn_subscriptions s /* in this order */
        JOIN thorn_targets t ON t.subscription_id = s.id
        JOIN thorn_deliveries d /* index thorn_deliveries_queue */ ON d.target_id = t.id
        WHERE t.state <> {Deleted} AND d.state IN ({Delivered}, {Failed}) AND d.due_at >= :since
            AND s.tenant = :tenant -- optional
            AND s.owner = :owner -- optional
        GROUP BY 1, 2";
}

row_struct! {
    struct Tally {
        total: i64,
        /// When the first was made, if there are any.
        oldest: Option<Micros>,
    }
}

pub(super) async fn backlog(
    conn: &mut StoreConnection<'_>,
    scope: &StatisticsScope,
) -> Result<Backlog> {
    let now = conn.now().await?;
    let tenant = scope.tenant.as_ref();
    let owner = scope.owner.as_ref();
    let deliveries = conn
        .load_value(COUNT_PENDING_DELIVERIES.bind(params! { tenant: tenant, owner: owner }))
        .await?;
    let oldest_due = conn
        .load_value(SELECT_OLDEST_DUE.bind(params! { now: now, tenant: tenant, owner: owner }))
        .await?;

    let age = |time: Option<Micros>| time.map(|time| (now - time).max(0));
    let own = Backlog { deliveries, oldest_due: age(oldest_due), ..Backlog::default() };
    if tenant.is_some() || owner.is_some() {
        return Ok(own);
    }
    let events: Tally = conn.load_one(COUNT_NEW_EVENTS.without_params()).await?;
    let changes: Tally = conn.load_one(COUNT_SAVED_CHANGES.without_params()).await?;
    Ok(Backlog {
        events: events.total,
        oldest_event: age(events.oldest),
        changes: changes.total,
        oldest_change: age(changes.oldest),
        parked: conn.load_value(COUNT_PARKED_CHANGES.without_params()).await?,
        ..own
    })
}

row_struct! {
    struct FinishedCount {
        period_start: Micros,
        state: QueueState,
        total: i64,
    }
}

/// What ended in each of the last `count` periods of length `step`, oldest first.
pub(super) async fn timeline(
    conn: &mut StoreConnection<'_>,
    scope: &StatisticsScope,
    step: Micros,
    count: i64,
) -> Result<Vec<Period>> {
    let since = (conn.now().await? / step + 1 - count) * step;
    let mut periods: Vec<_> = (0..count)
        .map(|index| Period { start: since + index * step, ..Period::default() })
        .collect();
    let select = COUNT_FINISHED_BY_PERIOD.bind(params! {
        step: step,
        since: since,
        tenant: scope.tenant.as_ref(),
        owner: scope.owner.as_ref(),
    });
    for FinishedCount { period_start, state, total } in conn.load(select).await? {
        match periods.iter_mut().find(|period| period.start == period_start) {
            Some(period) if state == Delivered => period.delivered = total,
            Some(period) => period.failed = total,
            None => {}
        }
    }
    Ok(periods)
}
