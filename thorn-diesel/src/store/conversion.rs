//! Replacing saved changes by their events. A change is deleted in the transaction that stores its
//! events, so it gives them exactly once, however many workers have converted it.

use thorn_core::internal::NewEvent;

use super::changes::{self, SavedChange};
use super::parts::{Refused, run_in_parts, to_ascii};
use super::{StoreConnection, events};
use crate::error::Result;

/// What became of a saved change in one worker.
pub(crate) struct Conversion {
    pub change: SavedChange,
    /// The error is why it gives none.
    pub events: Result<Vec<NewEvent>, String>,
}

/// Stores the events of `conversions` in order, and parks the changes that failed.
pub(super) async fn store(
    conn: &mut StoreConnection<'_>,
    conversions: &[Conversion],
) -> Result<()> {
    let refused = run_in_parts(conn, conversions, async |conn, part| {
        conn.transaction(async |conn| store_together(conn, part).await).await
    });
    for Refused { item, error, .. } in refused.await? {
        let reason = to_ascii(item.events.as_ref().err().unwrap_or(&error.to_string()));
        let failed = [Conversion { change: item.change.clone(), events: Err(reason) }];
        conn.transaction(async |conn| store_together(conn, &failed).await).await?;
    }
    Ok(())
}

/// Passes over the changes that another worker has dealt with. Each worker starts from the oldest,
/// so the events of one row stay in order.
async fn store_together(conn: &mut StoreConnection<'_>, conversions: &[Conversion]) -> Result<()> {
    let current = changes::lock(conn, conversions.iter().map(|one| one.change.id)).await?;
    let mut converted = Vec::new();
    let mut dated = Vec::new();
    for Conversion { change, events } in conversions {
        // The whole row is compared, because SQLite gives the id of a deleted row to a later one.
        if current.get(&change.id) != Some(change) {
            continue;
        }
        match events {
            Ok(events) => {
                converted.push(change.id);
                dated.extend(events.iter().map(|event| (event, change.created_at)));
            }
            Err(error) => changes::park(conn, change, error).await?,
        }
    }
    events::append_dated(conn, &dated).await?;
    changes::delete(conn, converted).await
}
