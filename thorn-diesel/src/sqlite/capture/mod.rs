//! Triggers on SQLite. They save each value with its storage class, since its JSON functions round
//! floats and refuse blobs. They name the table's columns, and so drift when those change.

use std::any::Any;

use diesel::SqliteConnection;
use diesel::sqlite::Sqlite;
use thorn_core::Error as ThornError;

use super::{Bits, Raw};
use crate::capture::{CaptureBackend, SavedRow, Triggers};
use crate::connection::{AnyModel, Driver, LoadedRow, Query, ResultFuture, Session, load_column};
use crate::error::Result;
use crate::sql::{NamedStatement, Sql, statements};
use crate::store::SavedAction;
use crate::write::TableSql;

const OPERATIONS: [(&str, SavedAction); 3] = [
    ("insert", SavedAction::Create),
    ("update", SavedAction::Update),
    ("delete", SavedAction::Delete),
];

/// SQLite's clock stops at milliseconds. Rounding up keeps a change from seeming older than a
/// subscription that was made just before it.
const NOW: &str = "CAST((julianday('now') - 2440587.5) * 86400000 + 1.5 AS INTEGER) * 1000";

/// A table's three newest triggers. The newest fire first, and Thorn's must save a change before a
/// trigger of the user's changes the row again.
const NEWEST: &str = "SELECT sql FROM sqlite_master WHERE type = 'trigger' AND tbl_name = ? \
    COLLATE NOCASE ORDER BY rowid DESC LIMIT 3";

statements! {
    /// One row can serve all, because only one connection writes at a time, and it clears the
    /// context before it commits.
    SET_CONTEXT = "UPDATE thorn_meta SET context = :context";
}

pub(super) struct SqliteTriggers;

fn identifier(name: &str) -> String {
    format!("\"{}\"", name.replace('"', "\"\""))
}

fn unquoted(table: &str) -> &str {
    table.trim_matches(['`', '"'])
}

/// The table's columns in order, or none if there is no such table.
async fn column_names(session: &mut dyn Session, table: &str) -> Result<Vec<String>> {
    let select = Sql::new("SELECT name FROM pragma_table_xinfo(?) ORDER BY cid");
    Ok(load_column(session, &select.bind(unquoted(table)).uncached()).await?)
}

/// The three `CREATE TRIGGER` statements, or none if there is no such table.
async fn create_triggers(
    session: &mut dyn Session,
    resource: &str,
    table: &str,
) -> Result<Vec<String>> {
    let columns = column_names(session, table).await?;
    let saved = |row: &str| {
        let value = |column: &String| {
            let value = format!("{row}.{}", identifier(column));
            format!(
                "CASE typeof({value}) WHEN 'null' THEN 'n' WHEN 'integer' THEN 'i' || {value} \
                 WHEN 'real' THEN 'r' || printf('%!.20e', {value}) WHEN 'text' THEN 't' || \
                 hex({value}) ELSE 'b' || hex({value}) END"
            )
        };
        columns.iter().map(value).collect::<Vec<_>>().join("\n        || ',' || ")
    };
    let names = serde_json::json!(columns).to_string().replace('\'', "''");
    let statement = |(operation, action): (&str, SavedAction)| {
        let old = if action == SavedAction::Create { "NULL".to_owned() } else { saved("old") };
        let new = if action == SavedAction::Delete { "NULL".to_owned() } else { saved("new") };
        format!(
            "CREATE TRIGGER thorn_capture_{resource}_{operation} AFTER {operation} ON {table} BEGIN\n    \
             INSERT INTO thorn_changes (resource, action, created_at, context, columns, old_row, new_row)\n    \
             VALUES ('{resource}', {action}, {NOW}, (SELECT context FROM thorn_meta), \
             '{names}',\n        {old},\n        {new});\nEND"
        )
    };
    Ok(if columns.is_empty() { Vec::new() } else { OPERATIONS.map(statement).into() })
}

