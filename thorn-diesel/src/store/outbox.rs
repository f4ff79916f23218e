//! Reading the outbox, for fan-out or a relay: tenants in turn, and each tenant's events in order.
//!
//! New events are found by their state and not by a cursor over ids, because one with a lower id may
//! commit at any later time.

use std::collections::{HashMap, HashSet};

use diesel::deserialize;
use thorn_core::internal::{Micros, SMALL_PAYLOAD, StoredEvent};

use super::{StoreConnection, events};
use crate::error::Result;
use crate::sql::{FromRow, Row, how_many_fit, params, statements};

statements! {
    SELECT_TIME_OF_FIRST_EVENT = "
        SELECT created_at FROM thorn_events WHERE fanned_out = 0 ORDER BY id LIMIT 1";

    /// It steps from each tenant to the next in the index, and so reads one entry for each.
    SELECT_OUTBOX_TENANTS = "
        WITH RECURSIVE found (tenant, place) AS (
            SELECT (
                SELECT e.tenant FROM thorn_events e /* index thorn_events_tenant */
                WHERE e.fanned_out = 0
                    AND e.tenant > :after_tenant -- optional
                ORDER BY e.tenant LIMIT 1
            ), 1
            UNION ALL
            SELECT (
                SELECT e.tenant FROM thorn_events e /* index thorn_events_tenant */
                WHERE e.fanned_out = 0 AND e.tenant > found.tenant
                ORDER BY e.tenant LIMIT 1
            ), place + 1
            FROM found
            WHERE tenant IS NOT NULL AND place < :limit
        )
        SELECT tenant FROM found WHERE tenant IS NOT NULL ORDER BY place";

    /// It is run for each tenant. A large event comes without its `extra` and its `payload`.
    SELECT_NEW_EVENTS = "
        SELECT * FROM (
            SELECT octet_length(payload) AS size,
                CASE WHEN octet_length(payload) + coalesce(octet_length(extra), 0) <= {SMALL_PAYLOAD}
                    THEN 1 ELSE 0 END AS is_whole,
                id, uuid, name, tenant, sender, source, subject, series, sequence, flags, created_at,
                CASE WHEN octet_length(payload) + coalesce(octet_length(extra), 0) <= {SMALL_PAYLOAD}
                    THEN extra END AS extra,
                CASE WHEN octet_length(payload) + coalesce(octet_length(extra), 0) <= {SMALL_PAYLOAD}
                    THEN payload END AS payload
            FROM thorn_events /* index thorn_events_tenant */
            WHERE fanned_out = 0 AND tenant BETWEEN :tenant AND :tenant
            ORDER BY tenant, id
            LIMIT :count
        ) new_events";
}

/// One batch has at most this many tenants and events, and about this many bytes of payloads.
const MAX_TENANTS: usize = 64;
pub(super) const MAX_EVENTS: usize = 900;
pub(super) const MAX_PAYLOAD_BYTES: i64 = 8 << 20;

pub(super) async fn has_events(conn: &mut StoreConnection<'_>) -> Result<bool> {
    Ok(waiting_since(conn).await?.is_some())
}

/// When the first event in the outbox was sent.
pub(super) async fn waiting_since(conn: &mut StoreConnection<'_>) -> Result<Option<Micros>> {
    Ok(conn.load_column(SELECT_TIME_OF_FIRST_EVENT.without_params()).await?.pop())
}

/// The tenants that share one batch.
pub(super) struct Turn {
    pub tenants: Vec<String>,
    /// Whether no other tenant has events.
    pub has_everyone: bool,
}

impl Turn {
    /// The tenants with events that follow `last`, and then those from the start.
    pub async fn after(conn: &mut StoreConnection<'_>, last: Option<&str>) -> Result<Self> {
        let mut tenants = tenants_after(conn, last).await?;
        if last.is_some() && tenants.len() < MAX_TENANTS {
            let mut from_start = tenants_after(conn, None).await?;
            from_start.retain(|tenant| !tenants.contains(tenant));
            tenants.extend(from_start);
            tenants.truncate(MAX_TENANTS);
        }
        Ok(Self { has_everyone: tenants.len() < MAX_TENANTS, tenants })
    }

    /// The tenant after which the next turn starts, when `served` of them have had an event taken.
    pub fn last_served(&self, served: usize) -> Option<String> {
        if served == 0 || served >= self.tenants.len() {
            return self.tenants.last().filter(|_| !self.has_everyone).cloned();
        }
        self.tenants.get(served - 1).cloned()
    }
}

