//! Fan-out: each committed event becomes a delivery for each target that wants it.

use std::collections::{BTreeMap, HashMap};
use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};

use thorn_core::internal::{
    CURRENT_REVISION, EventFlags, EventId, FanOutMemory, FanOutResult, Micros, Router, SeriesId,
    StuckTenant, VersionId, WakeReason,
};

use super::outbox::{self, Batch, MAX_EVENTS, OutboxEvent, Turn};
use super::parts::{Refused, probe_for_refusal, run_in_parts};
use super::pins::{Pins, Source};
use super::series::{self, NewDelivery};
use super::states::TargetState;
use super::{
    MetaLock, StoreConnection, events, save_subscription, sequence, subscriptions, targets,
};
use crate::error::{Error, Result};
use crate::sql::{Param, params, statements};

statements! {
    MARK_EVENTS_FANNED_OUT = "UPDATE thorn_events SET fanned_out = 1 WHERE id IN (:ids)";

    MARK_NUMBERED_EVENTS_FANNED_OUT = "
        UPDATE thorn_events
        SET fanned_out = 1, sequence = v.sequence
        FROM (VALUES (:id, :sequence), ...) v
        WHERE thorn_events.id = v.id";

    INSERT_DELIVERIES = "
        INSERT INTO thorn_deliveries
            (event_id, target_id, state, due_at, series_key, place, size)
        VALUES (:event_id, :target_id, :state, :due_at, :series_key, :place, :size), ...";
}

/// One fan-out ends once it has made this many deliveries.
const MAX_DELIVERIES: usize = 4000;

/// A tenant's new event waits for the turn that is under way. So for this long after two tenants have
/// met in the outbox, none gets more than this many events in a turn.
const SHARED_FOR: Duration = Duration::from_secs(10);
const MAX_SHARE: usize = 256;

/// How long a tenant is passed over, when its first event cannot be fanned out.
const STUCK_PAUSE: Duration = Duration::from_secs(5);

/// Fans out the oldest events of the tenants whose turn it is.
pub(super) async fn fan_out(
    conn: &mut StoreConnection<'_>,
    shared: &Mutex<FanOutMemory>,
    reason: WakeReason,
) -> Result<FanOutResult> {
    // The memory is taken out, so that a call which hangs does not keep it locked.
    let lock = || shared.lock().unwrap_or_else(PoisonError::into_inner);
    if reason == WakeReason::Poll && !outbox::has_events(conn).await? {
        lock().stuck.clear();
        return Ok(FanOutResult::default());
    }
    let mut memory = std::mem::take(&mut *lock());
    // A fan-out that a crash undoes is done again, and at worst repeats an attempt.
    let turn = conn.volatile_transaction(async |conn| take_turn(conn, &mut memory).await);
    let mut result = turn.await;
    if let Err(error) = &result
        && probe_for_refusal(conn, error).await
    {
        result = take_turn_in_parts(conn, &mut memory).await;
    }
    let fault = memory.stuck.values().next().map(|stuck| stuck.reason.clone());
    *lock() = memory;
    Ok(FanOutResult { fault, ..result? })
}

async fn take_turn(
    conn: &mut StoreConnection<'_>,
    memory: &mut FanOutMemory,
) -> Result<FanOutResult> {
    let Some(mut meta) = lock_for(conn, &mut memory.router).await? else {
        return Ok(FanOutResult { more: true, ..FanOutResult::default() });
    };
    let turn = Turn::after(conn, memory.last_tenant.as_deref()).await?;
    let tenants = without_stuck(&turn, memory);
    let mut batch = Batch::read(conn, &tenants, events_in_turn(&tenants, memory)).await?;
    // A backlog makes a turn long, not least by its wait for the locks of its busy targets. So every
    // other turn may be for the other tenants alone.
    let may_leave_out = turn.has_everyone && !memory.has_left_out_backlogs;
    memory.has_left_out_backlogs = may_leave_out && batch.leave_out_backlogs();
    let (result, count) = make_deliveries(conn, &mut meta, &memory.router, &tenants, batch).await?;
    if memory.has_left_out_backlogs {
        // They keep their places for the next turn.
        return Ok(result);
    }
    let has_others = !turn.has_everyone && count > 0;
    // A batch that was cut within its first round has not served the last of its tenants.
    let served =
        tenants.get(count).and_then(|next| turn.tenants.iter().position(|one| one == next));
    memory.last_tenant = turn.last_served(served.unwrap_or(turn.tenants.len()));
    Ok(FanOutResult { more: result.more || has_others, ..result })
}

