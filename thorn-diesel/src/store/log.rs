//! Reading the delivery log.

use thorn_core::internal::{
    CircuitBreaker, EventFlags, EventId, LeaseToken, Micros, Pattern, TargetId, delivery_id,
    event_id_range, from_micros,
};
use thorn_core::{
    Attempt, Delivery, DeliveryQuery, DeliveryState, Error as ThornError, WaitingFor,
};
use uuid::Uuid;

use super::states::QueueState::{self, Cancelled, Delivered, Failed, Ready, Waiting};
use super::states::TargetState::{self, Active, Deleted, Disabled, Paused};
use super::{StoreConnection, attempts, log_search};
use crate::error::Result;
use crate::sql::{Param, params, row_struct, statements};

statements! {
    /// The deliveries of the events whose UUID could be the one that a delivery's id was made from.
    SELECT_DELIVERY_KEYS = "
        SELECT e.uuid AS event_uuid, d.event_id, d.target_id
        FROM thorn_events e
        JOIN thorn_deliveries d ON d.event_id = e.id
        WHERE e.fanned_out = 1 AND e.uuid >= :lowest_uuid AND e.uuid <= :highest_uuid";

    /// The pending deliveries of a deleted target are left out, though maintenance may not have
    /// removed them yet. Without the notes, MariaDB would join a small table by scanning it, and
    /// then have to sort all deliveries.
    SELECT_DELIVERIES = "
        SELECT :clock AS now, d.event_id, d.target_id, d.state, d.due_at, d.lease, d.attempts, d.success,
            e.uuid AS event_uuid, e.name AS event_name, e.subject, e.tenant, e.flags, e.created_at,
            t.state AS target_state, t.strikes, t.held_until, t.paced_until, t.label, t.disabled,
            s.uuid AS subscription_uuid, s.owner, s.spacing,
            a.status AS last_status, a.error AS last_error
        FROM thorn_deliveries d /* index PRIMARY */
        JOIN thorn_events e /* index PRIMARY */ ON e.id = d.event_id
        JOIN thorn_targets t /* index PRIMARY */ ON t.id = d.target_id
        JOIN thorn_subscriptions s /* index PRIMARY */ ON s.id = t.subscription_id
        LEFT JOIN thorn_attempts a /* index PRIMARY */
            ON a.event_id = d.event_id AND a.target_id = d.target_id AND a.number = d.attempts
        WHERE (t.state <> {Deleted} OR d.state IN ({Delivered}, {Failed}, {Cancelled}))
            AND e.tenant = :tenant -- optional
            AND e.name = :event_name -- optional
            AND e.name LIKE :event_like -- optional
            AND e.subject = :subject -- optional
            AND e.created_at >= :since -- optional
            AND e.created_at < :until -- optional
            AND d.state IN (:states) -- optional
            AND d.event_id IN (:event_ids) -- optional
            AND d.target_id IN (:target_ids) -- optional
            AND d.event_id <= :before_event -- optional
            AND (d.event_id < :before_event OR d.target_id < :before_target) -- optional
        ORDER BY d.event_id DESC, d.target_id DESC
        LIMIT :limit";
}

const DEFAULT_LIMIT: usize = 100;

/// The most events whose deliveries one statement reads.
const MAX_EVENTS: usize = 900;

row_struct! {
    /// The primary key of a delivery's row.
    #[derive(Clone, Copy)]
    pub(super) struct DeliveryKey {
        event_uuid: Uuid,
        pub event_id: EventId,
        pub target_id: TargetId,
    }
}

async fn find_key(conn: &mut StoreConnection<'_>, id: Uuid) -> Result<Option<DeliveryKey>> {
    let (lowest, highest) = event_id_range(id);
    let select = SELECT_DELIVERY_KEYS.bind(params! { lowest_uuid: lowest, highest_uuid: highest });
    let keys: Vec<DeliveryKey> = conn.load(select).await?;
    Ok(keys.into_iter().find(|key| delivery_id(key.event_uuid, key.target_id) == id))
}

/// The key of the delivery with this public id, which must exist.
pub(super) async fn key_of(conn: &mut StoreConnection<'_>, id: Uuid) -> Result<DeliveryKey> {
    let key = find_key(conn, id).await?;
    Ok(key.ok_or_else(|| ThornError::NotFound(format!("delivery {id}")))?)
}

