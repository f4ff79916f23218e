//! Thorn's own tables on SQLite.

use std::time::{Duration, Instant, SystemTime};

use thorn_core::internal::to_micros;

use super::transaction::{BUSY_TIMEOUT, SqliteTransactions};
use crate::backend::Dialect;
use crate::capture::Triggers;
use crate::connection::{ResultFuture, Session, TransactionDialect};
use crate::sql::{Rows, Sql};

pub(super) struct SqliteDialect;

impl Dialect for SqliteDialect {
    fn migrations(&self) -> &'static [&'static str] {
        &[include_str!("up.sql")]
    }

    fn teardown(&self) -> &'static str {
        "DROP VIEW thorn_outbox;\nDROP VIEW thorn_changes_behind;\n"
    }

    fn count_meta_tables(&self) -> &'static str {
        "SELECT count(*) FROM sqlite_master WHERE name = 'thorn_meta'"
    }

    fn begin_migration<'c>(&self, session: &'c mut dyn Session) -> ResultFuture<'c, ()> {
        Box::pin(async move {
            // When two processes switch to WAL at once, one is refused without any wait.
            let began = Instant::now();
            while let Err(error) = session.batch("PRAGMA journal_mode = WAL").await {
                if !SqliteTransactions.is_busy(&error) || began.elapsed() > BUSY_TIMEOUT {
                    return Err(error.into());
                }
                std::thread::sleep(Duration::from_millis(10));
            }
            Ok(session.begin("BEGIN IMMEDIATE").await?)
        })
    }

    fn begin_store(&self) -> &'static str {
        "BEGIN IMMEDIATE"
    }

    fn for_update(&self) -> &'static str {
        ""
    }

    fn byte_length(&self, column: &str) -> String {
        format!("length(CAST({column} AS BLOB))")
    }

    /// The database runs in this process, and its own functions stop at milliseconds.
    fn now(&self) -> Sql<'static> {
        Sql::new("?").bind(to_micros(SystemTime::now()))
    }

    fn batch_rows(&self) -> usize {
        64
    }

    fn table_of<'a>(&self, rows: Rows<'a>) -> Sql<'a> {
        let names: Vec<_> = rows
            .columns
            .iter()
            .zip(1..)
            .map(|(name, place)| format!("column{place} AS {name}"))
            .collect();
        Sql::new(format!("(SELECT {} FROM (VALUES ", names.join(", ")))
            .append(rows.tuples(None))
            .push(")) v")
    }

    fn outbox(&self) -> &'static str {
        "thorn_outbox"
    }

    fn changes(&self) -> &'static str {
        "thorn_changes_behind"
    }

    fn triggers(&self) -> Option<&'static dyn Triggers> {
        Some(&super::capture::SqliteTriggers)
    }

    /// The view's trigger does that.
    fn skip_repeated_events(&self) -> &'static str {
        ""
    }
}
