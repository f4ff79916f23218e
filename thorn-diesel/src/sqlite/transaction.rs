//! Users' transactions on SQLite.

use std::time::Duration;

use diesel::connection::TransactionManagerStatus;
use diesel::result::Error as DieselError;

use crate::connection::{Isolation, QueryFuture, Session, TransactionDialect, load_value};
use crate::sql::Sql;

/// How long a connection waits for the write lock.
pub(super) const BUSY_TIMEOUT: Duration = Duration::from_secs(60);

/// A write that matches no row. It takes the write lock before Thorn reads anything.
const TAKE_WRITE_LOCK: &str = "DELETE FROM thorn_meta WHERE 0";

pub(super) struct SqliteTransactions;

impl TransactionDialect for SqliteTransactions {
    /// Every transaction is serializable. It takes the write lock at once, because one that has read
    /// first fails at its first write if another has written meanwhile, whatever the busy timeout.
    fn begin(&self, _: Option<Isolation>) -> String {
        "BEGIN IMMEDIATE".to_owned()
    }

    fn enable_lock_wait<'c>(&self, session: &'c mut dyn Session) -> QueryFuture<'c, bool> {
        Box::pin(async move {
            let has_none =
                load_value::<i64>(session, &Sql::new("PRAGMA busy_timeout").uncached()).await? == 0;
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

    fn on_join(&self) -> Option<&'static str> {
        Some(TAKE_WRITE_LOCK)
    }

    fn is_rolled_back(&self, status: &TransactionManagerStatus) -> bool {
        status.is_rolled_back_by_database()
    }

    fn has_one_writer(&self) -> bool {
        true
    }

    /// The `temp` database is the connection's own. Unlike a table there, its header is still there
    /// after a rollback.
    fn set_mark(&self, number: u32) -> String {
        format!("PRAGMA temp.user_version = {number}")
    }

    fn select_mark(&self) -> &'static str {
        "PRAGMA temp.user_version"
    }
}
