//! Erasure: events lose their payloads and contexts, and their deliveries the recorded answers.
//!
//! An event is marked first, which stops its fan-out, its replay and any further attempt. Its
//! deliveries follow. Events that are marked already are gone through again, in case an earlier call
//! was cut short between the two.

use std::sync::Arc;

use thorn_core::internal::{AttemptRow, EventFlags, EventId, TargetId};
use thorn_core::{Erased, Erasure, Error as ThornError};

use super::batches::{BATCH, Batches};
use super::states::QueueState::{Ready, Waiting};
use super::tenant_events::{Stage, Window};
use super::{MetaLock, StoreConnection, attempts, cancel, targets};
use crate::error::Result;
use crate::sql::{Param, params, row_struct, statements};

statements! {
    /// PostgreSQL's index has only the start of a subject. `+ 0` keeps the planner from going by id.
    SELECT_LOGGED_EVENTS_OF_SUBJECT = "
        SELECT e.id FROM thorn_events e /* index thorn_events_subject */
        WHERE e.fanned_out = 1 AND e.subject = :subject AND e.tenant = :tenant AND e.id + 0 > :after
            AND left(e.subject, 200) = left(:subject, 200) -- PostgreSQL only
        ORDER BY e.id + 0
        LIMIT {SUBJECT_PAGE}";

    SELECT_EVENTS_TO_ERASE = "
        SELECT id, flags FROM thorn_events /* index PRIMARY */
        WHERE id IN (:ids)
            AND subject = :subject -- optional
            AND sender = :sender -- optional
        ORDER BY id";

    ERASE_EVENTS = "
        UPDATE thorn_events SET payload = 'null', extra = NULL, flags = flags | {ERASED}
        WHERE id IN (:ids) AND flags & {ERASED} = 0";

    SELECT_DELIVERIES_TO_ERASE = "
        SELECT event_id, target_id FROM thorn_deliveries /* index PRIMARY */
        WHERE event_id IN (:ids) AND event_id >= :after_event
            AND (event_id > :after_event OR target_id > :after_target)
        ORDER BY event_id, target_id
        LIMIT {BATCH}";

    COUNT_DELIVERIES_TO_CANCEL = "
        SELECT count(*) FROM thorn_deliveries /* index PRIMARY */
        WHERE event_id IN (:ids) AND state IN ({Ready}, {Waiting})";

    SELECT_SUCCESSES = "
        SELECT d.event_id, d.target_id, d.success
        FROM (VALUES (:event_id, :target_id), ...) v
        JOIN thorn_deliveries d /* index PRIMARY */
            ON d.event_id = v.event_id AND d.target_id = v.target_id
        WHERE d.success IS NOT NULL";

    REPLACE_SUCCESSES = "
        UPDATE thorn_deliveries
        SET success = v.success
        FROM (VALUES (:event_id, :target_id, :success), ...) v
        WHERE thorn_deliveries.event_id = v.event_id AND thorn_deliveries.target_id = v.target_id";

    /// An error can quote an answer or a payload, as that of a mail server or a handler does.
    ERASE_ANSWERS = "
        UPDATE thorn_attempts
        SET response = NULL, error = CASE WHEN thorn_attempts.error IS NOT NULL THEN 'erased' END
        FROM (VALUES (:event_id, :target_id), ...) v
        WHERE thorn_attempts.event_id = v.event_id AND thorn_attempts.target_id = v.target_id";

    COUNT_UNCONVERTED_CHANGES = "SELECT count(*) FROM thorn_changes";
}

const ERASED: i64 = EventFlags::ERASED.bits();
const SUBJECT_PAGE: usize = 5000;

row_struct! {
    struct FoundEvent {
        id: EventId,
        flags: EventFlags,
    }
}

row_struct! {
    #[derive(Clone, Copy, Default)]
    struct DeliveryKey {
        event_id: EventId,
        target_id: TargetId,
    }
}

pub(super) async fn erase(batches: Batches, erasure: Erasure) -> Result<Erased, ThornError> {
    let erasure = Arc::new(erasure);
    let mut erased = Erased::default();
    // In this order, a change or an event that moves on meanwhile is met a second time and not missed.
    let changes = batches.read(async |conn| {
        Ok(conn.load_value::<usize>(COUNT_UNCONVERTED_CHANGES.without_params()).await?)
    });
    erased.unconverted_changes = changes.await? as u64;
    for stage in [Stage::Outbox, Stage::FannedOut] {
        let mut next_after = Some(EventId::default());
        while let Some(after) = next_after {
            let wanted = erasure.clone();
            let page = batches.read(async move |conn| find(conn, &wanted, stage, after).await);
            let found;
            (found, next_after) = page.await?;
            for batch in found.chunks(BATCH) {
                let ids: Arc<[_]> = batch.iter().map(|event| event.id).collect();
                if erasure.dry_run {
                    let is_whole = |event: &&FoundEvent| !event.flags.contains(EventFlags::ERASED);
                    erased.events += batch.iter().filter(is_whole).count() as u64;
                    erased.cancelled += count_pending(&batches, ids).await?;
                } else {
                    erased.events += erase_events(&batches, ids.clone()).await?;
                    erased.cancelled += erase_deliveries(&batches, ids).await?;
                }
            }
        }
    }
    Ok(erased)
}

