//! Recording the outcomes of attempts. Only the holder of a lease may, and doing so ends the lease.

use std::borrow::Cow;
use std::collections::{BTreeSet, HashSet};

use diesel::result::Error as DieselError;
use thorn_core::internal::{
    Disabled, Disposition, EventId, LeaseToken, Micros, NewEvent, Outcome, RecordOptions,
    RecordResult, TargetId, disabled_event,
};

use super::parts::{Refused, probe_for_refusal, run_in_parts, to_ascii};
use super::series::FIRST_PLACE;
use super::states::{QueueState, TargetState};
use super::targets::{self, LockedTargets, StoredTarget};
use super::{
    MetaLock, StoreConnection, attempts, breakers, claim, events, handover, pin_backlog,
    responsiveness, save_subscription, subscriptions, successors,
};
use crate::error::{Error, Result};
use crate::sql::{params, row_struct, statements};

statements! {
    /// A delivery whose lease has passed to another worker is not matched.
    RECORD_OUTCOMES = "
        UPDATE thorn_deliveries
        SET lease = NULL, state = v.state, due_at = v.due_at, place = v.place,
            attempts = v.attempts, failures = v.failures, success = v.success
        FROM (VALUES (:event_id, :target_id, :lease, :state, :due_at, :place, :attempts, :failures,
            :success), ...) v
        WHERE thorn_deliveries.event_id = v.event_id AND thorn_deliveries.target_id = v.target_id
            AND thorn_deliveries.lease = v.lease";

    SELECT_HELD_LEASES = "
        SELECT d.event_id, d.target_id, d.lease
        FROM (VALUES (:event_id, :target_id, :lease), ...) v
        JOIN thorn_deliveries d
            ON d.event_id = v.event_id AND d.target_id = v.target_id AND d.lease = v.lease";
}

/// Stores the outcomes whose lease is still held.
///
/// One that the database refuses is stored with its text in ASCII. If that fails too, its lease
/// runs out and the delivery is attempted again.
pub(super) async fn record(
    conn: &mut StoreConnection<'_>,
    outcomes: &[Outcome],
    options: RecordOptions,
) -> Result<RecordResult> {
    match handover::try_hand_over(conn, outcomes, options.lease).await {
        Ok(Some(result)) => return Ok(result),
        Err(error) if !probe_for_refusal(conn, &error).await => return Err(error),
        Ok(None) | Err(_) => {}
    }
    let mut total = RecordResult::default();
    let refused = run_in_parts(conn, outcomes, async |conn, part| {
        total.extend(record_together(conn, part, options).await?);
        Ok(())
    })
    .await?;
    let mut unstored = Vec::new();
    for Refused { item, .. } in refused {
        match record_together(conn, &[in_ascii(item)], options).await {
            Ok(result) => total.extend(result),
            Err(error) => unstored.push((item.lease, error)),
        }
    }
    // If none could be stored, the fault may not be theirs. The worker keeps them and tries again.
    if unstored.len() == outcomes.len()
        && let Some((_, error)) = unstored.pop()
    {
        return Err(error);
    }
    for (lease, error) in unstored {
        tracing::error!(
            event = lease.event.0,
            target = lease.target.0,
            error = error.to_string(),
            "an outcome cannot be stored, so its delivery will be attempted again"
        );
    }
    claim::load_small_events(conn, &mut total.successors).await;
    Ok(total)
}

/// An outcome with the text that came from its target escaped.
fn in_ascii(outcome: &Outcome) -> Outcome {
    let mut outcome = outcome.clone();
    if let Some(attempt) = &mut outcome.attempt {
        attempt.error = attempt.error.as_deref().map(to_ascii);
        attempt.response = attempt.response.as_deref().map(to_ascii);
    }
    if let Some(event) = &mut outcome.failure_event {
        event.payload = to_ascii(&event.payload);
    }
    outcome
}

/// What a batch of outcomes seldom needs. The first try does without, and if it finds that it needed
/// one of them, it rolls back.
#[derive(Default)]
struct Precautions {
    /// One of the leases has passed to another worker.
    check_leases: bool,
    /// A target is given up, which changes its subscription. That takes the lock on `thorn_meta`, and
    /// the backlog of the target's tenant must be pinned first.
    pinned_tenants: BTreeSet<String>,
    /// The tenants for which that is still to do.
    tenants_to_pin: BTreeSet<String>,
}

/// Ends a try that has added to its [`Precautions`].
const TRY_AGAIN: DieselError = DieselError::RollbackTransaction;

