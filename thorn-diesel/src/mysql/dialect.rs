//! Thorn's own tables on MySQL and MariaDB.

use std::borrow::Cow;
use std::time::Duration;

use thorn_core::Error as ThornError;

use super::{old_snapshot, online_indexes};
use crate::connection::{ResultFuture, Session, load_value};
use crate::error::Result;
use crate::sql::{Dialect, NamedStatement, Rows, Sql, Value, statements, with_index_hints};
use crate::store::{Access, FormatStep, Migrations, OldSnapshot, Repeats, StoreDialect};

statements! {
    INSERT_EVENTS_ONCE = "
        INSERT INTO thorn_events
            (flags, uuid, name, tenant, sender, source, subject, series, extra, payload, created_at)
        VALUES (:flags, :uuid, :name, :tenant, :sender, :source, :subject, :series, :extra,
            :payload, :clock), ...
        ON DUPLICATE KEY UPDATE flags = flags";

    INSERT_KEYS = "
        INSERT IGNORE INTO thorn_idempotency_keys (uuid, token, created_at)
        VALUES (:uuid, :token, :clock), ...";

    /// The comments are read by MariaDB from 10.6 and MySQL from 8.0. An older server waits for the
    /// transaction that holds a key.
    LOCK_FREE_KEYS = "
        SELECT uuid FROM thorn_idempotency_keys FORCE INDEX (PRIMARY)
        WHERE uuid IN (:uuids)
        FOR UPDATE /*M!100600 SKIP LOCKED */ /*!80001 SKIP LOCKED */";

    PURGE_KEYS = "
        DELETE thorn_idempotency_keys FROM thorn_idempotency_keys FORCE INDEX (PRIMARY)
        WHERE uuid IN (:uuids)";

    UPSERT_REGISTRY_ENTRIES = "
        INSERT INTO thorn_registry (kind, name, detail, seen_at)
        VALUES (:kind, :name, :detail, :clock), ...
        ON DUPLICATE KEY UPDATE detail = VALUES(detail), seen_at = VALUES(seen_at)";

    /// It gives a tenant once for each of its events. MariaDB reads all entries for a subquery that
    /// depends on the last tenant, and for a `GROUP BY` whenever its statistics mislead it.
    SELECT_OUTBOX_TENANTS = "
        SELECT tenant FROM thorn_events FORCE INDEX (thorn_events_tenant)
        WHERE fanned_out = 0
            AND tenant > :after_tenant -- optional
        ORDER BY tenant
        LIMIT :limit";

    /// A `DELETE` that scans a small table waits for every row that a writer has not committed yet.
    /// Only in this form can it be told to go by the key.
    PURGE_EVENTS = "
        DELETE thorn_events FROM thorn_events FORCE INDEX (PRIMARY)
        WHERE id IN (:ids) AND fanned_out = 1 AND NOT EXISTS (
            SELECT 1 FROM thorn_deliveries d WHERE d.event_id = thorn_events.id
        )";

    DELETE_RELAYED_EVENTS = "
        DELETE thorn_events FROM thorn_events FORCE INDEX (PRIMARY)
        WHERE uuid IN (:uuids) AND id IN (:ids)";

    DELETE_CHANGES = "
        DELETE thorn_changes FROM thorn_changes FORCE INDEX (PRIMARY) WHERE id IN (:ids)";

    COUNT_META_TABLES = "
        SELECT count(*) FROM information_schema.tables
        WHERE table_schema = database() AND table_name = 'thorn_meta'";
}

pub(super) struct MysqlDialect;

impl Dialect for MysqlDialect {
    fn replacements(&self) -> &'static [&'static NamedStatement] {
        STATEMENTS
    }

    fn respell<'t>(&self, text: &'t str) -> Cow<'t, str> {
        let hinted =
            || with_index_hints(text, |name| format!("FORCE INDEX ({name})"), "STRAIGHT_JOIN");
        update_as_join(text).map_or_else(hinted, Cow::Owned)
    }

    fn now(&self) -> Sql<'static> {
        Sql::new("timestampdiff(MICROSECOND, '1970-01-01', utc_timestamp(6))")
    }

    fn max_batch_rows(&self) -> usize {
        250
    }

    fn inserts_from_table_of_rows(&self) -> bool {
        false
    }

    fn rows_as_table<'a>(&self, rows: Rows<'a>) -> Sql<'a> {
        // mysql_async sends bytes as text, which a derived table would then check as UTF-8.
        let placeholder = |value: &Value<'_>| match value {
            Value::Bytes(_) => "CAST(? AS BINARY)",
            _ => "?",
        };
        let row: Vec<_> = rows.values.iter().take(rows.columns.len()).map(placeholder).collect();
        let first: Vec<_> = row
            .iter()
            .zip(rows.columns.iter())
            .map(|(value, name)| format!("{value} AS {name}"))
            .collect();
        let others = format!(" UNION ALL SELECT {}", row.join(", ")).repeat(rows.len() - 1);
        // A prepared statement could keep the types and lengths of its first values.
        rows.into_sql(format!("(SELECT {}{others}) v", first.join(", "))).uncached()
    }
}