fn events_in_turn(tenants: &[String], memory: &mut FanOutMemory) -> usize {
    if tenants.len() > 1 {
        memory.last_shared_at = Some(Instant::now());
    }
    if memory.last_shared_at.is_some_and(|at| at.elapsed() < SHARED_FOR) {
        return MAX_EVENTS.min(MAX_SHARE * tenants.len());
    }
    MAX_EVENTS
}

/// Takes the shared lock, and brings `router` up to date. `None` if that is still catching up.
async fn lock_for(conn: &mut StoreConnection<'_>, router: &mut Router) -> Result<Option<MetaLock>> {
    let (meta, token) = MetaLock::take_with_token(conn, router.revision).await?;
    let is_current = subscriptions::refresh_router(conn, router, meta.revision, token).await?;
    Ok(is_current.then_some(meta))
}

/// The tenants of `turn`, without those that are stuck and not yet to be tried again.
fn without_stuck(turn: &Turn, memory: &mut FanOutMemory) -> Vec<String> {
    memory.stuck.retain(|_, stuck| stuck.retry_at > Instant::now());
    turn.tenants.iter().filter(|tenant| !memory.stuck.contains_key(*tenant)).cloned().collect()
}

/// Takes the turn that the database has just refused, so that only the tenant at fault waits.
///
/// The event at fault is not passed over, since the tenant's later ones would overtake it.
async fn take_turn_in_parts(
    conn: &mut StoreConnection<'_>,
    memory: &mut FanOutMemory,
) -> Result<FanOutResult> {
    let last = memory.last_tenant.take();
    let turn = conn.read_only(async |conn| Turn::after(conn, last.as_deref()).await).await?;
    let tenants = without_stuck(&turn, memory);
    memory.last_tenant = turn.last_served(turn.tenants.len());

    let mut total = FanOutResult { more: true, ..FanOutResult::default() };
    let mut fan_out_part = async |conn: &mut StoreConnection<'_>, tenants: &[String], limit| {
        let router = &mut memory.router;
        let done =
            conn.transaction(async |conn| of_tenants(conn, router, tenants, limit).await).await?;
        total.openings.extend(done.openings);
        total.needs_maintenance |= done.needs_maintenance;
        Ok::<_, Error>(())
    };
    let refused =
        run_in_parts(conn, &tenants, async |conn, part| fan_out_part(conn, part, MAX_EVENTS).await);
    let mut stuck = BTreeMap::new();
    for Refused { item: tenant, .. } in refused.await? {
        // Ever smaller batches take all the events before the one at fault.
        let mut last_try = Ok(());
        for limit in (0..=MAX_EVENTS.ilog2()).rev().map(|power| 1 << power) {
            last_try = fan_out_part(conn, std::slice::from_ref(tenant), limit).await;
        }
        match last_try {
            Err(error) if !probe_for_refusal(conn, &error).await => return Err(error),
            Err(error) => drop(stuck.insert(tenant.clone(), report_stuck(tenant, &error))),
            Ok(()) => {}
        }
    }
    memory.stuck.extend(stuck);
    Ok(total)
}

/// Fans out up to `limit` events of `tenants` in the open transaction, or none if `router` is still
/// catching up.
pub(super) async fn of_tenants(
    conn: &mut StoreConnection<'_>,
    router: &mut Router,
    tenants: &[String],
    limit: usize,
) -> Result<FanOutResult> {
    let Some(mut meta) = lock_for(conn, router).await? else {
        return Ok(FanOutResult::default());
    };
    let batch = Batch::read(conn, tenants, limit).await?;
    Ok(make_deliveries(conn, &mut meta, router, tenants, batch).await?.0)
}

fn report_stuck(tenant: &str, error: &Error) -> StuckTenant {
    let reason = format!(
        "the first event of tenant {tenant:?} in the outbox cannot be fanned out ({error}); mend or \
         delete its row in thorn_events"
    );
    tracing::error!(reason, "a tenant's events are held back");
    StuckTenant { reason, retry_at: Instant::now() + STUCK_PAUSE }
}

