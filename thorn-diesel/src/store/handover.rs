//! Recording a success and leasing its successor in one statement, where a `WITH` can write.
//!
//! It does what `record.rs` and `successors.rs` do in eight statements, but only for a lone outcome that changes
//! nothing else: no circuit breaker, no target's row. In any other case it changes nothing at all.

use std::sync::Arc;

use diesel::deserialize;
use thorn_core::internal::{
    ClaimBatch, Disposition, LeaseToken, Micros, Openings, Outcome, RecordResult, SMALL_PAYLOAD,
    StoredEvent, SubscriptionRow,
};

use super::due::DueDelivery;
use super::series::FIRST_PLACE;
use super::states::QueueState::{Delivered, Ready, Waiting};
use super::states::TargetState::Active;
use super::subscriptions::SUBSCRIPTION_COLUMNS;
use super::targets::{StoredTarget, TARGET_COLUMNS};
use super::{StoreConnection, attempts};
use crate::error::Result;
use crate::sql::{FromRow, Row, params, statements};

statements! {
    /// Its snapshot is from before it has the target's lock. So it takes only the delivery in the very
    /// next place, and locks that, which checks it again if it has been cancelled or replayed since.
    ///
    /// The target's `due_at` must be after now, or another delivery is first, and no later than the new
    /// lease's end, or no claim would find that when it runs out. The columns of zeros part the tables.
    HAND_OVER_LEASE = "
        WITH target AS (
            SELECT {TARGET_COLUMNS}, :clock AS now FROM thorn_targets
            WHERE id = :target_id
            FOR UPDATE
        ), subscription AS (
            SELECT {SUBSCRIPTION_COLUMNS} FROM thorn_subscriptions
            WHERE spacing = 0 AND id = (
                SELECT subscription_id FROM target
                WHERE state = {Active} AND address = :address
                    AND due_at > now AND due_at <= now + :length
                    AND strikes = 0 AND failing_since IS NULL AND allowance IS NULL
                    AND held_until <= now AND paced_until <= now
            )
        ), successor AS (
            SELECT event_id FROM thorn_deliveries
            WHERE target_id = :target_id AND series_key = :series_key AND place = :next_place
                AND state + 0 = {Waiting} AND EXISTS (SELECT FROM subscription)
            FOR UPDATE
        ), finished AS (
            UPDATE thorn_deliveries
            SET state = {Delivered}, due_at = (SELECT now FROM target), lease = NULL, place = NULL,
                attempts = :attempts, failures = :failures, success = :success
            WHERE event_id = :event_id AND target_id = :target_id AND lease = :lease
                AND EXISTS (SELECT FROM successor)
            RETURNING event_id
        ), leased AS (
            UPDATE thorn_deliveries
            SET state = {Ready}, due_at = (SELECT now FROM target) + :length, lease = :next_lease
            WHERE event_id = (SELECT event_id FROM successor) AND target_id = :target_id
                AND EXISTS (SELECT FROM finished)
            RETURNING event_id, target_id, series_key, place, due_at, attempts, failures, size
        )
        SELECT leased.*, 0 AS target, target.*, 0 AS subscription, subscription.*, 0 AS event,
            e.id, e.uuid, e.name, e.tenant, e.sender, e.source, e.subject, e.series, e.sequence,
            e.flags, e.created_at, e.extra, e.payload
        FROM leased
        CROSS JOIN target
        CROSS JOIN subscription
        LEFT JOIN thorn_events e ON e.id = leased.event_id AND leased.size <= {SMALL_PAYLOAD}";
}

struct HandedOver {
    successor: DueDelivery,
    target: StoredTarget,
    now: Micros,
    subscription: SubscriptionRow,
    /// `None` if it is large or damaged. Its attempt then reads it.
    event: Option<StoredEvent>,
}

impl FromRow for HandedOver {
    fn from_row(row: &Row<'_>) -> deserialize::Result<Self> {
        Ok(Self {
            successor: DueDelivery::from_row(&row.between(None, Some("target"))?)?,
            target: StoredTarget::from_row(&row.between(Some("target"), Some("subscription"))?)?,
            now: row.get("now")?,
            subscription: FromRow::from_row(&row.between(Some("subscription"), Some("event"))?)?,
            event: StoredEvent::from_row(&row.between(Some("event"), None)?).ok(),
        })
    }
}

/// `None` if this is not the case for it, and nothing has changed. `length` is that of the new lease.
pub(super) async fn try_hand_over(
    conn: &mut StoreConnection<'_>,
    outcomes: &[Outcome],
    length: Micros,
) -> Result<Option<RecordResult>> {
    let [outcome] = outcomes else { return Ok(None) };
    // Most in the first place are alone in their series, and the statement would be in vain.
    let Some(series) = outcome.lease.series.filter(|series| series.place > FIRST_PLACE) else {
        return Ok(None);
    };
    let is_plain = outcome.wants_successor
        && outcome.disposition == Disposition::Delivered
        && outcome.responsiveness.is_none();
    if !is_plain || !conn.dialect.has_writing_queries() || conn.dialect.sets_up_each_transaction() {
        return Ok(None);
    }
    let token = LeaseToken::random();
    let statement = HAND_OVER_LEASE.bind(params! {
        target_id: outcome.lease.target,
        address: outcome.address.as_deref(),
        series_key: series.key,
        next_place: series.place + 1,
        event_id: outcome.lease.event,
        lease: outcome.lease.token,
        attempts: outcome.attempts,
        failures: outcome.failures,
        success: outcome.attempt.as_ref().map(attempts::pack_success),
        next_lease: token,
        length: length,
    });
    let handed_over: Option<HandedOver> = conn.load(statement).await?.pop();
    Ok(handed_over.map(|handed_over| handed_over.into_result(token)))
}

impl HandedOver {
    fn into_result(self, token: LeaseToken) -> RecordResult {
        let Self { successor, target, now, subscription, event } = self;
        let mut claim = DueDelivery { due_at: now, ..successor }.into_claim(token);
        claim.event = event.map(Arc::new);
        RecordResult {
            successors: vec![ClaimBatch { subscription, target: target.row, claims: vec![claim] }],
            openings: Openings { now, ..Openings::default() },
            ..RecordResult::default()
        }
    }
}