/// Turns `UPDATE t SET .. FROM rows WHERE ..`, with each clause at the start of a line, into a join.
/// `None` for any other statement.
///
/// The rows lead the join, so that only those of the table that they name are read and locked.
fn update_as_join(text: &str) -> Option<String> {
    let (table, rest) = text.strip_prefix("UPDATE ")?.split_once("\nSET ")?;
    let (assignments, rest) = rest.split_once("\nFROM ")?;
    let (rows, condition) = rest.split_once("\nWHERE ")?;
    let assignments: Vec<_> =
        assignments.split(',').map(|one| format!("{table}.{}", one.trim())).collect();
    Some(format!(
        "UPDATE {rows}\nSTRAIGHT_JOIN {table} FORCE INDEX (PRIMARY)\nON {condition}\nSET {}",
        assignments.join(",\n")
    ))
}

/// Locks belong to the whole server, and a name has at most 64 characters, so it is a hash of the
/// database's. With no database the lock is still taken, and the first table gives the error.
const TAKE_MIGRATION_LOCK: &str =
    "SELECT get_lock(concat('thorn_', sha2(coalesce(database(), ''), 224)), 600)";

const RELEASE_MIGRATION_LOCK: &str =
    "DO release_lock(concat('thorn_', sha2(coalesce(database(), ''), 224)))";

async fn take_migration_lock(session: &mut dyn Session) -> Result<()> {
    let reason = match load_value::<Option<i64>>(session, &Sql::new(TAKE_MIGRATION_LOCK)).await? {
        Some(1) => return Ok(()),
        Some(_) => "another process has been migrating for ten minutes",
        None => "the server ended the wait for another process's migration",
    };
    Err(ThornError::Store(reason.into()).into())
}

impl Migrations for MysqlDialect {
    fn migrations(&self) -> &'static [FormatStep] {
        &[
            FormatStep { indexes: "", tables: include_str!("up.sql") },
            FormatStep {
                indexes: include_str!("up_2_indexes.sql"),
                tables: include_str!("up_2.sql"),
            },
        ]
    }

    fn build_indexes_online<'c>(
        &self,
        session: &'c mut dyn Session,
        _spare: &'c mut dyn Session,
        indexes: &'static str,
    ) -> ResultFuture<'c, bool> {
        Box::pin(async move {
            take_migration_lock(session).await?;
            online_indexes::build(session, indexes).await?;
            session.batch(RELEASE_MIGRATION_LOCK).await?;
            Ok(true)
        })
    }

    fn teardown(&self) -> &'static str {
        "DROP TABLE thorn_idempotency_keys;\n"
    }

    /// DDL commits by itself here, so the lock is the session's, and a migration writes its format
    /// last and can be run again.
    fn begin_migration<'c>(&self, session: &'c mut dyn Session) -> ResultFuture<'c, ()> {
        Box::pin(async move {
            take_migration_lock(session).await?;
            Ok(session.begin("BEGIN").await?)
        })
    }

    fn end_migration(&self) -> Option<&'static str> {
        Some(RELEASE_MIGRATION_LOCK)
    }
}

impl StoreDialect for MysqlDialect {
    fn begin(&self, _: Access, _: Option<Duration>) -> String {
        "BEGIN".to_owned()
    }

    /// MySQL has no limit for an idle transaction alone, so `wait_timeout` stands in for one. The
    /// limit on a statement has two names, and each server reads only the comment with its own.
    fn set_up_session(&self, limit: Duration) -> Option<String> {
        let seconds = limit.as_secs_f64().ceil();
        let millis = limit.as_millis();
        Some(format!(
            "SET SESSION wait_timeout = {seconds}, net_read_timeout = {seconds}, \
             net_write_timeout = {seconds}, lock_wait_timeout = {seconds}, \
             innodb_lock_wait_timeout = {seconds} \
             /*M! , max_statement_time = {seconds} */ /*!50708 , max_execution_time = {millis} */"
        ))
    }

    fn limits_idle_sessions(&self) -> bool {
        true
    }

    fn select_column_names(&self) -> &'static str {
        "SELECT CAST(column_name AS CHAR) FROM information_schema.columns
        WHERE table_schema = coalesce(?, database()) AND table_name = ?"
    }

    fn oldest_snapshot<'c>(
        &self,
        session: &'c mut dyn Session,
    ) -> ResultFuture<'c, Option<OldSnapshot>> {
        Box::pin(old_snapshot::oldest(session))
    }

    fn repeats(&self) -> Repeats {
        Repeats::KeyHasToken
    }

    fn save_last_insert_id(&self) -> Option<&'static str> {
        Some("SET @thorn_last_id = last_insert_id()")
    }

    fn restore_last_insert_id(&self) -> Option<&'static str> {
        Some("DO last_insert_id(@thorn_last_id)")
    }
}
