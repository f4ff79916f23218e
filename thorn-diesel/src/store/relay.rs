//! The outbox as a relay sees it. An event that the broker has confirmed is deleted.

use thorn_core::Error as ThornError;
use thorn_core::internal::{EventId, Micros, RegistryKind, RelayBatch};
use uuid::Uuid;

use super::outbox::{self, Batch, MAX_EVENTS, Turn};
use super::{MetaLock, StoreConnection, registry};
use crate::error::Result;
use crate::sql::{Param, params, statements};

statements! {
    /// The UUIDs are checked too, because SQLite gives the id of a deleted row to a later one.
    DELETE_RELAYED_EVENTS = "DELETE FROM thorn_events WHERE uuid IN (:uuids) AND id IN (:ids)";
}

/// The oldest events of the tenants that follow `last_tenant`, or `None` if another relay holds the
/// lease.
pub(super) async fn next_batch(
    conn: &mut StoreConnection<'_>,
    relay: Uuid,
    lease: Micros,
    last_tenant: Option<&str>,
) -> Result<Option<RelayBatch>> {
    check_no_consumer(conn, lease).await?;
    if !outbox::has_events(conn).await? {
        return Ok(Some(RelayBatch::default()));
    }
    if !conn.transaction(async |conn| try_lease(conn, relay.to_string(), lease).await).await? {
        return Ok(None);
    }
    conn.read_only(async |conn| {
        let turn = Turn::after(conn, last_tenant).await?;
        let mut batch = Batch::read(conn, &turn.tenants, MAX_EVENTS).await?;
        batch.load_large(conn).await?;
        Ok(Some(RelayBatch {
            last_tenant: turn.last_served(batch.events.len()),
            events: batch.events.into_iter().map(|new| new.event).collect(),
        }))
    })
    .await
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
