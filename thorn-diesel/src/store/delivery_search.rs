//! Finding those of a target's deliveries that are to be replayed or cancelled.
//!
//! The search takes no lock, so whoever then changes a delivery checks its state again.

use thorn_core::Error as ThornError;
use thorn_core::internal::{EventId, LeaseToken, Micros, TargetId};

use super::batches::Batches;
use super::states::QueueState;
use crate::sql::{Param, params, row_struct, statements};

statements! {
    /// `+ 0` makes the planner go by the state, and not read the target's whole log.
    SELECT_DELIVERIES_IN_STATE = "
        SELECT d.event_id, d.lease FROM thorn_deliveries d /* index thorn_deliveries_queue */
        WHERE d.target_id = :target_id AND d.state IN (:states) AND d.event_id + 0 > :after
            AND d.due_at >= :since -- optional
            AND (SELECT e.created_at FROM thorn_events e WHERE e.id = d.event_id) < :until -- optional
            AND (SELECT e.name FROM thorn_events e WHERE e.id = d.event_id) = :event_name -- optional
        ORDER BY d.event_id + 0
        LIMIT {PAGE}";
}

/// Each page sorts all that match, so the pages are large.
const PAGE: usize = 100_000;

row_struct! {
    pub(super) struct FoundDelivery {
        pub event_id: EventId,
        pub lease: Option<LeaseToken>,
    }
}

#[derive(Clone, Default)]
pub(super) struct DeliverySearch {
    pub target: TargetId,
    pub states: &'static [QueueState],
    /// The earliest `due_at`.
    pub since: Option<Micros>,
    /// Their events were sent before this time.
    pub until: Option<Micros>,
    pub event_name: Option<String>,
}

impl DeliverySearch {
    /// The deliveries that match, in the order of their events.
    pub async fn run(self, batches: &Batches) -> Result<Vec<FoundDelivery>, ThornError> {
        let mut found: Vec<FoundDelivery> = Vec::new();
        loop {
            let after = found.last().map(|last| last.event_id).unwrap_or_default();
            let search = self.clone();
            let page = batches.read(async move |conn| {
                let select = SELECT_DELIVERIES_IN_STATE.bind(params! {
                    target_id: search.target,
                    states: Param::list(search.states.iter().copied()),
                    after: after,
                    since: search.since,
                    until: search.until,
                    event_name: search.event_name,
                });
                Ok(conn.load::<FoundDelivery>(select.uncached()).await?)
            });
            let page = page.await?;
            let is_last = page.len() < PAGE;
            found.extend(page);
            if is_last {
                return Ok(found);
            }
        }
    }
}
