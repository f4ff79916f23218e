//! Narrowing a query of the log to a few events, by the index that fits it best. That keeps what is
//! read in step with what is listed, however much else the log holds.

use std::collections::BTreeSet;

use thorn_core::internal::{EventId, Pattern, TargetId};
use thorn_core::{DeliveryQuery, DeliveryState};

use super::StoreConnection;
use super::states::QueueState::{Cancelled, Delivered, Failed, Ready, Waiting};
use crate::error::Result;
use crate::sql::{BoundStatement, NamedStatement, Param, params, statements};

statements! {
    SELECT_TARGETS_IN_SCOPE = "
        SELECT t.id FROM thorn_subscriptions s /* in this order */
        JOIN thorn_targets t ON t.subscription_id = s.id
        WHERE s.id IS NOT NULL
            AND s.uuid = :subscription_uuid -- optional
            AND s.tenant = :tenant AND s.owner = :owner -- optional
            AND s.owner = :owner -- optional";

    SELECT_EVENT_ID = "SELECT id FROM thorn_events WHERE fanned_out = 1 AND uuid = :uuid";

    /// PostgreSQL's index has only the start of a subject. `+ 0` keeps the planner from going by id.
    SELECT_EVENTS_OF_SUBJECT = "
        SELECT e.id FROM thorn_events e /* index thorn_events_subject */
        WHERE e.fanned_out = 1 AND e.subject = :subject
            AND left(e.subject, 200) = left(:subject, 200) -- PostgreSQL only
            AND e.tenant = :tenant -- optional
            AND e.id + 0 <= :newest -- optional
        ORDER BY e.id + 0 DESC
        LIMIT :limit";

    SELECT_EVENTS_OF_TENANT = "
        SELECT e.id FROM thorn_events e /* index thorn_events_tenant */
        WHERE e.fanned_out = 1 AND e.tenant BETWEEN :tenant AND :tenant
            AND e.id <= :newest -- optional
            AND e.name = :event_name -- optional
            AND e.name LIKE :event_like -- optional
            AND e.created_at >= :since -- optional
            AND e.created_at < :until -- optional
            AND (
                SELECT 1 FROM thorn_deliveries d
                WHERE d.event_id = e.id
                    AND d.state IN (:states) -- optional
                LIMIT 1
            ) = 1
        ORDER BY e.tenant DESC, e.id DESC
        LIMIT :limit";

    SELECT_EVENTS_OF_TARGET = "
        SELECT * FROM (
            SELECT d.event_id FROM thorn_deliveries d /* index thorn_deliveries_target */
            WHERE d.target_id BETWEEN :target_id AND :target_id
                AND d.event_id <= :newest -- optional
                AND d.state + 0 IN (:states) -- optional
                AND (SELECT e.name FROM thorn_events e WHERE e.id = d.event_id) = :event_name -- optional
                AND (SELECT e.name FROM thorn_events e WHERE e.id = d.event_id) LIKE :event_like -- optional
                AND (SELECT e.created_at FROM thorn_events e WHERE e.id = d.event_id) >= :since -- optional
                AND (SELECT e.created_at FROM thorn_events e WHERE e.id = d.event_id) < :until -- optional
            ORDER BY d.target_id DESC, d.event_id DESC
            LIMIT :limit
        ) newest";

    /// For the states that few deliveries are in. `+ 0` makes the planner go by the state.
    SELECT_EVENTS_OF_TARGET_IN_STATE = "
        SELECT * FROM (
            SELECT d.event_id FROM thorn_deliveries d /* index thorn_deliveries_queue */
            WHERE d.target_id = :target_id AND d.state IN (:states)
                AND d.event_id + 0 <= :newest -- optional
                AND (SELECT e.name FROM thorn_events e WHERE e.id = d.event_id) = :event_name -- optional
                AND (SELECT e.name FROM thorn_events e WHERE e.id = d.event_id) LIKE :event_like -- optional
                AND (SELECT e.created_at FROM thorn_events e WHERE e.id = d.event_id) >= :since -- optional
                AND (SELECT e.created_at FROM thorn_events e WHERE e.id = d.event_id) < :until -- optional
            ORDER BY d.event_id + 0 DESC
            LIMIT :limit
        ) newest";
}

