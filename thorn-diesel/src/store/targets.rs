//! A target's row is the lock on its queue, and says when that queue next needs a worker.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use thorn_core::internal::{
    CircuitBreaker, EventId, LeaseToken, Micros, SeriesKey, SubscriptionId, TargetId, TargetRow,
};

use super::{READY, WAITING};
use crate::connection::{Fields, Session};
use crate::error::Result;
use crate::sql::{Rows, Sql, row};

// The states of a target.
pub(super) const ACTIVE: i64 = 0;
pub(super) const PAUSED: i64 = 1;
pub(super) const DISABLED: i64 = 2;
pub(super) const DELETED: i64 = 3;

pub(super) const COLUMNS: &str = "id, kind, label, address, disabled, strikes, failing_since, \
    held_until, paced_until, allowance, subscription_id, state, due_at, open_at";

pub(super) struct Target {
    pub row: TargetRow,
    pub subscription: SubscriptionId,
    pub state: i64,
    /// No ready delivery is due before this. `None` if there is none.
    pub due_at: Option<Micros>,
    /// When it is worth claiming from. Targets take turns in this order.
    pub open_at: Option<Micros>,
}

pub(super) type Targets = BTreeMap<TargetId, Target>;

impl Target {
    pub fn read(row: &mut Fields<'_>) -> Self {
        let (id, kind, label, address, disabled) =
            (TargetId(row.int()), row.text(), row.text(), row.text(), row.maybe_text());
        let breaker = CircuitBreaker {
            strikes: row.int(),
            failing_since: row.maybe_int(),
            held_until: row.int(),
            paced_until: row.int(),
            allowance: row.maybe_int(),
        };
        Self {
            row: TargetRow { id, kind, label, address, disabled, breaker },
            subscription: SubscriptionId(row.int()),
            state: row.int(),
            due_at: row.maybe_int(),
            open_at: row.maybe_int(),
        }
    }

    pub fn takes_deliveries(&self) -> bool {
        matches!(self.state, ACTIVE | PAUSED)
    }

    /// Notes that a delivery is ready at `at`.
    pub fn expect(&mut self, at: Micros) {
        self.due_at = Some(self.due_at.map_or(at, |due| due.min(at)));
    }

    /// Recomputes `open_at`. A target that was open keeps its place in the line.
    pub fn reopen(&mut self, now: Micros) {
        let turn = self.open_at.map_or(now, |at| at.min(now));
        self.open_at = self.due_at.map(|due| due.max(self.row.breaker.open_at()).max(turn));
    }
}

/// Locks and reads the targets that exist among `ids`.
pub(super) async fn lock(
    session: &mut dyn Session,
    ids: impl IntoIterator<Item = TargetId>,
) -> Result<Targets> {
    let ids = Vec::from_iter(BTreeSet::from_iter(ids.into_iter().map(|id| id.0)));
    if ids.is_empty() {
        return Ok(Targets::new());
    }
    let among = session.dialect().among(&ids);
    lock_where(session, Sql::new("id").append(among)).await
}

pub(super) async fn lock_where(session: &mut dyn Session, condition: Sql<'_>) -> Result<Targets> {
    let select = Sql::new(format!("SELECT {COLUMNS} FROM thorn_targets WHERE ")).append(condition);
    let targets = select
        .push(" ORDER BY id")
        .push(session.dialect().for_update())
        .load(session, Target::read)
        .await?;
    Ok(targets.into_iter().map(|target| (target.row.id, target)).collect())
}

/// Moves each `due_at` up to the first ready delivery, after some were claimed or finished.
pub(super) async fn advance(session: &mut dyn Session, targets: &mut Targets) -> Result<()> {
    // Starting from the old bound skips the index entries of finished rows that await a vacuum.
    let bounds = targets.values().filter_map(|target| Some(row![target.row.id, target.due_at?]));
    let head = format!(
        "SELECT v.id, (SELECT d.due_at FROM thorn_deliveries d \
         WHERE d.target_id = v.id AND d.state = {READY} AND d.due_at >= v.due_at ORDER BY d.due_at \
         LIMIT 1) FROM "
    );
    for (id, due_at) in Rows::new(&["id", "due_at"], bounds)
        .select([&head, ""], session, |row| (TargetId(row.int()), row.maybe_int()))
        .await?
    {
        targets.entry(id).and_modify(|target| target.due_at = due_at);
    }
    Ok(())
}

