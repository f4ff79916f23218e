//! Users' transactions on PostgreSQL.

use crate::connection::{BufferMark, Isolation, TransactionDialect};

pub(super) struct PgTransactions;

impl TransactionDialect for PgTransactions {
    fn begin(&self, isolation: Option<Isolation>) -> String {
        isolation.map_or_else(
            || "BEGIN".to_owned(),
            |level| format!("BEGIN ISOLATION LEVEL {}", level.sql()),
        )
    }

    fn is_ended_by_any_error(&self) -> bool {
        true
    }

    /// After an error, `COMMIT` rolls back and reports success. Any other statement fails.
    fn liveness_query(&self) -> Option<&'static str> {
        Some("SELECT 1")
    }

    fn run_deferred_triggers(&self) -> Option<&'static str> {
        Some("SET CONSTRAINTS ALL IMMEDIATE")
    }

    fn set_mark(&self, number: u32) -> String {
        format!("SET LOCAL thorn.mark = {number}")
    }

    fn select_mark(&self) -> &'static str {
        "SELECT coalesce(nullif(current_setting('thorn.mark', true), ''), '0')::bigint"
    }

    fn buffer_mark(&self) -> Option<BufferMark> {
        Some(BufferMark {
            set: |number| format!("SET thorn.buffer = '{number}'"),
            select: "SELECT nullif(current_setting('thorn.buffer', true), '')::bigint",
        })
    }
}