async fn record_together(
    conn: &mut StoreConnection<'_>,
    outcomes: &[Outcome],
    options: RecordOptions,
) -> Result<RecordResult> {
    let mut precautions = Precautions::default();
    loop {
        let tried = conn.transaction(async |conn| {
            let locks = Locks::take(conn, outcomes, &precautions).await?;
            let mut held = Vec::from_iter(outcomes);
            if precautions.check_leases {
                held = still_held(conn, outcomes).await?;
            }
            let current = Vec::from_iter(held.into_iter().map(|one| locks.as_of_now(one)));
            let current = Vec::from_iter(current.iter().map(Cow::as_ref));
            store(conn, locks, &current, options, &mut precautions).await
        });
        match tried.await {
            Err(Error::Diesel(error)) if error == TRY_AGAIN => conn.check_deadline()?,
            result => return result,
        }
        while let Some(tenant) = precautions.tenants_to_pin.pop_first() {
            pin_backlog::in_this_call(conn, tenant.clone()).await?;
            precautions.pinned_tenants.insert(tenant);
        }
    }
}

/// The locks that a batch of outcomes needs.
struct Locks {
    /// Taken only if a target is given up.
    meta: Option<MetaLock>,
    targets: LockedTargets,
    /// The database's time.
    now: Micros,
}

impl Locks {
    async fn take(
        conn: &mut StoreConnection<'_>,
        outcomes: &[Outcome],
        precautions: &Precautions,
    ) -> Result<Self> {
        let gives_up = !precautions.pinned_tenants.is_empty();
        let meta = if gives_up { Some(MetaLock::take(conn).await?) } else { None };
        let ids = outcomes.iter().map(|outcome| outcome.lease.target);
        let (targets, now) = targets::lock_with_time(conn, ids).await?;
        Ok(Self { meta, targets, now })
    }

    /// `outcome`, given what has become of its target since the claim.
    fn as_of_now<'o>(&self, outcome: &'o Outcome) -> Cow<'o, Outcome> {
        let target = self.targets.get(&outcome.lease.target);
        target.map_or(Cow::Borrowed(outcome), |target| outcome.for_target(&target.row))
    }
}

row_struct! {
    #[derive(PartialEq, Eq, Hash)]
    struct HeldLease {
        event_id: EventId,
        target_id: TargetId,
        lease: LeaseToken,
    }
}

async fn still_held<'o>(
    conn: &mut StoreConnection<'_>,
    outcomes: &'o [Outcome],
) -> Result<Vec<&'o Outcome>> {
    let rows = outcomes.iter().map(|Outcome { lease, .. }| {
        params! { event_id: lease.event, target_id: lease.target, lease: lease.token }
    });
    let held: HashSet<HeldLease> =
        conn.load(SELECT_HELD_LEASES.bind_rows(rows)).await?.into_iter().collect();
    if held.len() < outcomes.len() {
        tracing::warn!(
            count = outcomes.len() - held.len(),
            "dropping outcomes whose lease has passed to another worker"
        );
    }
    let is_held = |Outcome { lease, .. }: &&Outcome| {
        held.contains(&HeldLease {
            event_id: lease.event,
            target_id: lease.target,
            lease: lease.token,
        })
    };
    Ok(outcomes.iter().filter(is_held).collect())
}

