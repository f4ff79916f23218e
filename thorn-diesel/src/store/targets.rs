//! A target's row: the lock on its queue of deliveries, and when that queue next needs a worker.

use std::collections::{BTreeMap, BTreeSet};

use diesel::deserialize;
use thorn_core::internal::{CircuitBreaker, Micros, Openings, SubscriptionId, TargetId, TargetRow};

use super::StoreConnection;
use super::states::QueueState::Ready;
use super::states::TargetState;
use crate::error::Result;
use crate::sql::{FromRow, Param, Row, params, row_struct, statements};

statements! {
    /// Locking in order of id keeps two workers from deadlocking.
    LOCK_TARGETS = "
        SELECT {TARGET_COLUMNS}, :clock AS now
        FROM thorn_targets
        WHERE id IN (:ids)
        ORDER BY id
        FOR UPDATE";

    /// Starting from the target's old `due_at` skips the index entries of finished deliveries that
    /// PostgreSQL has not vacuumed yet.
    SELECT_FIRST_DUE = "
        SELECT v.id, (
            SELECT d.due_at FROM thorn_deliveries d
            WHERE d.target_id = v.id AND d.state = {Ready} AND d.due_at >= v.due_at
            ORDER BY d.due_at LIMIT 1
        ) AS due_at
        FROM (VALUES (:id, :due_at), ...) v";

    UPDATE_TARGET_SCHEDULES = "
        UPDATE thorn_targets
        SET state = v.state, disabled = v.disabled, due_at = v.due_at, open_at = v.open_at,
            strikes = v.strikes, failing_since = v.failing_since, held_until = v.held_until,
            paced_until = v.paced_until, allowance = v.allowance
        FROM (VALUES (:id, :state, :disabled, :due_at, :open_at, :strikes, :failing_since,
            :held_until, :paced_until, :allowance), ...) v
        WHERE thorn_targets.id = v.id";
}

/// A row of `thorn_targets`.
pub(super) struct StoredTarget {
    /// The part that a worker is given.
    pub row: TargetRow,
    pub subscription: SubscriptionId,
    pub state: TargetState,
    /// No ready delivery of the target is due before this. `None` if it has none.
    pub due_at: Option<Micros>,
    /// From when it is worth claiming from.
    pub open_at: Option<Micros>,
    /// What the table has, so that a row is only written if it has changed.
    stored: Option<Schedule>,
}

/// All that changes in a target's row as deliveries come and go. Why it is disabled changes only
/// with its state.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Schedule {
    state: TargetState,
    due_at: Option<Micros>,
    open_at: Option<Micros>,
    breaker: CircuitBreaker,
}

/// Targets whose rows this transaction has locked.
pub(super) type LockedTargets = BTreeMap<TargetId, StoredTarget>;

/// What a [`StoredTarget`] is read from. With `*`, a migration that adds a column would break the
/// statements that running processes have prepared.
pub(super) const TARGET_COLUMNS: &str = "\
    id, subscription_id, state, kind, label, address, disabled, due_at, open_at,
    strikes, failing_since, held_until, paced_until, allowance";

impl FromRow for StoredTarget {
    fn from_row(row: &Row<'_>) -> deserialize::Result<Self> {
        let breaker = CircuitBreaker {
            strikes: row.get("strikes")?,
            failing_since: row.get("failing_since")?,
            held_until: row.get("held_until")?,
            paced_until: row.get("paced_until")?,
            allowance: row.get("allowance")?,
        };
        let stored = Schedule {
            state: row.get("state")?,
            due_at: row.get("due_at")?,
            open_at: row.get("open_at")?,
            breaker,
        };
        Ok(Self {
            row: TargetRow {
                kind: row.get("kind")?,
                label: row.get("label")?,
                address: row.get("address")?,
                disabled: row.get("disabled")?,
                id: row.get("id")?,
                breaker,
            },
            subscription: row.get("subscription_id")?,
            state: stored.state,
            due_at: stored.due_at,
            open_at: stored.open_at,
            stored: Some(stored),
        })
    }
}

impl StoredTarget {
    /// One that is about to be written whole, and is not scheduled yet.
    pub fn new(
        row: TargetRow,
        subscription: SubscriptionId,
        state: TargetState,
        due_at: Option<Micros>,
    ) -> Self {
        Self { row, subscription, state, due_at, open_at: None, stored: None }
    }

    pub fn takes_deliveries(&self) -> bool {
        matches!(self.state, TargetState::Active | TargetState::Paused)
    }

    /// Whether a claim would find a delivery that is due by `now`, or else find that it has none.
    pub fn needs_claim(&self, now: Micros) -> bool {
        self.state == TargetState::Active && self.due_at.is_some_and(|due_at| due_at <= now)
    }

    /// Notes that one of its deliveries is ready, and due at `due_at`.
    pub fn add_due(&mut self, due_at: Micros) {
        self.due_at = Some(self.due_at.map_or(due_at, |earlier| earlier.min(due_at)));
    }

