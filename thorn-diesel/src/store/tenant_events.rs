//! Walking through a tenant's events, a window at a time. No index has their times or senders, so
//! the window is what bounds each statement that looks for those.

use thorn_core::internal::EventId;

use super::StoreConnection;
use crate::error::Result;
use crate::sql::{params, statements};

statements! {
    SELECT_WINDOW_OF_EVENTS = "
        SELECT e.id FROM thorn_events e /* index thorn_events_tenant */
        WHERE e.fanned_out = :fanned_out AND e.tenant BETWEEN :tenant AND :tenant AND e.id > :after
        ORDER BY e.tenant, e.id
        LIMIT {WINDOW}";
}

const WINDOW: usize = 2000;

/// Where an event is.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Stage {
    Outbox,
    FannedOut,
}

pub(super) struct Window {
    /// In rising order.
    pub ids: Vec<EventId>,
    /// What the next window follows, unless this is the last.
    pub next_after: Option<EventId>,
}

impl Window {
    /// The tenant's next events at this `stage`.
    pub async fn read(
        conn: &mut StoreConnection<'_>,
        tenant: &str,
        stage: Stage,
        after: EventId,
    ) -> Result<Self> {
        let select = SELECT_WINDOW_OF_EVENTS
            .bind(params! { fanned_out: stage == Stage::FannedOut, tenant: tenant, after: after });
        let ids: Vec<EventId> = conn.load_column(select.uncached()).await?;
        Ok(Self { next_after: ids.get(WINDOW - 1).copied(), ids })
    }
}
