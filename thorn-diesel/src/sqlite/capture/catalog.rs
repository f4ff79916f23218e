//! What SQLite's catalog says about a table's columns and triggers.

use crate::capture::tagged::TableColumn;
use crate::capture::unquoted_parts;
use crate::connection::{Session, load_column, load_rows};
use crate::error::Result;
use crate::sql::{Sql, row_struct};

/// The kind is the column's affinity, by SQLite's own rules. A column is `hidden` if it is generated.
const SELECT_COLUMNS: &str = "
    SELECT name, pk AS key_place,
        CASE WHEN type LIKE '%INT%' THEN 'integer'
            WHEN type LIKE '%CHAR%' OR type LIKE '%CLOB%' OR type LIKE '%TEXT%' THEN 'text'
            WHEN type LIKE '%BLOB%' OR type = '' THEN 'blob'
            WHEN type LIKE '%REAL%' OR type LIKE '%FLOA%' OR type LIKE '%DOUB%' THEN 'real'
            ELSE 'numeric' END AS kind,
        CASE WHEN hidden = 0 AND pk = 0 THEN coalesce(dflt_value, 'NULL') END AS constant_default
    FROM pragma_table_xinfo(?)
    ORDER BY cid";

const SELECT_TRIGGERS: &str = "
    SELECT name, sql FROM sqlite_master
    WHERE type = 'trigger' AND tbl_name = ? COLLATE NOCASE
    ORDER BY rowid DESC";

const SELECT_TABLE_OF_TRIGGER: &str =
    "SELECT tbl_name FROM sqlite_master WHERE type = 'trigger' AND name = ?";

row_struct! {
    pub(super) struct Trigger {
        pub name: String,
        pub sql: String,
    }
}

/// The columns in order, or none if there is no such table.
pub(super) async fn columns(session: &mut dyn Session, table: &str) -> Result<Vec<TableColumn>> {
    let select = Sql::new(SELECT_COLUMNS).bind(unquoted(table)).uncached();
    let mut columns: Vec<TableColumn> = load_rows(session, &select).await?;
    for column in &mut columns {
        column.constant_default.take_if(|default| !is_literal(default));
    }
    Ok(columns)
}

/// The newest first, which is the order in which they fire.
pub(super) async fn triggers(session: &mut dyn Session, table: &str) -> Result<Vec<Trigger>> {
    Ok(load_rows(session, &Sql::new(SELECT_TRIGGERS).bind(unquoted(table)).uncached()).await?)
}

pub(super) async fn table_of(session: &mut dyn Session, trigger: &str) -> Result<Option<String>> {
    Ok(load_column(session, &Sql::new(SELECT_TABLE_OF_TRIGGER).bind(trigger).uncached())
        .await?
        .pop())
}

fn unquoted(table: &str) -> String {
    unquoted_parts(table).pop().unwrap_or_default()
}

fn is_literal(sql: &str) -> bool {
    let is_quoted = |quote: char| {
        let inside = sql.trim_start_matches(['x', 'X']).strip_prefix(quote)?.strip_suffix(quote)?;
        Some(!inside.replace(&format!("{quote}{quote}"), "").contains(quote))
    };
    let is_word = ["NULL", "TRUE", "FALSE"].iter().any(|word| sql.eq_ignore_ascii_case(word));
    is_word || sql.parse::<f64>().is_ok() || is_quoted('\'').or(is_quoted('"')) == Some(true)
}