/// The deliveries that match, newest first.
pub(super) async fn deliveries(
    conn: &mut StoreConnection<'_>,
    query: &DeliveryQuery,
) -> Result<Vec<Delivery>> {
    let pattern = query.event.as_deref().map(Pattern::new).transpose()?;
    let pattern = pattern.as_ref();
    let before = match query.before {
        Some(id) => Some(key_of(conn, id).await?),
        None => None,
    };
    let mut targets = log_search::targets_of(conn, query).await?;
    let mut listing = Listing { query, pattern, before, found: Vec::new() };
    if let Some(id) = query.id {
        let Some(key) = find_key(conn, id).await? else { return Ok(Vec::new()) };
        let targets = targets.get_or_insert(vec![key.target_id]);
        targets.retain(|target| *target == key.target_id);
        let is_of_event = query.event_id.is_none_or(|event| event == key.event_uuid);
        let events = Vec::from_iter(is_of_event.then_some(key.event_id));
        listing.add(conn, Some(&events), Some(targets)).await?;
        return Ok(listing.found);
    }

    let mut newest = before.map(|key| key.event_id);
    while listing.missing() > 0 {
        let count = listing.rows_to_read().min(MAX_EVENTS);
        let events =
            log_search::next_events(conn, query, pattern, targets.as_deref(), newest, count)
                .await?;
        listing.add(conn, events.as_deref(), targets.as_deref()).await?;
        match events.as_ref().and_then(|events| events.get(count - 1)) {
            Some(oldest) => newest = Some(EventId(oldest.0 - 1)),
            None => break,
        }
    }
    Ok(listing.found)
}

/// The answer to a query, as it grows.
struct Listing<'q> {
    query: &'q DeliveryQuery,
    pattern: Option<&'q Pattern>,
    before: Option<DeliveryKey>,
    found: Vec<Delivery>,
}

impl Listing<'_> {
    fn missing(&self) -> usize {
        self.query.limit.unwrap_or(DEFAULT_LIMIT) - self.found.len()
    }

    /// `LIKE` takes more names than a pattern does, so some of the rows may be dropped.
    fn rows_to_read(&self) -> usize {
        let may_drop = self.pattern.is_some_and(|pattern| pattern.as_name().is_none());
        if may_drop { self.missing().max(DEFAULT_LIMIT) } else { self.missing() }
    }

    /// Adds the deliveries that match, of `events` to `targets`. `None` stands for all.
    async fn add(
        &mut self,
        conn: &mut StoreConnection<'_>,
        events: Option<&[EventId]>,
        targets: Option<&[TargetId]>,
    ) -> Result<()> {
        while self.missing() > 0 {
            let rows = self.read(conn, events, targets).await?;
            let may_have_more = rows.len() == self.rows_to_read();
            self.before = rows.last().map(LogRow::key).or(self.before);
            let pattern = self.pattern;
            let is_wanted = |row: &LogRow| pattern.is_none_or(|it| it.matches(&row.event_name));
            let wanted = rows.into_iter().filter(is_wanted).take(self.missing());
            self.found.extend(wanted.map(LogRow::into_delivery));
            if !may_have_more {
                break;
            }
        }
        Ok(())
    }

    async fn read(
        &self,
        conn: &mut StoreConnection<'_>,
        events: Option<&[EventId]>,
        targets: Option<&[TargetId]>,
    ) -> Result<Vec<LogRow>> {
        let select = SELECT_DELIVERIES.bind(params! {
            tenant: self.query.tenant.as_ref(),
            event_name: self.pattern.and_then(Pattern::as_name),
            event_like: self.pattern.and_then(Pattern::as_like),
            subject: self.query.subject.as_ref(),
            since: self.query.since,
            until: self.query.until,
            states: log_search::states_of(self.query),
            event_ids: Param::optional_list(events),
            target_ids: Param::optional_list(targets),
            before_event: self.before.map(|key| key.event_id),
            before_target: self.before.map(|key| key.target_id),
            limit: self.rows_to_read(),
        });
        // Its optional conditions give it too many forms to keep them all prepared.
        Ok(conn.load(select.uncached()).await?)
    }
}