/// Writes back what changes as deliveries come and go.
pub(super) async fn store(
    session: &mut dyn Session,
    targets: &mut Targets,
    now: Micros,
) -> Result<()> {
    targets.values_mut().for_each(|target| target.reopen(now));
    let rows = Rows::new(
        &[
            "id",
            "state",
            "disabled",
            "due_at",
            "open_at",
            "strikes",
            "failing_since",
            "held_until",
            "paced_until",
            "allowance",
        ],
        targets.values().map(
            |Target {
                 row: TargetRow { id, disabled, breaker: h, .. },
                 state,
                 due_at,
                 open_at,
                 ..
             }| {
                row![
                    *id,
                    *state,
                    disabled.as_ref(),
                    *due_at,
                    *open_at,
                    h.strikes,
                    h.failing_since,
                    h.held_until,
                    h.paced_until,
                    h.allowance
                ]
            },
        ),
    );
    Ok(rows.update("thorn_targets", 1, session).await.map(drop)?)
}

/// A delivery that is joining its target's queue.
pub(super) struct NewDelivery {
    pub event: EventId,
    pub target: TargetId,
    pub series: Option<SeriesKey>,
    pub due_at: Micros,
    /// Its place among the unfinished deliveries of its series, once it is lined up.
    pub place: Option<i64>,
    pub lease: Option<LeaseToken>,
}

impl NewDelivery {
    pub fn state(&self) -> i64 {
        if self.place.is_some_and(|place| place > 0) { WAITING } else { READY }
    }
}

/// Puts each entry behind the unfinished deliveries of its series. `targets` are locked.
pub(super) async fn assign_places(
    session: &mut dyn Session,
    entries: &mut [NewDelivery],
    targets: &Targets,
) -> Result<()> {
    let has_backlog = |entry: &&NewDelivery| {
        targets.get(&entry.target).is_some_and(|target| target.due_at.is_some())
    };
    let series =
        entries.iter().filter(has_backlog).filter_map(|entry| Some((entry.target, entry.series?)));
    let mut last = end_of_series(session, series.collect(), "place", "DESC").await?;
    for entry in entries {
        entry.place = entry.series.map(|series| {
            *last.entry((entry.target, series)).and_modify(|place| *place += 1).or_insert(0)
        });
    }
    Ok(())
}

/// Notes when the entries that are ready fall due.
pub(super) fn expect(entries: &[NewDelivery], targets: &mut Targets) {
    for entry in entries.iter().filter(|entry| entry.state() == READY) {
        targets.entry(entry.target).and_modify(|target| target.expect(entry.due_at));
    }
}

/// A `column` of the first (`ASC`) or last (`DESC`) unfinished delivery, by target and series.
pub(super) async fn end_of_series(
    session: &mut dyn Session,
    series: BTreeSet<(TargetId, SeriesKey)>,
    column: &str,
    order: &str,
) -> Result<HashMap<(TargetId, SeriesKey), i64>> {
    let head = format!(
        "SELECT v.target_id, v.series_key, (SELECT d.{column} FROM thorn_deliveries d \
         WHERE d.target_id = v.target_id AND d.series_key = v.series_key AND d.place IS NOT NULL \
         ORDER BY d.place {order} LIMIT 1) FROM "
    );
    let rows = Rows::new(
        &["target_id", "series_key"],
        series.into_iter().map(|(target, series)| row![target, series]),
    );
    let ends = rows
        .select([&head, ""], session, |row| {
            Some(((TargetId(row.int()), SeriesKey(row.int())), row.maybe_int()?))
        })
        .await?;
    Ok(ends.into_iter().flatten().collect())
}