/// The most targets whose queries are joined in one statement.
const MAX_TARGETS: usize = 100;

/// The states that `query` asks for, for an optional line.
pub(super) fn states_of(query: &DeliveryQuery) -> Param<'static> {
    Param::optional_list(query.state.map(|state| match state {
        DeliveryState::Delivered => [Delivered].as_slice(),
        DeliveryState::Failed => &[Failed],
        DeliveryState::Cancelled => &[Cancelled],
        _ => &[Ready, Waiting],
    }))
}

/// The targets of the subscription and the owner that `query` names. `None` if it names neither.
pub(super) async fn targets_of(
    conn: &mut StoreConnection<'_>,
    query: &DeliveryQuery,
) -> Result<Option<Vec<TargetId>>> {
    if query.subscription.is_none() && query.owner.is_none() {
        return Ok(None);
    }
    let select = SELECT_TARGETS_IN_SCOPE.bind(params! {
        subscription_uuid: query.subscription,
        tenant: query.tenant.as_ref(),
        owner: query.owner.as_ref(),
    });
    Ok(Some(conn.load_column(select).await?))
}

/// The next `count` events that may have deliveries which `query` wants, from `newest` down.
/// `None` if nothing narrows them.
pub(super) async fn next_events(
    conn: &mut StoreConnection<'_>,
    query: &DeliveryQuery,
    pattern: Option<&Pattern>,
    targets: Option<&[TargetId]>,
    newest: Option<EventId>,
    count: usize,
) -> Result<Option<Vec<EventId>>> {
    let tenant = query.tenant.as_ref();
    let selects = if let Some(uuid) = query.event_id {
        vec![SELECT_EVENT_ID.bind(params! { uuid: uuid })]
    } else if let Some(subject) = &query.subject {
        let params = params! { subject: subject, tenant: tenant, newest: newest, limit: count };
        vec![SELECT_EVENTS_OF_SUBJECT.bind(params)]
    } else if let Some(targets) = targets {
        targets
            .chunks(MAX_TARGETS)
            .map(|some| of_targets(query, pattern, some, newest, count))
            .collect()
    } else if tenant.is_some() {
        vec![SELECT_EVENTS_OF_TENANT.bind(params! {
            tenant: tenant,
            newest: newest,
            event_name: pattern.and_then(Pattern::as_name),
            event_like: pattern.and_then(Pattern::as_like),
            since: query.since,
            until: query.until,
            states: states_of(query),
            limit: count,
        })]
    } else {
        return Ok(None);
    };
    let mut events = BTreeSet::<EventId>::new();
    for select in selects {
        events.extend(conn.load_column::<EventId>(select.uncached()).await?);
    }
    let next = events.into_iter().rev().filter(|id| newest.is_none_or(|newest| *id <= newest));
    Ok(Some(next.take(count).collect()))
}

fn of_targets<'q>(
    query: &'q DeliveryQuery,
    pattern: Option<&'q Pattern>,
    targets: &[TargetId],
    newest: Option<EventId>,
    count: usize,
) -> BoundStatement<'q> {
    let statement: &'static NamedStatement = match query.state {
        None | Some(DeliveryState::Delivered) => &SELECT_EVENTS_OF_TARGET,
        Some(_) => &SELECT_EVENTS_OF_TARGET_IN_STATE,
    };
    statement.union_all(targets.iter().map(|target| {
        params! {
            target_id: *target,
            newest: newest,
            states: states_of(query),
            event_name: pattern.and_then(Pattern::as_name),
            event_like: pattern.and_then(Pattern::as_like),
            since: query.since,
            until: query.until,
            limit: count,
        }
    }))
}