row_struct! {
    struct LogRow {
        now: Micros,
        event_id: EventId,
        target_id: TargetId,
        state: QueueState,
        due_at: Micros,
        lease: Option<LeaseToken>,
        attempts: u32,
        success: Option<String>,
        event_uuid: Uuid,
        event_name: String,
        subject: Option<String>,
        tenant: String,
        flags: EventFlags,
        created_at: Micros,
        target_state: TargetState,
        strikes: i64,
        held_until: Micros,
        paced_until: Micros,
        label: String,
        disabled: Option<String>,
        subscription_uuid: Uuid,
        owner: Option<String>,
        spacing: Micros,
        /// Of the last attempt, if that failed.
        last_status: Option<u16>,
        last_error: Option<String>,
    }
}

impl LogRow {
    fn key(&self) -> DeliveryKey {
        DeliveryKey {
            event_uuid: self.event_uuid,
            event_id: self.event_id,
            target_id: self.target_id,
        }
    }

    fn is_target_down(&self) -> bool {
        CircuitBreaker { strikes: self.strikes, ..CircuitBreaker::default() }.is_dead()
    }

    /// Why it has had no attempt, if that is the target's doing.
    fn why_untried(&self) -> Option<String> {
        match (self.state, self.target_state) {
            // Only the disabling of its target fails a delivery without a failed attempt.
            (Failed, _) => {
                let reason = self.disabled.as_ref().map(|reason| format!(": {reason}"));
                Some(format!("the target was disabled{}", reason.unwrap_or_default()))
            }
            (Ready | Waiting, Active) if self.is_target_down() => {
                Some(format!("{} is down, so only one delivery is tried now and then", self.label))
            }
            _ => None,
        }
    }

    fn waiting_for(&self) -> Option<WaitingFor> {
        let is_due = self.due_at <= self.now;
        Some(match (self.state, self.target_state) {
            (Delivered | Failed | Cancelled, _) => return None,
            (Ready, _) if self.lease.is_some() && !is_due => WaitingFor::Answer,
            (_, Disabled | Deleted) => WaitingFor::Failure,
            (_, Paused) => WaitingFor::Resume,
            (Waiting, Active) => WaitingFor::EarlierEvent,
            _ if self.is_target_down() && self.held_until > self.now.max(self.due_at) => {
                WaitingFor::Recovery
            }
            _ if self.held_until > self.now.max(self.due_at) => WaitingFor::RequestedPause,
            _ if !is_due => WaitingFor::Retry,
            _ if self.spacing > 0 && self.paced_until > self.now => WaitingFor::RateLimit,
            _ => WaitingFor::Worker,
        })
    }

    fn into_delivery(self) -> Delivery {
        let state = match self.state {
            Ready | Waiting => DeliveryState::Pending,
            Delivered => DeliveryState::Delivered,
            Failed => DeliveryState::Failed,
            Cancelled => DeliveryState::Cancelled,
        };
        let mut delivery = Delivery::new(delivery_id(self.event_uuid, self.target_id), state);
        delivery.waiting_for = self.waiting_for();
        delivery.last_error = self.last_error.clone().or_else(|| self.why_untried());
        if self.state == Ready && self.target_state == Active {
            delivery.next_attempt_at = Some(from_micros(self.due_at.max(self.held_until)));
        }
        if self.state.is_finished() {
            delivery.finished_at = Some(from_micros(self.due_at));
        }
        let success = self.success.and_then(|text| attempts::unpack_success(&text, self.attempts));
        delivery.last_status = success.and_then(|attempt| attempt.status).or(self.last_status);
        delivery.event_id = self.event_uuid;
        delivery.event = self.event_name;
        delivery.test = self.flags.contains(EventFlags::DIRECT);
        delivery.erased = self.flags.contains(EventFlags::ERASED);
        delivery.subject = self.subject;
        delivery.tenant = self.tenant;
        delivery.created_at = from_micros(self.created_at);
        delivery.subscription = self.subscription_uuid;
        delivery.owner = self.owner;
        delivery.target = self.label;
        delivery.attempts = self.attempts;
        delivery
    }
}

/// The attempts of the delivery with this public id, oldest first.
pub(super) async fn attempts(conn: &mut StoreConnection<'_>, id: Uuid) -> Result<Vec<Attempt>> {
    let key = key_of(conn, id).await?;
    let rows = attempts::list(conn, key.event_id, key.target_id).await?;
    Ok(rows.iter().map(Attempt::from).collect())
}
