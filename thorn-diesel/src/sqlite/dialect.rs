//! Thorn's own tables on SQLite.

use std::time::{Duration, Instant, SystemTime};

use diesel::connection::TransactionManagerStatus;
use diesel::result::Error as DieselError;
use thorn_core::internal::to_micros;

use crate::backend::Dialect;
use crate::capture::Triggers;
use crate::connection::{Isolation, QueryFuture, ResultFuture, Session};
use crate::sql::{Rows, Sql};

const BUSY_TIMEOUT: Duration = Duration::from_secs(60);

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
                if !SqliteDialect.is_busy(&error) || began.elapsed() > BUSY_TIMEOUT {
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

    /// Every transaction is serializable. A deferred one that reads first could not wait for the lock.
    fn begin(&self, _: Option<Isolation>) -> String {
        "BEGIN IMMEDIATE".to_owned()
    }

    fn prepare<'c>(&self, session: &'c mut dyn Session) -> QueryFuture<'c, bool> {
        Box::pin(async move {
            let has_none =
                Sql::new("PRAGMA busy_timeout").uncached().int(session).await? == Some(0);
            if has_none {
                session
                    .batch(&format!("PRAGMA busy_timeout = {}", BUSY_TIMEOUT.as_millis()))
                    .await?;
            }
            Ok(has_none)
        })
    }

    fn is_busy(&self, error: &DieselError) -> bool {
        matches!(error, DieselError::DatabaseError(_, info) if info.message() == "database is locked")
    }

    /// Takes the write lock before anything is read.
    fn join(&self) -> Option<&'static str> {
        Some("DELETE FROM thorn_meta WHERE 0")
    }

    fn is_rolled_back(&self, status: &TransactionManagerStatus) -> bool {
        status.is_rolled_back_by_database()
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
