//! The outbox as a relay sees it. An event that the broker has confirmed is deleted.

use thorn_core::Error as ThornError;
use thorn_core::internal::{EventId, Micros, RegistryKind, StoredEvent};
use uuid::Uuid;

use super::{MetaLock, StoreConnection, registry};
use crate::error::Result;
use crate::sql::{Param, how_many_fit, params, statements};

statements! {
    SELECT_OUTBOX_SIZES = "
        SELECT octet_length(payload) FROM thorn_events
        WHERE fanned_out = 0
        ORDER BY id
        LIMIT {MAX_EVENTS}";

    SELECT_OUTBOX_EVENTS = "
        SELECT id, uuid, name, tenant, sender, source, subject, series, sequence, flags, created_at,
            extra, payload
        FROM thorn_events
        WHERE fanned_out = 0
        ORDER BY id
        LIMIT :limit";

    /// The UUIDs are checked too, because SQLite gives the id of a deleted row to a later one.
    DELETE_RELAYED_EVENTS = "DELETE FROM thorn_events WHERE uuid IN (:uuids) AND id IN (:ids)";
}

/// A relay gets at most this many events at once, or about this many bytes of payloads.
const MAX_EVENTS: usize = 1000;
const MAX_PAYLOAD_BYTES: i64 = 8 << 20;

/// The oldest events of the outbox, or `None` if another relay holds the lease.
pub(super) async fn oldest_events(
    conn: &mut StoreConnection<'_>,
    relay: Uuid,
    lease: Micros,
) -> Result<Option<Vec<StoredEvent>>> {
    check_no_consumer(conn, lease).await?;
    let sizes: Vec<i64> = conn.load_column(SELECT_OUTBOX_SIZES.without_params()).await?;
    if sizes.is_empty() {
        return Ok(Some(Vec::new()));
    }
    if !conn.transaction(async |conn| try_lease(conn, relay.to_string(), lease).await).await? {
        return Ok(None);
    }
    let limit = how_many_fit(sizes, MAX_PAYLOAD_BYTES);
    Ok(Some(conn.load(SELECT_OUTBOX_EVENTS.bind(params! { limit: limit })).await?))
}

async fn check_no_consumer(conn: &mut StoreConnection<'_>, lease: Micros) -> Result<()> {
    let consumers = registry::list(conn, RegistryKind::Consumer, None).await?;
    if consumers.iter().any(|consumer| consumer.age < lease) {
        let reason = "a worker consumes from the broker into this same database, so events would \
                      go round in a circle; give the workers a database of their own, or run them \
                      with no broker and no relay";
        return Err(ThornError::Conflict(reason.to_owned()).into());
    }
    Ok(())
}

/// Takes or renews the lease that lets one relay work at a time, and says whether `relay` has it.
async fn try_lease(conn: &mut StoreConnection<'_>, relay: String, lease: Micros) -> Result<bool> {
    MetaLock::take(conn).await?;
    for holder in registry::list(conn, RegistryKind::Relay, None).await? {
        if holder.name == relay && holder.age < lease / 3 {
            return Ok(true);
        }
        if holder.name != relay && holder.age < lease {
            return Ok(false);
        }
        registry::remove(conn, RegistryKind::Relay, &holder.name).await?;
    }
    registry::put(conn, RegistryKind::Relay, &[(relay, String::new())]).await?;
    Ok(true)
}

pub(super) async fn delete_relayed(
    conn: &mut StoreConnection<'_>,
    events: &[(EventId, Uuid)],
) -> Result<()> {
    let delete = DELETE_RELAYED_EVENTS.bind(params! {
        uuids: Param::list(events.iter().map(|(_, uuid)| *uuid)),
        ids: Param::list(events.iter().map(|(id, _)| *id)),
    });
    conn.transaction(async |conn| Ok(conn.execute(delete.uncached()).await?)).await?;
    Ok(())
}
