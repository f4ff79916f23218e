//! Order within a series. Of the unfinished deliveries of one series to one target, the first is
//! `Ready` and the others are `Waiting`, in the order of their `place`.

use std::collections::{BTreeSet, HashMap, HashSet};

use thorn_core::internal::{EventId, Micros, SeriesKey, TargetId};

use super::StoreConnection;
use super::states::QueueState::{self, Ready, Waiting};
use super::targets::LockedTargets;
use crate::error::Result;
use crate::sql::{params, row_struct, statements};

statements! {
    SELECT_LAST_PLACES = "
        SELECT v.target_id, v.series_key, (
            SELECT d.place FROM thorn_deliveries d
            WHERE d.target_id = v.target_id AND d.series_key = v.series_key AND d.place IS NOT NULL
            ORDER BY d.place DESC LIMIT 1
        ) AS place
        FROM (VALUES (:target_id, :series_key), ...) v";

    SELECT_NEXT_IN_SERIES = "
        SELECT v.target_id, (
            SELECT d.event_id FROM thorn_deliveries d
            WHERE d.target_id = v.target_id AND d.series_key = v.series_key AND d.place IS NOT NULL
            ORDER BY d.place ASC LIMIT 1
        ) AS event_id
        FROM (VALUES (:target_id, :series_key), ...) v";

    SELECT_ANY_WAITING = "
        SELECT v.target_id, (
            SELECT d.event_id FROM thorn_deliveries d
            WHERE d.target_id = v.target_id AND d.state = {Waiting}
            ORDER BY d.due_at LIMIT 1
        ) AS event_id
        FROM (VALUES (:target_id), ...) v";

    MAKE_DELIVERIES_READY = "
        UPDATE thorn_deliveries
        SET state = {Ready}, due_at = v.due_at
        FROM (VALUES (:event_id, :target_id, :due_at), ...) v
        WHERE thorn_deliveries.event_id = v.event_id AND thorn_deliveries.target_id = v.target_id";
}

/// The `place` of a delivery that has none of its series before it.
pub(super) const FIRST_PLACE: i64 = 0;

/// A delivery that is joining its target's queue, by fan-out or by replay.
pub(super) struct NewDelivery {
    pub event: EventId,
    pub target: TargetId,
    /// `None` if it need not keep any order.
    pub series: Option<SeriesKey>,
    pub due_at: Micros,
    /// Set by [`assign_places`] if it is in a series.
    pub place: Option<i64>,
}

impl NewDelivery {
    pub fn new(
        event: EventId,
        target: TargetId,
        series: Option<SeriesKey>,
        due_at: Micros,
    ) -> Self {
        Self { event, target, series, due_at, place: None }
    }

    pub fn state(&self) -> QueueState {
        if self.place.is_some_and(|place| place > FIRST_PLACE) { Waiting } else { Ready }
    }
}

row_struct! {
    struct LastPlace {
        target_id: TargetId,
        series_key: SeriesKey,
        /// `None` if the series has no unfinished delivery.
        place: Option<i64>,
    }
}

/// Puts each delivery behind the unfinished ones of its series.
pub(super) async fn assign_places(
    conn: &mut StoreConnection<'_>,
    deliveries: &mut [NewDelivery],
    targets: &LockedTargets,
) -> Result<()> {
    // A target with no ready delivery has no waiting one either, and needs no query.
    let has_backlog = |id| targets.get(&id).is_some_and(|target| target.due_at.is_some());
    let series: BTreeSet<_> = deliveries
        .iter()
        .filter(|delivery| has_backlog(delivery.target))
        .filter_map(|delivery| Some((delivery.target, delivery.series?)))
        .collect();
    let rows =
        series.into_iter().map(|(target, key)| params! { target_id: target, series_key: key });
    let stored: Vec<LastPlace> = conn.load(SELECT_LAST_PLACES.bind_rows(rows)).await?;
    let mut last_places: HashMap<_, _> = stored
        .into_iter()
        .filter_map(|last| Some(((last.target_id, last.series_key), last.place?)))
        .collect();
    for delivery in deliveries {
        if let Some(series) = delivery.series {
            let last = last_places.entry((delivery.target, series));
            delivery.place = Some(*last.and_modify(|place| *place += 1).or_insert(FIRST_PLACE));
        }
    }
    Ok(())
}

/// Tells each target when those of `deliveries` that are ready fall due.
pub(super) fn add_due(deliveries: &[NewDelivery], targets: &mut LockedTargets) {
    for delivery in deliveries.iter().filter(|delivery| delivery.state() == Ready) {
        targets.entry(delivery.target).and_modify(|target| target.add_due(delivery.due_at));
    }
}

row_struct! {
    /// A waiting delivery of a target, if one was found.
    struct FoundWaiting {
        target_id: TargetId,
        event_id: Option<EventId>,
    }
}

/// Makes the next delivery ready in each of `series`, whose first has just finished.
pub(super) async fn promote_next(
    conn: &mut StoreConnection<'_>,
    mut series: BTreeSet<(TargetId, SeriesKey)>,
    targets: &mut LockedTargets,
    now: Micros,
) -> Result<()> {
    // Most series have one delivery at a time. When there are many, one query for each target is
    // cheaper than one for each series, and usually finds that none waits.
    if series.len() > 2 * targets.len() {
        let with_waiting = targets_with_waiting(conn, targets).await?;
        series.retain(|(target, _)| with_waiting.contains(target));
    }
    let rows =
        series.into_iter().map(|(target, key)| params! { target_id: target, series_key: key });
    let mut promoted = Vec::new();
    for FoundWaiting { target_id, event_id } in
        conn.load(SELECT_NEXT_IN_SERIES.bind_rows(rows)).await?
    {
        if let Some(event_id) = event_id {
            targets.entry(target_id).and_modify(|target| target.add_due(now));
            promoted.push(params! { event_id: event_id, target_id: target_id, due_at: now });
        }
    }
    conn.execute(MAKE_DELIVERIES_READY.bind_rows(promoted)).await?;
    Ok(())
}

async fn targets_with_waiting(
    conn: &mut StoreConnection<'_>,
    targets: &LockedTargets,
) -> Result<HashSet<TargetId>> {
    let rows = targets.keys().map(|id| params! { target_id: *id });
    let found: Vec<FoundWaiting> = conn.load(SELECT_ANY_WAITING.bind_rows(rows)).await?;
    Ok(found.iter().filter(|row| row.event_id.is_some()).map(|row| row.target_id).collect())
}
