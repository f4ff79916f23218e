//! Counts for the console, `/metrics` and `doctor`.

use thorn_core::Clock;
use thorn_core::internal::{Backlog, Micros, Period, StatisticsScope};

use super::targets::{ACTIVE, DELETED};
use super::{DELIVERED, FAILED, READY, WAITING, read_now};
use crate::connection::{Fields, Session};
use crate::error::Result;
use crate::sql::Sql;

/// `columns` of the audience's targets `t`, and of whatever `join` adds.
fn of_targets<'a>(columns: Sql<'a>, join: &str, audience: &'a StatisticsScope) -> Sql<'a> {
    let from = format!(
        " FROM thorn_subscriptions s JOIN thorn_targets t ON t.subscription_id = s.id {join} WHERE \
         t.state <> {DELETED}"
    );
    Sql::new("SELECT ")
        .append(columns)
        .push(&from)
        .uncached()
        .and("s.tenant = ?", audience.tenant.as_ref())
        .and("s.owner = ?", audience.owner.as_ref())
}

const DELIVERIES: &str = "JOIN thorn_deliveries d ON d.target_id = t.id";

pub(super) async fn backlog(
    session: &mut dyn Session,
    audience: &StatisticsScope,
    clock: &Clock,
) -> Result<Backlog> {
    let now = read_now(session, clock).await?;
    let age = |at: Option<Micros>| at.map(|at| (now - at).max(0));
    let pending = of_targets(Sql::new("count(*)"), DELIVERIES, audience)
        .push(&format!(" AND d.state IN ({READY}, {WAITING})"));
    let due = of_targets(Sql::new("min(t.due_at)"), "", audience)
        .push(&format!(" AND t.state = {ACTIVE}"))
        .and("t.due_at <= ?", Some(now));
    let mut tallies = Vec::new();
    for rows in [
        "thorn_events WHERE fanned_out = 0",
        "thorn_changes WHERE error IS NULL",
        "thorn_changes WHERE error IS NOT NULL",
    ] {
        let select = Sql::new(format!("SELECT count(*), min(created_at) FROM {rows}"));
        tallies.push(
            select
                .load(session, |row| (row.int(), row.maybe_int()))
                .await?
                .pop()
                .unwrap_or_default(),
        );
    }
    Ok(Backlog {
        deliveries: pending.int(session).await?.unwrap_or(0),
        oldest_due: age(due.int(session).await?),
        events: tallies[0].0,
        oldest_event: age(tallies[0].1),
        changes: tallies[1].0,
        oldest_change: age(tallies[1].1),
        parked: tallies[2].0,
    })
}

pub(super) async fn timeline(
    session: &mut dyn Session,
    audience: &StatisticsScope,
    step: Micros,
    count: i64,
    clock: &Clock,
) -> Result<Vec<Period>> {
    let first = (read_now(session, clock).await? / step + 1 - count) * step;
    let mut periods: Vec<_> = (0..count)
        .map(|index| Period { start: first + index * step, ..Period::default() })
        .collect();
    let select = of_targets(
        Sql::new(format!("d.due_at - d.due_at % {step}, d.state, count(*)")),
        DELIVERIES,
        audience,
    );
    let select = select.push(&format!(
        " AND d.state IN ({DELIVERED}, {FAILED}) AND d.due_at >= {first} GROUP BY 1, 2"
    ));
    for (start, state, ended) in
        select.load(session, |row: &mut Fields<'_>| (row.int(), row.int(), row.int())).await?
    {
        if let Some(period) = periods.iter_mut().find(|period| period.start == start) {
            *(if state == DELIVERED { &mut period.delivered } else { &mut period.failed }) = ended;
        }
    }
    Ok(periods)
}
