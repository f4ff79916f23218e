//! Thorn's own tables on MySQL and MariaDB.

use thorn_core::Error as ThornError;

use crate::backend::Dialect;
use crate::connection::{ResultFuture, Session};
use crate::sql::{Rows, Sql, Value};

pub(super) struct MysqlDialect;

impl Dialect for MysqlDialect {
    fn migrations(&self) -> &'static [&'static str] {
        &[include_str!("up.sql")]
    }

    fn count_meta_tables(&self) -> &'static str {
        "SELECT count(*) FROM information_schema.tables WHERE table_schema = database() AND \
         table_name = 'thorn_meta'"
    }

    /// DDL commits by itself here, so a migration writes its format last and can be run again.
    fn begin_migration<'c>(&self, session: &'c mut dyn Session) -> ResultFuture<'c, ()> {
        Box::pin(async move {
            if Sql::new("SELECT get_lock(concat('thorn_', md5(database())), 600)")
                .int(session)
                .await?
                != Some(1)
            {
                return Err(ThornError::Store(
                    "another process has been migrating for ten minutes".into(),
                )
                .into());
            }
            Ok(session.begin("BEGIN").await?)
        })
    }

    fn end_migration(&self) -> Option<&'static str> {
        Some("DO release_lock(concat('thorn_', md5(database())))")
    }

    fn begin_store(&self) -> &'static str {
        "BEGIN"
    }

    fn now(&self) -> Sql<'static> {
        Sql::new("timestampdiff(MICROSECOND, '1970-01-01', utc_timestamp(6))")
    }

    fn batch_rows(&self) -> usize {
        250
    }

    fn table_of<'a>(&self, rows: Rows<'a>) -> Sql<'a> {
        // mysql_async sends bytes as text, which a derived table would then check as UTF-8.
        let place = |value: &Value<'_>| {
            if matches!(value, Value::Bytes(_)) { "CAST(? AS BINARY)" } else { "?" }
        };
        let places: Vec<_> = rows.values.iter().take(rows.columns.len()).map(place).collect();
        let first: Vec<_> = places
            .iter()
            .zip(rows.columns)
            .map(|(place, name)| format!("{place} AS {name}"))
            .collect();
        let others = format!(" UNION ALL SELECT {}", places.join(", ")).repeat(rows.len() - 1);
        // A prepared statement could keep the types and lengths of its first values.
        rows.into_sql(format!("(SELECT {}{others}) v", first.join(", "))).uncached()
    }

    /// The rows lead the join, so that only the rows which they name are read and locked.
    fn update_from<'a>(&self, table: &str, rows: Sql<'a>, columns: &[&str], on: &str) -> Sql<'a> {
        let set: Vec<_> =
            columns.iter().map(|column| format!("{table}.{column} = v.{column}")).collect();
        Sql::new("UPDATE ").append(rows).push(&format!(
            " STRAIGHT_JOIN {table} FORCE INDEX (PRIMARY) ON {on} SET {}",
            set.join(", ")
        ))
    }

    fn skip_repeated_events(&self) -> &'static str {
        " ON DUPLICATE KEY UPDATE flags = flags"
    }

    fn renew_registered(&self) -> &'static str {
        " ON DUPLICATE KEY UPDATE detail = VALUES(detail), seen_at = VALUES(seen_at)"
    }

    fn keep_last_id(&self) -> Option<[&'static str; 2]> {
        Some(["SET @thorn_last_id = last_insert_id()", "DO last_insert_id(@thorn_last_id)"])
    }
}