/// Fans out a batch of the events of `tenants`, or the start of it, and counts those.
async fn make_deliveries(
    conn: &mut StoreConnection<'_>,
    meta: &mut MetaLock,
    router: &Router,
    tenants: &[String],
    mut batch: Batch,
) -> Result<(FanOutResult, usize)> {
    let now = meta.now;
    if router.needs_payloads(tenants) {
        batch.load_large(conn).await?;
    }
    let ids = batch.events.iter().map(|new| new.event.id.0);
    let pins = Pins::load(conn, Source::Events, ids).await?;
    let Plan { mut deliveries, routed, expired } = plan(router, &batch.events, &pins, now);
    batch.truncate(routed);
    sequence::number(conn, batch.events.iter_mut().map(|new| &mut new.event), now).await?;
    mark_fanned_out(conn, &batch.events).await?;
    mark_internal(conn, router, &batch.events).await?;

    // Claims and outcomes wait for these locks, so they are taken as late as can be.
    let mut targets =
        targets::lock(conn, deliveries.iter().map(|delivery| delivery.target)).await?;
    // A disabled target still gets the events from before that. They fail, and can be replayed.
    targets.retain(|_, target| target.state != TargetState::Deleted);
    deliveries.retain(|delivery| targets.contains_key(&delivery.target));
    series::assign_places(conn, &mut deliveries, &targets).await?;
    let sizes = batch.events.iter().map(|new| (new.event.id, new.size)).collect();
    insert_deliveries(conn, &deliveries, &sizes).await?;
    series::add_due(&deliveries, &mut targets);
    targets::schedule_and_save(conn, &mut targets, now).await?;
    save_subscription::expire(conn, meta, &expired).await?;

    let has_disabled = targets.values().any(|target| !target.takes_deliveries());
    let result = FanOutResult {
        more: batch.has_more,
        needs_maintenance: has_disabled || !expired.is_empty(),
        openings: targets::openings(&targets, now),
        fault: None,
    };
    Ok((result, routed))
}

/// What a list of events calls for.
#[derive(Default)]
struct Plan {
    deliveries: Vec<NewDelivery>,
    /// How many of the events it covers.
    routed: usize,
    /// The versions of subscriptions that expire with their subject, each with the time.
    expired: BTreeMap<VersionId, Micros>,
}

/// Routes events until there are enough deliveries for one transaction.
fn plan(router: &Router, events: &[OutboxEvent], pins: &Pins, now: Micros) -> Plan {
    let mut plan = Plan::default();
    for OutboxEvent { event, .. } in events {
        if plan.deliveries.len() >= MAX_DELIVERIES {
            break;
        }
        let series = event.series_id().map(SeriesId::key);
        let due_at = event.created_at.min(now);
        let revision = pins.revision_of(event.id.0).unwrap_or(CURRENT_REVISION);
        for matched in router.route(event, revision) {
            if plan.expired.get(&matched.version).is_none_or(|end| event.created_at < *end) {
                let series = series.filter(|_| matched.ordered);
                plan.deliveries.push(NewDelivery::new(event.id, matched.target, series, due_at));
            }
        }
        if event.flags.contains(EventFlags::CLOSE_SUBJECT) {
            for version in router.ending_with_subject(event, revision) {
                plan.expired.entry(version).or_insert(due_at);
            }
        }
        plan.routed += 1;
    }
    plan
}

/// Takes the events out of the outbox, and stores their sequence numbers.
async fn mark_fanned_out(conn: &mut StoreConnection<'_>, events: &[OutboxEvent]) -> Result<()> {
    let events = || events.iter().map(|new| &new.event);
    let update = if events().any(|event| event.sequence.is_some()) {
        let rows = events().map(|event| params! { id: event.id, sequence: event.sequence });
        MARK_NUMBERED_EVENTS_FANNED_OUT.bind_rows(rows)
    } else {
        MARK_EVENTS_FANNED_OUT.bind(params! { ids: Param::list(events().map(|event| event.id)) })
    };
    conn.execute(update).await?;
    Ok(())
}

/// Marks the events that only the catalog has kept from owners, so that no replay gives them to one if
/// the catalog changes.
async fn mark_internal(
    conn: &mut StoreConnection<'_>,
    router: &Router,
    events: &[OutboxEvent],
) -> Result<()> {
    let unmarked = events.iter().map(|new| &new.event).filter(|event| {
        !event.flags.contains(EventFlags::INTERNAL) && router.internal.0.contains(&event.name)
    });
    events::add_flag(conn, unmarked.map(|event| event.id), EventFlags::INTERNAL).await
}

pub(super) async fn insert_deliveries(
    conn: &mut StoreConnection<'_>,
    deliveries: &[NewDelivery],
    payload_sizes: &HashMap<EventId, i64>,
) -> Result<()> {
    let rows = deliveries.iter().map(|delivery| {
        params! {
            event_id: delivery.event,
            target_id: delivery.target,
            state: delivery.state(),
            due_at: delivery.due_at,
            series_key: delivery.series,
            place: delivery.place,
            size: payload_sizes[&delivery.event],
        }
    });
    conn.execute(INSERT_DELIVERIES.bind_rows(rows)).await?;
    Ok(())
}
