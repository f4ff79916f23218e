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
}
