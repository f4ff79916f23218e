//! Storing the events that come from a broker, and singling out those that cannot be stored.

use diesel::result::Error as DieselError;
use thorn_core::internal::NewEvent;

use super::parts::{Refused, run_in_parts, to_ascii};
use super::{StoreConnection, events};
use crate::error::{Error, Result};

/// Stores `received` in order, and returns the indexes of those whose text the database cannot hold,
/// each with the reason.
pub(super) async fn receive(
    conn: &mut StoreConnection<'_>,
    received: &[NewEvent],
) -> Result<Vec<(usize, String)>> {
    let refused = run_in_parts(conn, received, async |conn, part| {
        let stored = conn.transaction(async |conn| events::append(conn, part).await).await;
        match (stored, part) {
            // Only its text may send an event to the dead letters. Any other failure becomes an error
            // that ends the splitting, so the whole batch comes again and its series stay in order.
            (Err(error), [alone]) if !fits_in_ascii(conn, alone).await => {
                Err(error.into_store_error().into())
            }
            (stored, _) => stored,
        }
    });
    let reason = |Refused { index, error, .. }: Refused<'_, _>| (index, error.to_string());
    Ok(refused.await?.into_iter().map(reason).collect())
}

/// Whether the event has text beyond ASCII, and would be stored without it. Nothing is kept.
async fn fits_in_ascii(conn: &mut StoreConnection<'_>, event: &NewEvent) -> bool {
    let mut plain = event.clone();
    let required = [&mut plain.tenant, &mut plain.source, &mut plain.payload];
    let optional = [&mut plain.sender, &mut plain.subject, &mut plain.series, &mut plain.extra];
    let mut has_changed = false;
    for text in required.into_iter().chain(optional.into_iter().flatten()) {
        has_changed |= !text.is_ascii();
        *text = to_ascii(text);
    }
    let trial = conn.transaction(async |conn| {
        events::append(conn, &[plain]).await?;
        Err::<(), _>(DieselError::RollbackTransaction.into())
    });
    has_changed && matches!(trial.await, Err(Error::Diesel(DieselError::RollbackTransaction)))
}
