//! Reading the delivery log.

use thorn_core::internal::{
    AttemptRow, EventId, TargetId, delivery_id, event_id_range, from_micros,
};
use thorn_core::{Attempt, Delivery, DeliveryQuery, DeliveryState, Error as ThornError};
use uuid::Uuid;

use super::targets::{ACTIVE, DELETED};
use super::{DELIVERED, FAILED, READY, WAITING};
use crate::connection::{Fields, Session};
use crate::error::Result;
use crate::sql::{Rows, Sql, row};

/// The event's and the target's number behind a delivery's id.
pub(super) async fn locate(
    session: &mut dyn Session,
    id: Uuid,
) -> Result<Option<(EventId, TargetId)>> {
    let (lowest, highest) = event_id_range(id);
    let select = Sql::new(
        "SELECT e.uuid, d.event_id, d.target_id FROM thorn_events e JOIN \
         thorn_deliveries d ON d.event_id = e.id \
         WHERE e.fanned_out = 1 AND e.uuid >= ? AND e.uuid <= ?",
    );
    let near = select
        .bind(lowest)
        .bind(highest)
        .load(session, |row| (row.uuid(), EventId(row.int()), TargetId(row.int())))
        .await?;
    Ok(near
        .into_iter()
        .find(|(uuid, _, target)| delivery_id(*uuid, *target) == id)
        .map(|(_, event, target)| (event, target)))
}

pub(super) fn not_found(id: Uuid) -> ThornError {
    ThornError::NotFound(format!("delivery {id}"))
}

pub(super) async fn deliveries(
    session: &mut dyn Session,
    query: &DeliveryQuery,
) -> Result<Vec<Delivery>> {
    // The backlog of a deleted target is as good as gone, though workers may still be removing it.
    let mut select = Sql::new(format!(
        "SELECT e.uuid, d.target_id, d.state, t.state, d.due_at, t.held_until, e.name, \
         e.subject, e.tenant, e.created_at, \
         s.uuid, s.owner, t.label, d.attempts, a.status, a.error, t.disabled, d.success \
         FROM thorn_deliveries d JOIN thorn_events e ON e.id = d.event_id JOIN \
         thorn_targets t ON t.id = d.target_id \
         JOIN thorn_subscriptions s ON s.id = t.subscription_id \
         LEFT JOIN thorn_attempts a ON a.event_id = d.event_id AND a.target_id = \
         d.target_id AND a.number = d.attempts \
         WHERE (t.state <> {DELETED} OR d.state > {WAITING})"
    ))
    .uncached()
    .and("s.uuid = ?", query.subscription)
    .and("s.owner = ?", query.owner.as_ref())
    .and("e.tenant = ?", query.tenant.as_ref())
    .and("e.name = ?", query.event.as_ref())
    .and("e.fanned_out = 1 AND e.uuid = ?", query.event_id)
    .and("e.subject = ?", query.subject.as_ref())
    .push(&match query.state {
        None => String::new(),
        Some(DeliveryState::Delivered) => format!(" AND d.state = {DELIVERED}"),
        Some(DeliveryState::Failed) => format!(" AND d.state = {FAILED}"),
        Some(_) => format!(" AND d.state <= {WAITING}"),
    });
    if let Some(id) = query.id {
        let Some((event, target)) = locate(session, id).await? else {
            return Ok(Vec::new());
        };
        select = select.push(" AND d.event_id = ? AND d.target_id = ?").bind(event).bind(target);
    }
    if let Some(id) = query.before {
        let (event, target) = locate(session, id).await?.ok_or_else(|| not_found(id))?;
        select = select
            .push(" AND d.event_id <= ? AND (d.event_id < ? OR d.target_id < ?)")
            .bind(event)
            .bind(event)
            .bind(target);
    }
    let select = select
        .push(" ORDER BY d.event_id DESC, d.target_id DESC")
        .limit(query.limit.unwrap_or(100));
    Ok(select.load(session, read).await?)
}

