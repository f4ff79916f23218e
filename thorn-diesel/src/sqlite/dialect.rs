//! Thorn's own tables on SQLite.

use std::borrow::Cow;
use std::time::{Duration, Instant, SystemTime};

use thorn_core::internal::to_micros;

use super::old_snapshot;
use super::transaction::{BUSY_TIMEOUT, SqliteTransactions};
use crate::connection::{ResultFuture, Session, TransactionDialect};
use crate::sql::{Dialect, NamedStatement, Rows, Sql, statements, with_index_hints};
use crate::store::{Access, FormatStep, Migrations, OldSnapshot, StoreDialect};

// The inserts go through the views in `up.sql`, which keep the user's `last_insert_rowid()`.
statements! {
    INSERT_EVENTS = "
        INSERT INTO thorn_outbox
            (flags, uuid, name, tenant, sender, source, subject, series, extra, payload, created_at)
        VALUES (:flags, :uuid, :name, :tenant, :sender, :source, :subject, :series, :extra,
            :payload, :clock), ...";

    /// The view's trigger skips a repeat by itself.
    INSERT_EVENTS_ONCE = "
        INSERT INTO thorn_outbox
            (flags, uuid, name, tenant, sender, source, subject, series, extra, payload, created_at)
        VALUES (:flags, :uuid, :name, :tenant, :sender, :source, :subject, :series, :extra,
            :payload, :clock), ...";

    INSERT_DATED_EVENTS = "
        INSERT INTO thorn_outbox
            (flags, uuid, name, tenant, sender, source, subject, series, extra, payload, created_at)
        VALUES (:flags, :uuid, :name, :tenant, :sender, :source, :subject, :series, :extra,
            :payload, :created_at), ...";

    INSERT_EVENTS_BEHIND_CHANGES = "
        INSERT INTO thorn_changes_behind (resource, action, new_row, created_at)
        VALUES (:resource, :action, :new_row, :clock), ...";

    COUNT_META_TABLES = "SELECT count(*) FROM sqlite_master WHERE name = 'thorn_meta'";
}

pub(super) struct SqliteDialect;

impl Dialect for SqliteDialect {
    fn replacements(&self) -> &'static [&'static NamedStatement] {
        STATEMENTS
    }

    /// There are no row locks: a transaction that writes has the whole database to itself.
    fn respell<'t>(&self, text: &'t str) -> Cow<'t, str> {
        let text = text.strip_suffix("FOR UPDATE").unwrap_or(text).trim_end();
        let hint = |name: &str| match name {
            // SQLite has no name for it, and chooses it unasked.
            "PRIMARY" => String::new(),
            _ => format!("INDEXED BY {name}"),
        };
        match with_index_hints(text, hint, "CROSS JOIN") {
            Cow::Borrowed(text) => without_octet_length(text),
            Cow::Owned(text) => without_octet_length(&text).into_owned().into(),
        }
    }

    /// The database runs in this process, and its own clock stops at milliseconds.
    fn now(&self) -> Sql<'static> {
        Sql::new("?").bind(to_micros(SystemTime::now()))
    }

    fn max_batch_rows(&self) -> usize {
        64
    }

    /// The columns of `VALUES` are called `column1`, `column2` and so on, so a select renames them.
    fn rows_as_table<'a>(&self, rows: Rows<'a>) -> Sql<'a> {
        let names: Vec<_> = rows
            .columns
            .iter()
            .zip(1..)
            .map(|(name, number)| format!("column{number} AS {name}"))
            .collect();
        Sql::new(format!("(SELECT {} FROM (VALUES ", names.join(", ")))
            .append(rows.into_tuples(None))
            .push(")) v")
    }
}

/// Spells out `octet_length(column)`, which SQLite has only since version 3.43.
fn without_octet_length(text: &str) -> Cow<'_, str> {
    let Some((before, call)) = text.split_once("octet_length(") else {
        return Cow::Borrowed(text);
    };
    let (column, after) = call.split_once(')').unwrap_or((call, ""));
    format!("{before}length(CAST({column} AS BLOB)){}", without_octet_length(after)).into()
}

impl Migrations for SqliteDialect {
    fn migrations(&self) -> &'static [FormatStep] {
        &[
            FormatStep { indexes: "", tables: include_str!("up.sql") },
            FormatStep {
                indexes: include_str!("up_2_indexes.sql"),
                tables: include_str!("up_2.sql"),
            },
        ]
    }

    fn teardown(&self) -> &'static str {
        "DROP VIEW thorn_outbox;\nDROP VIEW thorn_changes_behind;\nDROP VIEW thorn_refusal;\n"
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
}

impl StoreDialect for SqliteDialect {
    fn select_column_names(&self) -> &'static str {
        "SELECT name FROM (SELECT coalesce(?, 'main') AS wanted_schema, ? AS wanted_table),
            pragma_table_xinfo(wanted_table)
        WHERE wanted_schema = 'main'"
    }

    fn oldest_snapshot<'c>(
        &self,
        session: &'c mut dyn Session,
    ) -> ResultFuture<'c, Option<OldSnapshot>> {
        Box::pin(old_snapshot::oldest(session))
    }

    fn begin(&self, access: Access, _: Option<Duration>) -> String {
        match access {
            Access::ReadOnly => "BEGIN".to_owned(),
            Access::ReadWrite | Access::Volatile => "BEGIN IMMEDIATE".to_owned(),
        }
    }
}