/// The next events that `erasure` names, and what the page after theirs follows.
async fn find(
    conn: &mut StoreConnection<'_>,
    Erasure { tenant, subject, sender, .. }: &Erasure,
    stage: Stage,
    after: EventId,
) -> Result<(Vec<FoundEvent>, Option<EventId>)> {
    let window = match subject {
        Some(subject) if stage == Stage::FannedOut => {
            let select = SELECT_LOGGED_EVENTS_OF_SUBJECT
                .bind(params! { subject: subject, tenant: tenant, after: after });
            let ids: Vec<EventId> = conn.load_column(select.uncached()).await?;
            Window { next_after: ids.get(SUBJECT_PAGE - 1).copied(), ids }
        }
        _ => Window::read(conn, tenant, stage, after).await?,
    };
    let select = SELECT_EVENTS_TO_ERASE.bind(params! {
        ids: Param::list(window.ids),
        subject: subject.as_ref(),
        sender: sender.as_ref(),
    });
    Ok((conn.load(select.uncached()).await?, window.next_after))
}

async fn count_pending(batches: &Batches, events: Arc<[EventId]>) -> Result<u64, ThornError> {
    let count = batches.read(async move |conn| {
        let ids = Param::list(events.iter().copied());
        Ok(conn.load_value::<usize>(COUNT_DELIVERIES_TO_CANCEL.bind(params! { ids: ids })).await?)
    });
    Ok(count.await? as u64)
}

async fn erase_events(batches: &Batches, events: Arc<[EventId]>) -> Result<u64, ThornError> {
    let count = batches.write(async move |conn| {
        // With this lock, a fan-out either sees the mark or has committed its deliveries.
        MetaLock::take(conn).await?;
        let ids = Param::list(events.iter().copied());
        Ok(conn.execute(ERASE_EVENTS.bind(params! { ids: ids })).await?)
    });
    Ok(count.await? as u64)
}

/// Erases the answers to the deliveries of `events`, and cancels and counts those that are pending.
async fn erase_deliveries(batches: &Batches, events: Arc<[EventId]>) -> Result<u64, ThornError> {
    let mut total = 0;
    let mut next_after = Some(DeliveryKey::default());
    while let Some(after) = next_after {
        let events = events.clone();
        let batch = batches.write(async move |conn| {
            let select = SELECT_DELIVERIES_TO_ERASE.bind(params! {
                ids: Param::list(events.iter().copied()),
                after_event: after.event_id,
                after_target: after.target_id,
            });
            let found: Vec<DeliveryKey> = conn.load(select.uncached()).await?;
            let keys = Vec::from_iter(found.iter().map(|key| (key.event_id, key.target_id)));
            let targets = targets::lock(conn, found.iter().map(|key| key.target_id)).await?;
            let cancelled = cancel::among(conn, targets, &keys).await?;
            erase_answers(conn, &keys).await?;
            Ok((cancelled, found.get(BATCH - 1).copied()))
        });
        let cancelled;
        (cancelled, next_after) = batch.await?;
        total += cancelled;
    }
    Ok(total)
}

row_struct! {
    struct Success {
        event_id: EventId,
        target_id: TargetId,
        success: String,
    }
}

async fn erase_answers(conn: &mut StoreConnection<'_>, keys: &[(EventId, TargetId)]) -> Result<()> {
    let rows =
        || keys.iter().map(|&(event, target)| params! { event_id: event, target_id: target });
    conn.execute(ERASE_ANSWERS.bind_rows(rows())).await?;
    let successes: Vec<Success> = conn.load(SELECT_SUCCESSES.bind_rows(rows())).await?;
    let replaced = successes.into_iter().map(|Success { event_id, target_id, success }| {
        let attempt = attempts::unpack_success(&success, 0);
        let attempt = attempt.map(|attempt| AttemptRow { response: None, ..attempt });
        let success = attempt.as_ref().map(attempts::pack_success);
        params! { event_id: event_id, target_id: target_id, success: success }
    });
    conn.execute(REPLACE_SUCCESSES.bind_rows(replaced)).await?;
    Ok(())
}
