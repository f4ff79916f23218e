//! Recording outcomes: only the holder of a lease may, and doing so lets its series go on.

use std::collections::{BTreeSet, HashMap, HashSet};

use diesel::result::Error as DieselError;
use thorn_core::Clock;
use thorn_core::internal::{
    BreakerOptions, Disposition, Micros, NewEvent, Outcome, TargetId, TargetSignal, disabled_event,
};

use super::subscriptions::{self, MetaLock};
use super::targets::{self, DISABLED, Targets};
use super::{DELIVERED, FAILED, READY, WAITING, atomically, events, read_now};
use crate::connection::Session;
use crate::error::{Error, Result};
use crate::sql::{Rows, row};

pub(super) async fn record(
    session: &mut dyn Session,
    outcomes: &[Outcome],
    rules: BreakerOptions,
    clock: &Clock,
) -> Result<usize> {
    // Leases are nearly always still held, so the first try does not look.
    match atomically(session, async |session| batch(session, outcomes, false, rules, clock).await)
        .await
    {
        Err(Error::Diesel(DieselError::RollbackTransaction)) => {
            atomically(session, async |session| batch(session, outcomes, true, rules, clock).await)
                .await
        }
        result => result,
    }
}

async fn batch(
    session: &mut dyn Session,
    outcomes: &[Outcome],
    verify: bool,
    rules: BreakerOptions,
    clock: &Clock,
) -> Result<usize> {
    let ends_subscription =
        outcomes.iter().any(|outcome| outcome.signal == Some(TargetSignal::Gone));
    let mut meta =
        if ends_subscription { Some(MetaLock::lock(session, clock).await?) } else { None };
    let mut targets =
        targets::lock(session, outcomes.iter().map(|outcome| outcome.lease.target)).await?;
    let now = read_now(session, clock).await?;
    let outcomes =
        if verify { still_held(session, outcomes).await? } else { outcomes.iter().collect() };

    if update_deliveries(session, &outcomes, &mut targets, now).await? != outcomes.len() {
        return Err(DieselError::RollbackTransaction.into());
    }
    insert_attempts(session, &outcomes).await?;
    promote(session, &outcomes, &mut targets, now).await?;

    let mut notices: Vec<NewEvent> =
        outcomes.iter().filter_map(|outcome| outcome.notice.as_deref().cloned()).collect();
    for outcome in &outcomes {
        let target =
            targets.get_mut(&outcome.lease.target).filter(|target| target.takes_deliveries());
        if let (Some(target), Some(signal)) = (target, outcome.signal)
            && let Some(reason) = target.row.breaker.observe(signal, now, rules)
        {
            (target.state, target.row.disabled) = (DISABLED, Some(reason.to_owned()));
            let whole = meta.as_mut().filter(|_| signal == TargetSignal::Gone);
            let subscription = subscriptions::by_id(session, [target.subscription]).await?;
            notices.extend(
                subscription.values().map(|row| disabled_event(row, &target.row, whole.is_some())),
            );
            if let Some(meta) = whole {
                subscriptions::disable(session, meta, target.subscription).await?;
            }
        }
    }
    targets::advance(session, &mut targets).await?;
    targets::store(session, &mut targets, now).await?;
    events::append(session, &notices, clock).await?;
    Ok(notices.len())
}

async fn still_held<'o>(
    session: &mut dyn Session,
    outcomes: &'o [Outcome],
) -> Result<Vec<&'o Outcome>> {
    let key = |Outcome { lease, .. }: &Outcome| [lease.event.0, lease.target.0, lease.token.0];
    let rows = Rows::new(
        &["event_id", "target_id", "lease"],
        outcomes.iter().map(|outcome| key(outcome).map(Into::into)),
    );
    let query = [
        "SELECT d.event_id, d.target_id, d.lease FROM ",
        " JOIN thorn_deliveries d ON d.event_id = v.event_id AND d.target_id = v.target_id AND \
         d.lease = v.lease",
    ];
    let held: HashSet<_> = rows
        .select(query, session, |row| [row.int(), row.int(), row.int()])
        .await?
        .into_iter()
        .collect();
    if held.len() < outcomes.len() {
        tracing::warn!(
            count = outcomes.len() - held.len(),
            "dropping outcomes whose lease has passed to another worker"
        );
    }
    Ok(outcomes.iter().filter(|outcome| held.contains(&key(outcome))).collect())
}

