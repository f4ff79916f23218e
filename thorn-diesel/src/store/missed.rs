//! Finding the retained events that a target takes, and never got a delivery of.

use std::sync::Arc;

use thorn_core::Error as ThornError;
use thorn_core::internal::{
    CURRENT_REVISION, EventFlags, EventId, Micros, ReplayRequest, Router, StoredEvent,
    SubscriptionRow, TargetId,
};

use super::batches::Batches;
use super::outbox::{MAX_EVENTS, MAX_PAYLOAD_BYTES, OutboxEvent};
use super::pins::{self, Source};
use super::tenant_events::{Stage, Window};
use super::{StoreConnection, events, fan_out};
use crate::error::Result;
use crate::sql::{Param, how_many_fit, params, statements};

statements! {
    /// The router decides. The condition on the sender only spares it most of what is another's.
    SELECT_UNDELIVERED_EVENTS = "
        SELECT octet_length(payload) AS size, 0 AS is_whole,
            id, uuid, name, tenant, sender, source, subject, series, sequence, flags, created_at,
            NULL AS extra, NULL AS payload
        FROM thorn_events e /* index PRIMARY */
        WHERE id IN (:ids) AND created_at >= :since AND flags & {TEST} = 0
            AND created_at < :until -- optional
            AND (sender = :owner OR flags & {PUBLIC} <> 0) -- optional
            AND (
                SELECT 1 FROM thorn_deliveries d WHERE d.event_id = e.id AND d.target_id = :target_id
            ) IS NULL
        ORDER BY id";
}

const PUBLIC: i64 = EventFlags::PUBLIC.bits();
const TEST: i64 = EventFlags::DIRECT.bits();

/// Fans out the tenant's events that have committed so far.
///
/// One that committed while the subscription was disabled will get no delivery, and until its fan-out
/// no search would find it either.
pub(super) async fn empty_outbox(batches: &Batches, tenant: &str) -> Result<(), ThornError> {
    let newest =
        EventId(batches.read(async |conn| pins::last_id(conn, Source::Events).await).await?);
    let mut router = Some(Router::default());
    while let Some(mut known) = router {
        let tenant = tenant.to_owned();
        let unfinished = batches.write(async move |conn| {
            let waiting = Window::read(conn, &tenant, Stage::Outbox, EventId::default()).await?;
            if waiting.ids.first().is_none_or(|first| *first > newest) {
                return Ok(None);
            }
            fan_out::of_tenants(conn, &mut known, &[tenant], MAX_EVENTS).await?;
            Ok(Some(known))
        });
        router = unfinished.await?;
    }
    Ok(())
}

/// A search among the events of one subscription's tenant.
pub(super) struct MissedSearch {
    router: Router,
    tenant: String,
    owner: Option<String>,
    since: Micros,
    until: Option<Micros>,
}

/// An event that a target has missed.
#[derive(Clone, Copy)]
pub(super) struct Missed {
    pub event: EventId,
    pub is_ordered: bool,
}

impl MissedSearch {
    pub fn new(subscription: &SubscriptionRow, request: &ReplayRequest, now: Micros) -> Arc<Self> {
        let replay = request.replay;
        let subscribed_at = Some(subscription.created_at).filter(|_| !replay.before_subscription);
        let bounds = [replay.since, subscribed_at].into_iter().flatten();
        Arc::new(Self {
            router: Router::for_replay(subscription.clone()),
            tenant: subscription.tenant.clone(),
            owner: subscription.owner.clone(),
            since: bounds.fold(now - request.retention, Micros::max),
            until: replay.until,
        })
    }

    /// What `target` has missed, oldest first.
    pub async fn run(
        self: &Arc<Self>,
        batches: &Batches,
        target: TargetId,
    ) -> Result<Vec<Missed>, ThornError> {
        let mut missed = Vec::new();
        let mut next_after = Some(EventId::default());
        while let Some(after) = next_after {
            let search = self.clone();
            let window =
                batches.read(async move |conn| search.undelivered(conn, target, after).await);
            let undelivered;
            (undelivered, next_after) = window.await?;
            if self.router.needs_payloads(std::slice::from_ref(&self.tenant)) {
                missed.extend(self.route_with_payloads(batches, target, &undelivered).await?);
            } else {
                missed.extend(undelivered.iter().filter_map(|one| self.route(&one.event, target)));
            }
        }
        Ok(missed)
    }

    /// The candidates in the window that follows `after`, without their payloads, and what the next
    /// window follows.
    async fn undelivered(
        &self,
        conn: &mut StoreConnection<'_>,
        target: TargetId,
        after: EventId,
    ) -> Result<(Vec<OutboxEvent>, Option<EventId>)> {
        let window = Window::read(conn, &self.tenant, Stage::FannedOut, after).await?;
        let select = SELECT_UNDELIVERED_EVENTS.bind(params! {
            ids: Param::list(window.ids),
            since: self.since,
            until: self.until,
            owner: self.owner.as_ref(),
            target_id: target,
        });
        Ok((conn.load(select.uncached()).await?, window.next_after))
    }

    async fn route_with_payloads(
        &self,
        batches: &Batches,
        target: TargetId,
        mut candidates: &[OutboxEvent],
    ) -> Result<Vec<Missed>, ThornError> {
        let mut missed = Vec::new();
        while !candidates.is_empty() {
            let count = how_many_fit(candidates.iter().map(|one| one.size), MAX_PAYLOAD_BYTES);
            let part;
            (part, candidates) = candidates.split_at(count);
            let ids = Vec::from_iter(part.iter().map(|one| one.event.id));
            let whole = batches.read(async move |conn| events::by_id(conn, &ids).await).await?;
            let loaded = part.iter().filter_map(|one| whole.get(&one.event.id));
            missed.extend(loaded.filter_map(|event| self.route(event, target)));
        }
        Ok(missed)
    }

    fn route(&self, event: &StoredEvent, target: TargetId) -> Option<Missed> {
        let matches = self.router.route(event, CURRENT_REVISION);
        let own = matches.iter().find(|matched| matched.target == target)?;
        Some(Missed { event: event.id, is_ordered: own.ordered })
    }
}