/// Fails with [`TRY_AGAIN`] if it needs more `precautions`.
async fn store(
    conn: &mut StoreConnection<'_>,
    mut locks: Locks,
    outcomes: &[&Outcome],
    options: RecordOptions,
    precautions: &mut Precautions,
) -> Result<RecordResult> {
    let now = locks.now;
    if update_deliveries(conn, outcomes, now).await? != outcomes.len() {
        // If the leases have been checked, the database has skipped a row for a reason of its own.
        let were_checked = std::mem::replace(&mut precautions.check_leases, true);
        return Err(if were_checked { DieselError::NotFound } else { TRY_AGAIN }.into());
    }
    log_failed_attempts(conn, outcomes).await?;
    responsiveness::save(conn, outcomes).await?;

    for Outcome { lease, disposition, .. } in outcomes {
        let (state, due_at) = state_after(*disposition, now);
        if !state.is_finished() {
            locks.targets.entry(lease.target).and_modify(|target| target.add_due(due_at));
        }
    }

    let mut system_events: Vec<NewEvent> =
        outcomes.iter().filter_map(|outcome| outcome.failure_event.as_deref().cloned()).collect();
    let before: Vec<_> = locks.targets.values().map(standing).collect();
    let given_up =
        breakers::update(conn, &mut locks.targets, outcomes, now, options.breaker).await?;
    system_events.extend(disable(conn, &mut locks, given_up, precautions).await?);
    let changed =
        locks.targets.values().zip(before).filter(|(target, was)| standing(target) != *was);
    let changed_targets = changed.map(|(target, _)| target.row.clone()).collect();

    let lease_end = now + options.lease;
    let successors =
        successors::move_on(conn, outcomes, &mut locks.targets, now, lease_end).await?;
    // A target that has a claim or another outcome to come gets its `due_at` put right then.
    let has_nothing_to_come = |target: &StoredTarget| {
        !target.needs_claim(now) && successors.iter().all(|next| next.target.id != target.row.id)
    };
    targets::refresh_due_if(conn, &mut locks.targets, has_nothing_to_come).await?;
    targets::schedule_and_save(conn, &mut locks.targets, now).await?;
    events::append(conn, &system_events).await?;
    Ok(RecordResult {
        successors,
        openings: targets::openings(&locks.targets, now),
        has_sent_events: !system_events.is_empty(),
        has_disabled: locks.targets.values().any(|target| !target.takes_deliveries()),
        changed_targets,
    })
}

/// A target's state, and whether it is dead.
fn standing(target: &StoredTarget) -> (TargetState, bool) {
    (target.state, target.row.breaker.is_dead())
}

/// A delivery's `state` and `due_at` once its outcome is recorded.
fn state_after(disposition: Disposition, now: Micros) -> (QueueState, Micros) {
    match disposition {
        Disposition::Delivered => (QueueState::Delivered, now),
        Disposition::Failed => (QueueState::Failed, now),
        Disposition::RetryIn(wait) => (QueueState::Ready, now + wait),
        Disposition::Released(due_at) => (QueueState::Ready, due_at),
    }
}

/// Returns how many of the leases were still held.
async fn update_deliveries(
    conn: &mut StoreConnection<'_>,
    outcomes: &[&Outcome],
    now: Micros,
) -> Result<usize> {
    let rows = outcomes.iter().map(|outcome| {
        let lease = outcome.lease;
        let (state, due_at) = state_after(outcome.disposition, now);
        // An unfinished delivery stays at the head of its series, and a finished one leaves it.
        let stays_in_series = lease.series.is_some() && !state.is_finished();
        let success = outcome.attempt.as_ref().filter(|_| state == QueueState::Delivered);
        params! {
            event_id: lease.event,
            target_id: lease.target,
            lease: lease.token,
            state: state,
            due_at: due_at,
            place: stays_in_series.then_some(FIRST_PLACE),
            attempts: outcome.attempts,
            failures: outcome.failures,
            success: success.map(attempts::pack_success),
        }
    });
    Ok(conn.execute(RECORD_OUTCOMES.bind_rows(rows)).await?)
}

async fn log_failed_attempts(conn: &mut StoreConnection<'_>, outcomes: &[&Outcome]) -> Result<()> {
    let failed =
        outcomes.iter().filter(|outcome| outcome.disposition != Disposition::Delivered).filter_map(
            |Outcome { lease, attempt, .. }| Some((lease.event, lease.target, attempt.as_ref()?)),
        );
    attempts::insert(conn, failed).await
}

/// Changes the subscriptions of the targets that are given up, and returns the events that report it.
async fn disable(
    conn: &mut StoreConnection<'_>,
    locks: &mut Locks,
    given_up: Vec<(TargetId, Disabled)>,
    precautions: &mut Precautions,
) -> Result<Vec<NewEvent>> {
    if given_up.is_empty() {
        return Ok(Vec::new());
    }
    let ids = given_up.iter().map(|(id, _)| locks.targets[id].subscription);
    let subscriptions = subscriptions::by_id(conn, ids).await?;
    let tenants = subscriptions.values().map(|subscription| subscription.tenant.clone());
    precautions.tenants_to_pin = &tenants.collect() - &precautions.pinned_tenants;
    if !precautions.tenants_to_pin.is_empty() {
        return Err(TRY_AGAIN.into());
    }
    let mut reports = Vec::new();
    for (id, disabled) in given_up {
        let target = &locks.targets[&id];
        if let (Some(meta), Some(row)) = (&mut locks.meta, subscriptions.get(&target.subscription))
        {
            save_subscription::disable(conn, meta, row.id, disabled).await?;
            reports.push(disabled_event(row, &target.row, disabled));
        }
    }
    Ok(reports)
}
