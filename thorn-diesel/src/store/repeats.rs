//! Leaving out repeated events before they are inserted, on MySQL and MariaDB.
//!
//! There an insert that meets a stored UUID locks that event and the gaps beside it, until the
//! writer's transaction ends. Workers and other writers would wait for it. So writers meet in
//! `thorn_idempotency_keys`, whose primary key locks the one row alone.

use std::collections::{BTreeSet, HashSet};

use diesel::QueryResult;
use thorn_core::internal::{EventFlags, LeaseToken, Micros, NewEvent};
use uuid::Uuid;

use super::{StoreConnection, explain_missing_tables};
use crate::error::Result;
use crate::sql::{Param, params, statements};

statements! {
    SELECT_STORED_UUIDS = "SELECT uuid FROM thorn_events WHERE uuid IN (:uuids)";

    /// It waits for a writer of the same key that has not committed yet.
    INSERT_KEYS = "
        INSERT IGNORE INTO thorn_idempotency_keys (uuid, token, created_at)
        VALUES (:uuid, :token, :clock), ...";

    SELECT_OWN_KEYS = "
        SELECT uuid FROM thorn_idempotency_keys WHERE uuid IN (:uuids) AND token = :token";

    SELECT_OLD_KEYS = "
        SELECT uuid FROM thorn_idempotency_keys
        WHERE created_at < :cutoff
        ORDER BY created_at
        LIMIT {BATCH}";

    /// An open transaction that has repeated a key holds a lock on it. The comments are read by
    /// MariaDB from 10.6 and MySQL from 8.0; an older server waits for that transaction.
    LOCK_FREE_KEYS = "
        SELECT uuid FROM thorn_idempotency_keys FORCE INDEX (PRIMARY)
        WHERE uuid IN (:uuids)
        FOR UPDATE /*M!100600 SKIP LOCKED */ /*!80001 SKIP LOCKED */";

    PURGE_KEYS = "
        DELETE thorn_idempotency_keys FROM thorn_idempotency_keys FORCE INDEX (PRIMARY)
        WHERE uuid IN (:uuids)";
}

const BATCH: usize = 500;

/// A key is needed only by the transactions that began before its event committed. All later ones
/// see the event itself.
const KEY_LIFETIME: Micros = 86_400_000_000;

/// `events` without those that have been stored before, or that come twice.
pub(super) async fn without_repeats<'e>(
    conn: &mut StoreConnection<'_>,
    events: &'e [NewEvent],
) -> Result<Vec<&'e NewEvent>> {
    let may_repeat = |event: &NewEvent| event.flags.contains(EventFlags::IDEMPOTENT);
    // In order, so that two writers of the same keys do not deadlock over them.
    let uuids: BTreeSet<_> =
        events.iter().filter(|event| may_repeat(event)).map(|event| event.uuid).collect();
    let mut first_seen = HashSet::new();
    for some in Vec::from_iter(uuids).chunks(BATCH) {
        first_seen.extend(take_keys(conn, some).await.map_err(explain_missing_tables)?);
    }
    Ok(events.iter().filter(|event| !may_repeat(event) || first_seen.remove(&event.uuid)).collect())
}

/// Those of `uuids` that this writer is the first to store.
async fn take_keys(conn: &mut StoreConnection<'_>, uuids: &[Uuid]) -> QueryResult<Vec<Uuid>> {
    let all = Param::list(uuids.iter().copied());
    let stored: Vec<Uuid> =
        conn.load_column(SELECT_STORED_UUIDS.bind(params! { uuids: all }).uncached()).await?;
    let unseen = || uuids.iter().copied().filter(|uuid| !stored.contains(uuid));
    let token = LeaseToken::random();
    conn.execute(INSERT_KEYS.bind_rows(unseen().map(|uuid| params! { uuid: uuid, token: token })))
        .await?;
    let select = SELECT_OWN_KEYS.bind(params! { uuids: Param::list(unseen()), token: token });
    conn.load_column(select.uncached()).await
}

/// Purges a batch of the keys that are no longer needed, or are older than `retention`.
pub(super) async fn purge(conn: &mut StoreConnection<'_>, retention: Micros) -> Result<bool> {
    if !conn.dialect.repeats_take_locks() {
        return Ok(false);
    }
    let cutoff = conn.now().await? - retention.min(KEY_LIFETIME);
    let old: Vec<Uuid> = conn.load_column(SELECT_OLD_KEYS.bind(params! { cutoff: cutoff })).await?;
    if old.is_empty() {
        return Ok(false);
    }
    let is_full = old.len() == BATCH;
    conn.transaction(async |conn| {
        let lock = LOCK_FREE_KEYS.bind(params! { uuids: Param::list(old) });
        let free: Vec<Uuid> = conn.load_column(lock.uncached()).await?;
        let purge = PURGE_KEYS.bind(params! { uuids: Param::list(free) });
        Ok(conn.execute(purge.uncached()).await? > 0 && is_full)
    })
    .await
}
