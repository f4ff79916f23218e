//! The log of attempts.
//!
//! A failed attempt is a row of `thorn_attempts`. A successful one is kept in its delivery's
//! `success` column, which saves a row write, and moves to that table only on a replay.

use diesel::deserialize;
use thorn_core::internal::{AttemptRow, EventId, TargetId};

use super::StoreConnection;
use crate::error::Result;
use crate::sql::{FromRow, Row, params, row_struct, statements};

statements! {
    INSERT_ATTEMPTS = "
        INSERT INTO thorn_attempts
            (event_id, target_id, number, started_at, duration, target, status, error, response)
        VALUES (:event_id, :target_id, :number, :started_at, :duration, :target, :status, :error,
            :response), ...";

    SELECT_ATTEMPTS = "
        SELECT number, started_at, duration, target, status, error, response
        FROM thorn_attempts
        WHERE event_id = :event_id AND target_id = :target_id
        ORDER BY number";

    SELECT_SUCCESS = "
        SELECT success, attempts FROM thorn_deliveries
        WHERE event_id = :event_id AND target_id = :target_id";
}

/// Adds attempts to `thorn_attempts`, each with the event and the target of its delivery.
pub(super) async fn insert(
    conn: &mut StoreConnection<'_>,
    attempts: impl IntoIterator<Item = (EventId, TargetId, &AttemptRow)>,
) -> Result<()> {
    let rows = attempts.into_iter().map(|(event, target, attempt)| {
        params! {
            event_id: event,
            target_id: target,
            number: attempt.number,
            started_at: attempt.started_at,
            duration: attempt.duration,
            target: &*attempt.target,
            status: attempt.status,
            error: attempt.error.as_ref(),
            response: attempt.response.as_ref(),
        }
    });
    conn.execute(INSERT_ATTEMPTS.bind_rows(rows)).await?;
    Ok(())
}

impl FromRow for AttemptRow {
    fn from_row(row: &Row<'_>) -> deserialize::Result<Self> {
        Ok(Self {
            number: row.get("number")?,
            started_at: row.get("started_at")?,
            duration: row.get("duration")?,
            target: row.get::<String>("target")?.into(),
            status: row.get("status")?,
            error: row.get("error")?,
            response: row.get("response")?,
        })
    }
}

/// All attempts of a delivery, oldest first.
pub(super) async fn list(
    conn: &mut StoreConnection<'_>,
    event: EventId,
    target: TargetId,
) -> Result<Vec<AttemptRow>> {
    let mut attempts =
        conn.load(SELECT_ATTEMPTS.bind(params! { event_id: event, target_id: target })).await?;
    attempts.extend(success(conn, event, target).await?);
    Ok(attempts)
}

/// Copies a delivery's successful attempt into `thorn_attempts`, before a replay clears it.
pub(super) async fn keep_success(
    conn: &mut StoreConnection<'_>,
    event: EventId,
    target: TargetId,
) -> Result<()> {
    let success = success(conn, event, target).await?;
    insert(conn, success.iter().map(|attempt| (event, target, attempt))).await
}

row_struct! {
    struct SuccessRow {
        success: Option<String>,
        attempts: u32,
    }
}

async fn success(
    conn: &mut StoreConnection<'_>,
    event: EventId,
    target: TargetId,
) -> Result<Option<AttemptRow>> {
    let select = SELECT_SUCCESS.bind(params! { event_id: event, target_id: target });
    let row: Option<SuccessRow> = conn.load(select).await?.pop();
    Ok(row.and_then(|row| unpack_success(&row.success?, row.attempts)))
}

/// A successful attempt as the JSON array that `thorn_deliveries.success` holds.
pub(super) fn pack_success(attempt: &AttemptRow) -> String {
    let AttemptRow { started_at, duration, target, status, response, .. } = attempt;
    // Numbers and strings always serialise.
    serde_json::to_string(&(started_at, duration, &**target, status, response)).unwrap_or_default()
}

/// Reads that array back as the attempt with this `number`.
pub(super) fn unpack_success(text: &str, number: u32) -> Option<AttemptRow> {
    let (started_at, duration, target, status, response) = serde_json::from_str(text).ok()?;
    Some(AttemptRow { number, started_at, duration, target, status, error: None, response })
}