/// Returns how many of the leases were still held.
async fn update_deliveries(
    session: &mut dyn Session,
    outcomes: &[&Outcome],
    targets: &mut Targets,
    now: Micros,
) -> Result<usize> {
    let rows =
        outcomes.iter().map(|Outcome { lease, next, attempts, failures, attempt, .. }| {
            // A finished delivery keeps the time of its end in `due_at`.
            let (state, due_at) = match *next {
                Disposition::Delivered => (DELIVERED, now),
                Disposition::Failed => (FAILED, now),
                Disposition::RetryIn(wait) => (READY, now + wait),
                Disposition::Released(due_at) => (READY, due_at),
            };
            if let Some(target) = targets.get_mut(&lease.target).filter(|_| state == READY) {
                target.expect(due_at);
            }
            // One that stays is the first of its series, and any place before the others' will do.
            let place = lease.series.filter(|_| state == READY).map(|_| 0_i64);
            let success = attempt.as_ref().filter(|_| state == DELIVERED).map(super::log::pack);
            row![
                lease.event,
                lease.target,
                lease.token,
                None::<i64>,
                state,
                due_at,
                place,
                *attempts,
                *failures,
                success
            ]
        });
    let columns = &[
        "event_id",
        "target_id",
        "held_lease",
        "lease",
        "state",
        "due_at",
        "place",
        "attempts",
        "failures",
        "success",
    ];
    Ok(Rows::new(columns, rows).update("thorn_deliveries", 3, session).await?)
}

/// A successful attempt is in its delivery's row, which saves a write.
async fn insert_attempts(session: &mut dyn Session, outcomes: &[&Outcome]) -> Result<()> {
    let failed = outcomes.iter().filter(|outcome| outcome.next != Disposition::Delivered);
    super::log::insert(
        session,
        failed.filter_map(|Outcome { lease, attempt, .. }| {
            Some((lease.event, lease.target, attempt.as_ref()?))
        }),
    )
    .await
}

/// Makes the next delivery ready in each series whose first has finished.
async fn promote(
    session: &mut dyn Session,
    outcomes: &[&Outcome],
    targets: &mut Targets,
    now: Micros,
) -> Result<()> {
    let finished = outcomes
        .iter()
        .filter(|outcome| matches!(outcome.next, Disposition::Delivered | Disposition::Failed));
    let series = finished.filter_map(|Outcome { lease, .. }| Some((lease.target, lease.series?)));
    let mut series: BTreeSet<_> = series.collect();
    if series.len() > 2 * targets.len() {
        // Most series have one delivery at a time, so it pays to ask each target whether any waits.
        let head = format!(
            "SELECT v.id, (SELECT 1 FROM thorn_deliveries d WHERE d.target_id = v.id AND d.state = \
             {WAITING} LIMIT 1) FROM "
        );
        let asked = Rows::new(&["id"], targets.keys().map(|id| row![*id]));
        let waits: HashMap<_, _> = asked
            .select([&head, ""], session, |row| (TargetId(row.int()), row.flag()))
            .await?
            .into_iter()
            .collect();
        series.retain(|(target, _)| waits.get(target) == Some(&true));
    }
    let next = targets::end_of_series(session, series, "event_id", "ASC").await?;
    let rows = next.into_iter().map(|((target, _), event)| {
        targets.entry(target).and_modify(|target| target.expect(now));
        row![event, target, READY, now]
    });
    Rows::new(&["event_id", "target_id", "state", "due_at"], rows)
        .update("thorn_deliveries", 2, session)
        .await?;
    Ok(())
}
