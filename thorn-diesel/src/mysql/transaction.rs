//! Users' transactions on MySQL and MariaDB.

use diesel::connection::TransactionManagerStatus;

use crate::connection::{Isolation, TransactionDialect};

pub(super) struct MysqlTransactions;

impl TransactionDialect for MysqlTransactions {
    fn begin(&self, isolation: Option<Isolation>) -> String {
        isolation.map_or_else(
            || "BEGIN".to_owned(),
            |level| format!("SET TRANSACTION ISOLATION LEVEL {}; BEGIN", level.sql()),
        )
    }

    /// A deadlock ends the whole transaction, and each later statement would commit by itself.
    fn is_rolled_back(&self, status: &TransactionManagerStatus) -> bool {
        matches!(status, TransactionManagerStatus::Valid(valid)
            if valid.in_transaction.as_ref().is_some_and(|open| open.requires_rollback_maybe_up_to_top_level))
    }

    /// It is in a session variable.
    fn rolls_back_trigger_context(&self) -> bool {
        false
    }

    /// Making a temporary table commits nothing, and a rollback undoes only its rows.
    fn set_mark(&self, number: u32) -> String {
        format!(
            "CREATE TEMPORARY TABLE IF NOT EXISTS thorn_mark \
             (id INTEGER PRIMARY KEY, number INTEGER NOT NULL) ENGINE = InnoDB; \
             REPLACE INTO thorn_mark VALUES (1, {number})"
        )
    }

    fn select_mark(&self) -> &'static str {
        "SELECT CAST(coalesce(max(number), 0) AS SIGNED) FROM thorn_mark"
    }
}