impl Triggers for SqliteTriggers {
    fn install_script<'c>(
        &self,
        session: &'c mut dyn Session,
        resource: &'c str,
        table: &'c str,
    ) -> ResultFuture<'c, String> {
        Box::pin(async move {
            let statements = create_triggers(session, resource, table).await?;
            if statements.is_empty() {
                return Err(ThornError::NotFound(format!(
                    "table {table}; create it before its triggers"
                ))
                .into());
            }
            Ok(format!(
                "{}{};\n",
                SqliteTriggers.removal_script(resource, table),
                statements.join(";\n")
            ))
        })
    }

    fn are_current<'c>(
        &self,
        session: &'c mut dyn Session,
        resource: &'c str,
        table: &'c str,
    ) -> ResultFuture<'c, bool> {
        Box::pin(async move {
            let wanted = create_triggers(session, resource, table).await?;
            let newest = Sql::new(NEWEST).bind(unquoted(table)).uncached();
            let stored: Vec<String> = load_column(session, &newest).await?;
            // A migration file may have been saved with other line ends.
            let is_stored = |wanted: &String| {
                stored.iter().any(|sql| sql.split_whitespace().eq(wanted.split_whitespace()))
            };
            Ok(!wanted.is_empty() && wanted.iter().all(is_stored))
        })
    }

    fn removal_script(&self, resource: &str, _: &str) -> String {
        OPERATIONS
            .map(|(operation, _)| {
                format!("DROP TRIGGER IF EXISTS thorn_capture_{resource}_{operation};\n")
            })
            .concat()
    }

    fn set_context(&self) -> &'static NamedStatement {
        &SET_CONTEXT
    }
}

impl CaptureBackend for Sqlite {
    fn driver(session: &mut dyn Session) -> Option<&mut dyn Driver<Sqlite>> {
        Some((session as &mut dyn Any).downcast_mut::<SqliteConnection>()?)
    }

    fn decode_rows<'c>(
        driver: &'c mut dyn Driver<Sqlite>,
        table: &'c TableSql<Sqlite>,
        rows: &'c [SavedRow<'c>],
    ) -> ResultFuture<'c, Vec<AnyModel>> {
        Box::pin(async move {
            let columns = column_names(driver, &table.name).await?;
            let mut decoded = Vec::new();
            for row in rows {
                let values = values(row.columns, row.values, &columns)
                    .ok_or_else(|| ThornError::Store("the saved row is damaged".into()))?;
                let head = Query::new()
                    .text("SELECT ")
                    .append(table.model_columns())
                    .text(" FROM (SELECT ");
                let query = head
                    .list(&values, |query, (name, value)| {
                        query.fragment(value).text(" AS ").text(name)
                    })
                    .text(") ")
                    .text(&table.name);
                let found = driver
                    .load(
                        query,
                        Box::new(|row| Ok(LoadedRow::of_model(Some((table.decode)(&row)?)))),
                    )
                    .await?;
                decoded.extend(found.into_iter().filter_map(|found| found.model));
            }
            Ok(decoded)
        })
    }
}

/// The value for each column that the table has now. One that the row did not have is NULL.
fn values(names: &str, row: &str, columns: &[String]) -> Option<Vec<(String, Raw)>> {
    let saved: std::collections::HashMap<String, &str> =
        serde_json::from_str::<Vec<_>>(names).ok()?.into_iter().zip(row.split(',')).collect();
    columns
        .iter()
        .map(|column| Some((identifier(column), value(saved.get(column).copied().unwrap_or("n"))?)))
        .collect()
}

fn value(saved: &str) -> Option<Raw> {
    let bytes = |hex: &str| {
        (0..hex.len())
            .step_by(2)
            .map(|at| u8::from_str_radix(hex.get(at..at + 2)?, 16).ok())
            .collect::<Option<Vec<_>>>()
    };
    Some(match saved.split_at_checked(1)? {
        ("n", _) => Raw::Null,
        ("i", digits) => Raw::Integer(digits.parse().ok()?),
        ("r", digits) => Raw::Real(Bits(digits.parse().ok()?)),
        ("t", hex) => Raw::Text(String::from_utf8(bytes(hex)?).ok()?),
        (_, hex) => Raw::Blob(bytes(hex)?),
    })
}