/// The first [`MAX_TENANTS`] tenants with events that follow `last`.
async fn tenants_after(conn: &mut StoreConnection<'_>, last: Option<&str>) -> Result<Vec<String>> {
    let mut tenants: Vec<String> = Vec::new();
    while tenants.len() < MAX_TENANTS {
        let after = tenants.last().map(String::as_str).or(last);
        let limit = MAX_TENANTS - tenants.len();
        let select = SELECT_OUTBOX_TENANTS.bind(params! { after_tenant: after, limit: limit });
        let mut page: Vec<String> = conn.load_column(select).await?;
        let is_last_page = page.len() < limit;
        // MySQL's statement repeats them.
        page.dedup();
        tenants.extend(page);
        if is_last_page {
            break;
        }
    }
    Ok(tenants)
}

/// An event that is still in the outbox.
pub(super) struct OutboxEvent {
    /// Of the payload, in bytes.
    pub size: i64,
    is_whole: bool,
    pub event: StoredEvent,
}

impl FromRow for OutboxEvent {
    fn from_row(row: &Row<'_>) -> deserialize::Result<Self> {
        Ok(Self {
            size: row.get("size")?,
            is_whole: row.get("is_whole")?,
            event: StoredEvent::from_row(row)?,
        })
    }
}

/// The oldest events of some tenants.
pub(super) struct Batch {
    /// The first of each tenant, then the second of each, and so on. So it can be cut anywhere.
    pub events: Vec<OutboxEvent>,
    /// Whether one of the tenants may have more.
    pub has_more: bool,
    /// The tenants that have filled their share.
    backlogged: HashSet<String>,
}

impl Batch {
    /// Reads an equal share of `limit` events for each of `tenants`.
    pub async fn read(
        conn: &mut StoreConnection<'_>,
        tenants: &[String],
        limit: usize,
    ) -> Result<Self> {
        let share = (limit / tenants.len().max(1)).max(1);
        let selects = tenants.iter().map(|tenant| params! { tenant: tenant, count: share });
        let mut events: Vec<OutboxEvent> = conn.load(SELECT_NEW_EVENTS.for_each(selects)).await?;
        events.sort_by_key(|new| new.event.id);

        let places: HashMap<_, _> = tenants.iter().zip(0..).collect();
        let mut counts = HashMap::new();
        let mut ranked = Vec::new();
        for new in events {
            let place: Option<usize> = places.get(&new.event.tenant).copied();
            let rank = counts.entry(place).and_modify(|count| *count += 1).or_insert(1);
            ranked.push(((*rank, place), new));
        }
        ranked.sort_by_key(|(key, _)| *key);
        let is_full = |tenant: &&String| counts.get(&places.get(tenant).copied()) == Some(&share);
        let backlogged: HashSet<_> = tenants.iter().filter(is_full).cloned().collect();
        Ok(Self {
            events: ranked.into_iter().map(|(_, new)| new).collect(),
            has_more: counts.values().any(|count| *count == share),
            backlogged,
        })
    }

    /// Drops the events of the tenants with a backlog, if others have any, and says whether it did.
    pub fn leave_out_backlogs(&mut self) -> bool {
        let is_prompt = |new: &OutboxEvent| !self.backlogged.contains(&new.event.tenant);
        let is_mixed = !self.backlogged.is_empty() && self.events.iter().any(is_prompt);
        if is_mixed {
            self.events.retain(is_prompt);
        }
        is_mixed
    }

    pub fn truncate(&mut self, count: usize) {
        self.has_more |= count < self.events.len();
        self.events.truncate(count);
    }

    /// Reads what was left out of the large events, after dropping the last if all would not fit.
    pub async fn load_large(&mut self, conn: &mut StoreConnection<'_>) -> Result<()> {
        self.truncate(how_many_fit(self.events.iter().map(|new| new.size), MAX_PAYLOAD_BYTES));
        let large = self.events.iter().filter(|new| !new.is_whole).map(|new| new.event.id);
        let mut whole = events::by_id(conn, &Vec::from_iter(large)).await?;
        self.events.retain_mut(|new| {
            // Another process may have relayed one meanwhile.
            let read = whole.remove(&new.event.id).filter(|read| read.uuid == new.event.uuid);
            new.is_whole || read.map(|read| new.event = read).is_some()
        });
        Ok(())
    }
}
