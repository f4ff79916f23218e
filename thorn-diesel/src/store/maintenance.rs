//! Clean-up, one small batch at a time, so that it never holds a lock for long.

use thorn_core::Clock;
use thorn_core::internal::{EventId, MaintenanceCursor, Micros, TargetId};

use super::subscriptions::{self, MetaLock};
use super::targets::{self, ACTIVE, DELETED, DISABLED, PAUSED};
use super::{FAILED, READY, WAITING, atomically, read_now};
use crate::connection::Session;
use crate::error::Result;
use crate::sql::{Rows, Sql, row};

const BATCH: usize = 500;
const HOUR: Micros = 3_600_000_000;

pub(super) async fn maintenance(
    session: &mut dyn Session,
    retention: Micros,
    mut cursor: MaintenanceCursor,
    clock: &Clock,
) -> Result<MaintenanceCursor> {
    let now = read_now(session, clock).await?;
    let cutoff = now - retention;
    if !cursor.more && now >= cursor.restart_at {
        cursor = MaintenanceCursor {
            event: EventId(0),
            restart_at: now + (retention / 10).min(HOUR),
            more: false,
        };
    }
    cursor.more = delete_expired(session, now, clock).await?
        | clear_backlog(session, now).await?
        | purge_events(session, cutoff, &mut cursor.event.0).await?
        | purge_counters(session, cutoff, clock).await?
        | purge_tombstones(session, cutoff).await?;
    Ok(cursor)
}

/// Deletes the expired subscriptions that have nothing left to deliver.
async fn delete_expired(session: &mut dyn Session, now: Micros, clock: &Clock) -> Result<bool> {
    let expired = || {
        let condition = format!(
            "deleted = 0 AND expires_at <= ? \
             AND NOT EXISTS (SELECT 1 FROM thorn_events e WHERE e.fanned_out = 0 AND e.created_at \
             < thorn_subscriptions.expires_at) \
             AND NOT EXISTS (SELECT 1 FROM thorn_targets t \
                 WHERE t.subscription_id = thorn_subscriptions.id AND t.state IN ({ACTIVE}, \
                 {PAUSED}) AND t.due_at IS NOT NULL)"
        );
        Sql::new(condition).bind(now).limit(50)
    };
    if subscriptions::load(session, expired()).await?.is_empty() {
        return Ok(false);
    }
    atomically(session, async |session| {
        let mut meta = MetaLock::lock(session, clock).await?;
        let rows = subscriptions::load(session, expired()).await?;
        let mut locked = targets::lock(
            session,
            rows.iter().flat_map(|row| &row.targets).map(|target| target.id),
        )
        .await?;
        for mut row in rows {
            let own =
                row.targets.iter().filter_map(|target| locked.remove_entry(&target.id)).collect();
            row.delete();
            subscriptions::save(session, &mut meta, &mut row, own).await?;
        }
        Ok(true)
    })
    .await
}

/// Removes the backlog of a deleted target, and fails that of a disabled one so that it can be
/// replayed.
async fn clear_backlog(session: &mut dyn Session, now: Micros) -> Result<bool> {
    let select = format!(
        "SELECT id FROM thorn_targets WHERE state IN ({DISABLED}, {DELETED}) AND open_at IS NOT NULL"
    );
    let mut more = false;
    for id in Sql::new(select).limit(10).ints(session).await? {
        more |= atomically(session, async |session| clear_target(session, TargetId(id), now).await)
            .await?;
    }
    Ok(more)
}

async fn clear_target(session: &mut dyn Session, id: TargetId, now: Micros) -> Result<bool> {
    let mut targets = targets::lock(session, [id]).await?;
    let Some(state) =
        targets.get(&id).filter(|target| !target.takes_deliveries()).map(|target| target.state)
    else {
        return Ok(false);
    };
    // Those that wait go first, so that none is ever left with nothing before it.
    let select = |state| {
        Sql::new("SELECT event_id FROM thorn_deliveries WHERE target_id = ? AND state = ?")
            .bind(id)
            .bind(state)
    };
    let mut events = select(WAITING).limit(BATCH).ints(session).await?;
    if events.is_empty() {
        events = select(READY)
            .and("(lease IS NULL OR due_at <= ?)", Some(now))
            .limit(BATCH)
            .ints(session)
            .await?;
    }
    if state == DISABLED {
        let rows =
            events.iter().map(|event| row![*event, id, FAILED, now, None::<i64>, None::<i64>]);
        Rows::new(&["event_id", "target_id", "state", "due_at", "place", "lease"], rows)
            .update("thorn_deliveries", 2, session)
            .await?;
    } else if !events.is_empty() {
        for table in ["thorn_deliveries", "thorn_attempts"] {
            let delete =
                Sql::new(format!("DELETE FROM {table} WHERE target_id + 0 = ? AND event_id"))
                    .bind(id);
            delete.append(session.dialect().among(&events)).execute(session).await?;
        }
    }
    targets::advance(session, &mut targets).await?;
    targets::store(session, &mut targets, now).await?;
    Ok(!events.is_empty())
}