    /// Makes [`schedule`](Self::schedule) date its opening anew, so that other workers find it again.
    pub fn reopen(&mut self) {
        self.open_at = None;
    }

    /// Sets `open_at` to when a delivery is due and the circuit breaker lets it through.
    ///
    /// One that was not open opens no earlier than now, since workers look for what has opened lately.
    pub fn schedule(&mut self, now: Micros) {
        let earliest = self.open_at.map_or(now, |open_at| open_at.min(now));
        self.open_at =
            self.due_at.map(|due_at| due_at.max(self.row.breaker.claimable_at()).max(earliest));
    }

    /// Whether it differs from its row, which the caller must then write.
    fn take_change(&mut self) -> bool {
        let Self { state, due_at, open_at, .. } = *self;
        let current = Schedule { state, due_at, open_at, breaker: self.row.breaker };
        self.stored.replace(current) != Some(current)
    }
}

/// Locks and reads the targets that exist among `ids`.
pub(super) async fn lock(
    conn: &mut StoreConnection<'_>,
    ids: impl IntoIterator<Item = TargetId>,
) -> Result<LockedTargets> {
    Ok(by_id(lock_rows(conn, ids).await?))
}

/// The same with the database's time, which may be from before a wait for the locks.
pub(super) async fn lock_with_time(
    conn: &mut StoreConnection<'_>,
    ids: impl IntoIterator<Item = TargetId>,
) -> Result<(LockedTargets, Micros)> {
    let rows = lock_rows(conn, ids).await?;
    let now = match rows.last() {
        Some(last) => last.now,
        None => conn.now().await?,
    };
    Ok((by_id(rows), now))
}

struct LockedRow {
    target: StoredTarget,
    now: Micros,
}

impl FromRow for LockedRow {
    fn from_row(row: &Row<'_>) -> deserialize::Result<Self> {
        Ok(Self { target: StoredTarget::from_row(row)?, now: row.get("now")? })
    }
}

async fn lock_rows(
    conn: &mut StoreConnection<'_>,
    ids: impl IntoIterator<Item = TargetId>,
) -> Result<Vec<LockedRow>> {
    let ids = Param::list(BTreeSet::from_iter(ids));
    Ok(conn.load(LOCK_TARGETS.bind(params! { ids: ids })).await?)
}

fn by_id(rows: Vec<LockedRow>) -> LockedTargets {
    rows.into_iter().map(|row| (row.target.row.id, row.target)).collect()
}

/// When the active ones among `targets` next have deliveries to claim.
pub(super) fn openings(targets: &LockedTargets, now: Micros) -> Openings {
    let active = || targets.values().filter(|target| target.state == TargetState::Active);
    let is_open = |target: &&StoredTarget| target.open_at.is_some_and(|open_at| open_at <= now);
    Openings {
        due: active().filter(is_open).map(|target| target.row.id).collect(),
        next_open_at: active().filter_map(|target| target.open_at).filter(|at| *at > now).min(),
        now,
    }
}

row_struct! {
    struct FirstDue {
        id: TargetId,
        due_at: Option<Micros>,
    }
}

/// Moves each `due_at` up to the first ready delivery, after some were claimed or finished.
pub(super) async fn refresh_due(
    conn: &mut StoreConnection<'_>,
    targets: &mut LockedTargets,
) -> Result<()> {
    refresh_due_if(conn, targets, |_| true).await
}

/// The same for only some. A `due_at` that stays too early costs a claim that finds nothing.
pub(super) async fn refresh_due_if(
    conn: &mut StoreConnection<'_>,
    targets: &mut LockedTargets,
    is_worth_it: impl Fn(&StoredTarget) -> bool,
) -> Result<()> {
    let rows = targets
        .values()
        .filter(|target| is_worth_it(target))
        .filter_map(|target| Some(params! { id: target.row.id, due_at: target.due_at? }));
    for FirstDue { id, due_at } in conn.load(SELECT_FIRST_DUE.bind_rows(rows)).await? {
        targets.entry(id).and_modify(|target| target.due_at = due_at);
    }
    Ok(())
}

/// Schedules the targets, and writes back all that changes as deliveries come and go.
pub(super) async fn schedule_and_save(
    conn: &mut StoreConnection<'_>,
    targets: &mut LockedTargets,
    now: Micros,
) -> Result<()> {
    let mut changed = Vec::new();
    for target in targets.values_mut() {
        target.schedule(now);
        if target.take_change() {
            changed.push(&*target);
        }
    }
    let rows = changed.into_iter().map(|target| {
        let breaker = target.row.breaker;
        params! {
            id: target.row.id,
            state: target.state,
            disabled: target.row.disabled.as_ref(),
            due_at: target.due_at,
            open_at: target.open_at,
            strikes: breaker.strikes,
            failing_since: breaker.failing_since,
            held_until: breaker.held_until,
            paced_until: breaker.paced_until,
            allowance: breaker.allowance,
        }
    });
    conn.execute(UPDATE_TARGET_SCHEDULES.bind_rows(rows)).await?;
    Ok(())
}
