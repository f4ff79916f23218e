//! Counts for the console, `/metrics` and `doctor`.

use thorn_core::internal::{Answers, Backlog, Micros, Period, StatisticsScope, SubscriptionId};
use uuid::Uuid;

use super::states::QueueState::{self, Delivered, Failed, Ready, Waiting};
use super::states::TargetState::{Active, Deleted};
use super::{StoreConnection, attempts, subscriptions};
use crate::error::Result;
use crate::sql::{Param, params, row_struct, statements};

statements! {
    COUNT_PENDING_DELIVERIES = "
        SELECT count(*) FROM thorn_subscriptions s /* in this order */
        JOIN thorn_targets t ON t.subscription_id = s.id
        JOIN thorn_deliveries d /* index thorn_deliveries_queue */ ON d.target_id = t.id
        WHERE t.state <> {Deleted} AND d.state IN ({Ready}, {Waiting})
            AND s.tenant = :tenant -- optional
            AND s.owner = :owner -- optional";

    /// No worker could claim the deliveries of a target while that is held.
    SELECT_OLDEST_DUE = "
        SELECT min(CASE WHEN t.held_until > t.due_at THEN t.held_until ELSE t.due_at END)
        FROM thorn_subscriptions s /* in this order */
        JOIN thorn_targets t ON t.subscription_id = s.id
        WHERE t.state = {Active} AND t.due_at <= :now AND t.held_until <= :now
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
            AND s.id = :subscription_id -- optional
        GROUP BY 1, 2";

    /// A sum would come back as a decimal, so the attempts are grouped.
    COUNT_BY_ATTEMPTS = "
        SELECT attempts, count(*) AS total FROM thorn_deliveries /* index thorn_deliveries_queue */
        WHERE target_id IN (:target_ids) AND state IN (:states)
            AND due_at >= :since -- optional
        GROUP BY attempts";

    /// It is repeated in a `UNION ALL` for each period.
    SELECT_LATEST_SUCCESSES = "
        SELECT * FROM (
            SELECT due_at, success FROM thorn_deliveries /* index thorn_deliveries_queue */
            WHERE target_id = :target_id AND state = {Delivered} AND due_at >= :since AND due_at < :until
            ORDER BY due_at DESC
            LIMIT 25
        ) latest";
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
    subscription: Option<SubscriptionId>,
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
        subscription_id: subscription,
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

row_struct! {
    struct AttemptCount {
        attempts: i64,
        total: i64,
    }
}

row_struct! {
    struct Success {
        due_at: Micros,
        success: Option<String>,
    }
}

/// How the targets of one subscription have answered in the last `count` periods of length `step`.
pub(super) async fn answers(
    conn: &mut StoreConnection<'_>,
    id: Uuid,
    step: Micros,
    count: i64,
) -> Result<Answers> {
    let subscription = subscriptions::require(conn, id).await?;
    let targets = Vec::from_iter(subscription.targets.iter().map(|target| target.id));
    let everyone = StatisticsScope::default();
    let periods = timeline(conn, &everyone, Some(subscription.id), step, count).await?;
    let since = periods.first().map(|first| first.start);

    let by_attempts = |states: [QueueState; 2], since: Option<Micros>| {
        let target_ids = Param::list(targets.iter().copied());
        let params = params! { target_ids: target_ids, states: Param::list(states), since: since };
        COUNT_BY_ATTEMPTS.bind(params).uncached()
    };
    let pending: Vec<AttemptCount> = conn.load(by_attempts([Ready, Waiting], None)).await?;
    let finished: Vec<AttemptCount> = conn.load(by_attempts([Delivered, Failed], since)).await?;

    let mut periods = Vec::from_iter(periods.into_iter().map(|period| (period, Vec::new())));
    for &target in &targets {
        let busy = periods.iter().filter(|(period, _)| period.delivered > 0);
        let selects = busy.map(|(period, _)| {
            params! { target_id: target, since: period.start, until: period.start + step }
        });
        let latest: Vec<Success> = conn.load(SELECT_LATEST_SUCCESSES.union_all(selects)).await?;
        for Success { due_at, success } in latest {
            let attempt = success.and_then(|text| attempts::unpack_success(&text, 0));
            if let Some((_, samples)) =
                periods.iter_mut().rfind(|(period, _)| period.start <= due_at)
            {
                samples.extend(attempt.map(|attempt| attempt.duration));
            }
        }
    }
    Ok(Answers {
        periods,
        pending: pending.iter().map(|group| group.total).sum(),
        attempts: pending.iter().chain(&finished).map(|group| group.attempts * group.total).sum(),
    })
}