/// Purges what is finished among the next old events after `cursor`. Pending work stays, however old.
async fn purge_events(session: &mut dyn Session, cutoff: Micros, cursor: &mut i64) -> Result<bool> {
    let select =
        Sql::new("SELECT id, created_at FROM thorn_events WHERE id > ? ORDER BY id").bind(*cursor);
    let next = select.limit(BATCH).load(session, |row| (row.int(), row.int())).await?;
    let old = next.iter().take_while(|(_, created_at)| *created_at < cutoff).count();
    let Some(&(last, _)) = next[..old].last() else {
        return Ok(false);
    };
    let first = std::mem::replace(cursor, last);
    let delete = |table: &str, key: &str, condition: &str| {
        Sql::new(format!("DELETE FROM {table} WHERE {key} > ? AND {key} <= ? AND {condition}"))
            .bind(first)
            .bind(last)
    };
    let has_delivery = "EXISTS (SELECT 1 FROM thorn_deliveries d WHERE d.event_id";
    let statements = [
        delete("thorn_deliveries", "event_id", &format!("state > {WAITING} AND due_at < ?"))
            .bind(cutoff),
        delete(
            "thorn_attempts",
            "event_id",
            &format!(
                "NOT {has_delivery} = thorn_attempts.event_id AND d.target_id = \
                 thorn_attempts.target_id)"
            ),
        ),
        delete(
            "thorn_events",
            "id",
            &format!("fanned_out = 1 AND NOT {has_delivery} = thorn_events.id)"),
        ),
    ];
    atomically(session, async |session| {
        for statement in statements {
            statement.execute(session).await?;
        }
        Ok(old == BATCH)
    })
    .await
}

async fn purge_counters(session: &mut dyn Session, cutoff: Micros, clock: &Clock) -> Result<bool> {
    let select = Sql::new("SELECT used_at FROM thorn_series WHERE used_at < ? ORDER BY used_at")
        .bind(cutoff);
    let Some(newest) = select.limit(BATCH).ints(session).await?.pop() else {
        return Ok(false);
    };
    atomically(session, async |session| {
        MetaLock::lock(session, clock).await?;
        Sql::new("DELETE FROM thorn_series WHERE used_at <= ?")
            .bind(newest)
            .execute(session)
            .await?;
        Ok(true)
    })
    .await
}

/// Deletes what was kept of deleted targets and subscriptions, once the log has nothing of them.
async fn purge_tombstones(session: &mut dyn Session, cutoff: Micros) -> Result<bool> {
    let targets = Sql::new(format!(
        "SELECT t.id FROM thorn_targets t JOIN thorn_subscriptions s ON s.id = t.subscription_id \
         WHERE t.state = {DELETED} AND s.updated_at < ? AND NOT EXISTS (SELECT 1 FROM \
         thorn_deliveries d WHERE d.target_id = t.id)"
    ));
    let subscriptions = Sql::new(
        "SELECT s.id FROM thorn_subscriptions s \
         WHERE s.deleted = 1 AND s.updated_at < ? AND NOT EXISTS (SELECT 1 FROM thorn_targets t \
         WHERE t.subscription_id = s.id)",
    );
    let mut more = false;
    for (table, select) in [("thorn_targets", targets), ("thorn_subscriptions", subscriptions)] {
        let ids = select.bind(cutoff).limit(BATCH).ints(session).await?;
        if !ids.is_empty() {
            Sql::new(format!("DELETE FROM {table} WHERE id"))
                .append(session.dialect().among(&ids))
                .execute(session)
                .await?;
            more = true;
        }
    }
    Ok(more)
}
