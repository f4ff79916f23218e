//! The outbox as a relay sees it. An event that the broker has taken is deleted.

use thorn_core::internal::{EventId, Micros, RegistryKind, StoredEvent};
use thorn_core::{Clock, Error as ThornError};
use uuid::Uuid;

use super::{MetaLock, atomically, events, how_many_fit, registry};
use crate::connection::Session;
use crate::error::Result;
use crate::sql::Sql;

const BATCH: usize = 1000;
const BATCH_BYTES: i64 = 8 << 20;

pub(super) async fn outbox(
    session: &mut dyn Session,
    relay: Uuid,
    lease: Micros,
    clock: &Clock,
) -> Result<Option<Vec<StoredEvent>>> {
    if registry::list(session, RegistryKind::Consumer, None, clock)
        .await?
        .iter()
        .any(|worker| worker.age < lease)
    {
        let reason = "a worker consumes from the broker into this same database, so \
                      events would go round in a circle; \
                      give the workers a database of their own, or run them with no broker and no \
                      relay";
        return Err(ThornError::Conflict(reason.to_owned()).into());
    }
    let waiting = |columns: &str| {
        Sql::new(format!("SELECT {columns} FROM thorn_events WHERE fanned_out = 0 ORDER BY id"))
    };
    let sizes =
        waiting(&session.dialect().byte_length("payload")).limit(BATCH).ints(session).await?;
    if sizes.is_empty() {
        return Ok(Some(Vec::new()));
    }
    if !atomically(session, async |session| {
        take_turn(session, relay.to_string(), lease, clock).await
    })
    .await?
    {
        return Ok(None);
    }
    let select = waiting(&format!("{}, extra, payload", events::HEAD))
        .limit(how_many_fit(sizes.into_iter(), BATCH_BYTES));
    Ok(Some(select.load(session, events::read).await?))
}

async fn take_turn(
    session: &mut dyn Session,
    relay: String,
    lease: Micros,
    clock: &Clock,
) -> Result<bool> {
    MetaLock::lock(session, clock).await?;
    for holder in registry::list(session, RegistryKind::Relay, None, clock).await? {
        match (holder.name == relay, holder.age) {
            (true, age) if age < lease / 3 => return Ok(true),
            (false, age) if age < lease => return Ok(false),
            _ => registry::remove(session, RegistryKind::Relay, &holder.name).await?,
        };
    }
    registry::put(session, RegistryKind::Relay, &[(relay, String::new())], clock)
        .await
        .map(|()| true)
}

/// The ids are checked too, because SQLite gives the number of a deleted row to a later one.
pub(super) async fn forget(session: &mut dyn Session, events: &[(EventId, Uuid)]) -> Result<()> {
    let (numbers, ids): (Vec<_>, Vec<_>) = events.iter().map(|(id, uuid)| (id.0, *uuid)).unzip();
    let delete = Sql::new(format!(
        "DELETE FROM thorn_events WHERE uuid IN ({}) AND id",
        vec!["?"; ids.len()].join(", ")
    ));
    let delete = ids
        .into_iter()
        .fold(delete.uncached(), Sql::bind)
        .append(session.dialect().among(&numbers));
    atomically(session, async |session| Ok(delete.execute(session).await.map(drop)?)).await
}
