//! Finding the targets that have deliveries to claim. It takes no lock, so an idle worker holds
//! nobody up.

use thorn_core::internal::{DueTarget, HANDLER, Micros, Responsiveness, Survey, TargetId};

use super::StoreConnection;
use super::states::TargetState::Active;
use crate::error::Result;
use crate::sql::{Param, params, row_struct, statements};

statements! {
    SELECT_NEXT_OPENING = "
        SELECT :clock AS now, (
            SELECT open_at FROM thorn_targets /* index thorn_targets_open */
            WHERE state = {Active} AND open_at > :after AND kind IN (:kinds)
            ORDER BY open_at LIMIT 1
        ) AS open_at";

    SELECT_OPEN_TARGETS = "
        SELECT t.id, t.kind, t.open_at, s.tenant, s.owner, r.responsiveness
        FROM thorn_targets t /* index thorn_targets_open */
        JOIN thorn_subscriptions s ON s.id = t.subscription_id
        LEFT JOIN thorn_responsiveness r ON r.target_id = t.id
        WHERE t.state = {Active} AND t.open_at > :after AND t.open_at <= :until
            AND t.kind IN (:kinds)
        ORDER BY t.open_at
        LIMIT :limit";

    SELECT_ANY_RATE_LIMITED = "
        SELECT id FROM thorn_targets /* index thorn_targets_open */
        WHERE state = {Active} AND open_at > :now AND kind IN (:kinds)
            AND due_at <= :now AND held_until <= :now AND paced_until > :now
        LIMIT 1";
}

const PAGE: usize = 1000;

row_struct! {
    struct NextOpening {
        now: Micros,
        open_at: Option<Micros>,
    }
}

row_struct! {
    struct OpenTarget {
        id: TargetId,
        kind: String,
        open_at: Micros,
        tenant: String,
        owner: Option<String>,
        responsiveness: Responsiveness,
    }
}

/// One page of the active targets of these `kinds` that have opened since `after`.
pub(super) async fn survey(
    conn: &mut StoreConnection<'_>,
    kinds: &[String],
    after: Micros,
) -> Result<Survey> {
    let next_after =
        |after| SELECT_NEXT_OPENING.bind(params! { after: after, kinds: Param::list(kinds) });
    let NextOpening { now, open_at } = conn.load_one(next_after(after)).await?;
    if open_at.is_none_or(|open_at| open_at > now) {
        return Ok(Survey { targets: Vec::new(), until: now, now, next_open_at: open_at });
    }
    conn.read_only(async |conn| {
        let select = |after, until, limit| {
            SELECT_OPEN_TARGETS.bind(
                params! { after: after, until: until, kinds: Param::list(kinds), limit: limit },
            )
        };
        let mut rows: Vec<OpenTarget> = conn.load(select(after, now, PAGE)).await?;
        let mut until = now;
        if let Some(last) = rows.get(PAGE - 1) {
            // The next page starts after a time, so this one must have all that opened at it.
            until = last.open_at;
            rows.retain(|row| row.open_at < until);
            rows.extend(conn.load(select(until - 1, until, usize::MAX)).await?);
        }
        let next: NextOpening = conn.load_one(next_after(now)).await?;
        let targets = rows.into_iter().map(OpenTarget::into_due).collect();
        Ok(Survey { targets, until, now, next_open_at: next.open_at })
    })
    .await
}

impl OpenTarget {
    fn into_due(self) -> DueTarget {
        let Self { id, kind, tenant, owner, responsiveness, .. } = self;
        DueTarget { id, tenant, owner, is_handler: kind.starts_with(HANDLER), responsiveness }
    }
}

/// Whether due deliveries to an active target of these `kinds` wait only for its rate limit.
pub(super) async fn is_rate_limited(
    conn: &mut StoreConnection<'_>,
    kinds: &[String],
) -> Result<bool> {
    let now = conn.now().await?;
    let select = SELECT_ANY_RATE_LIMITED.bind(params! { now: now, kinds: Param::list(kinds) });
    Ok(!conn.load_column::<TargetId>(select).await?.is_empty())
}