fn read(row: &mut Fields<'_>) -> Delivery {
    let (event_id, target, state, target_state, at, held_until) =
        (row.uuid(), row.int(), row.int(), row.int(), row.int(), row.int());
    let shown = match state {
        DELIVERED => DeliveryState::Delivered,
        FAILED => DeliveryState::Failed,
        _ => DeliveryState::Pending,
    };
    let mut delivery = Delivery::new(delivery_id(event_id, TargetId(target)), shown);
    delivery.event_id = event_id;
    delivery.next_attempt_at =
        (state == READY && target_state == ACTIVE).then(|| from_micros(at.max(held_until)));
    delivery.finished_at = (state > WAITING).then(|| from_micros(at));
    delivery.event = row.text();
    delivery.subject = row.maybe_text();
    delivery.tenant = row.text();
    delivery.created_at = from_micros(row.int());
    delivery.subscription = row.uuid();
    delivery.owner = row.maybe_text();
    delivery.target = row.text();
    delivery.attempts = row.count();
    delivery.last_status = status(row);
    let (error, disabled) = (row.maybe_text(), row.maybe_text());
    let given_up = || {
        format!(
            "the target was disabled{}",
            disabled.map(|why| format!(": {why}")).unwrap_or_default()
        )
    };
    delivery.last_status =
        row.maybe_text().and_then(|text| unpack(&text, 0)?.status).or(delivery.last_status);
    delivery.last_error = error.or_else(|| (state == FAILED).then(given_up));
    delivery
}

fn status(row: &mut Fields<'_>) -> Option<u16> {
    row.maybe_int()?.try_into().ok()
}

pub(super) async fn attempts(session: &mut dyn Session, id: Uuid) -> Result<Vec<Attempt>> {
    let (event, target) = locate(session, id).await?.ok_or_else(|| not_found(id))?;
    let select = Sql::new(
        "SELECT number, started_at, duration, target, status, error, response FROM thorn_attempts \
         WHERE event_id = ? AND target_id = ? ORDER BY number",
    );
    let read = |row: &mut Fields<'_>| AttemptRow {
        number: row.count(),
        started_at: row.int(),
        duration: row.int(),
        target: row.text().into(),
        status: status(row),
        error: row.maybe_text(),
        response: row.maybe_text(),
    };
    let mut all = select.bind(event).bind(target).load(session, read).await?;
    all.extend(success(session, event, target).await?);
    Ok(all.iter().map(Attempt::from).collect())
}

/// A successful attempt, as the JSON array in its delivery's row.
pub(super) fn pack(attempt: &AttemptRow) -> String {
    serde_json::to_string(&(
        attempt.started_at,
        attempt.duration,
        &*attempt.target,
        attempt.status,
        &attempt.response,
    ))
    .unwrap_or_default()
}

fn unpack(text: &str, number: u32) -> Option<AttemptRow> {
    let (started_at, duration, target, status, response) = serde_json::from_str(text).ok()?;
    Some(AttemptRow { number, started_at, duration, target, status, error: None, response })
}

/// The attempt that delivered it, unless it has been replayed since.
pub(super) async fn success(
    session: &mut dyn Session,
    event: EventId,
    target: TargetId,
) -> Result<Option<AttemptRow>> {
    let select = Sql::new(
        "SELECT success, attempts FROM thorn_deliveries WHERE event_id = ? AND target_id = ?",
    )
    .bind(event)
    .bind(target);
    Ok(select.load(session, |row| unpack(&row.text(), row.count())).await?.pop().flatten())
}

/// Adds attempts to the log, each with its event and target.
pub(super) async fn insert(
    session: &mut dyn Session,
    attempts: impl Iterator<Item = (EventId, TargetId, &AttemptRow)>,
) -> Result<()> {
    let rows = Rows::new(
        &[
            "event_id",
            "target_id",
            "number",
            "started_at",
            "duration",
            "target",
            "status",
            "error",
            "response",
        ],
        attempts.map(|(event, target, a)| {
            row![
                event,
                target,
                a.number,
                a.started_at,
                a.duration,
                &*a.target,
                a.status,
                a.error.as_ref(),
                a.response.as_ref()
            ]
        }),
    );
    Ok(rows.insert("thorn_attempts", session).await?)
}
