//! From saved rows to models. The server casts each saved value to its column's family of types, and
//! then evaluates the model's own `SELECT` list.

use thorn_core::Error as ThornError;

use super::catalog;
use crate::capture::tagged::{TableColumn, from_hex, values_for_model};
use crate::capture::{CaptureBackend, ModelColumns, SavedRow, damaged, load_models};
use crate::connection::{AnyModel, Driver, Query};
use crate::error::Result;
use crate::sql::how_many_fit;
use crate::write::TableSql;

/// One query decodes about this many bytes of rows, which is far below any server's packet limit.
const BYTES_PER_QUERY: i64 = 256 << 10;

pub(super) async fn decode_rows<DB: CaptureBackend>(
    driver: &mut dyn Driver<DB>,
    table: &TableSql<DB>,
    rows: &[SavedRow<'_>],
) -> Result<Vec<AnyModel>> {
    let reads = ModelColumns::of(table)?;
    let columns = catalog::columns(driver, &table.name).await?;
    let mut selects = Vec::new();
    for (place, row) in rows.iter().enumerate() {
        let mut select = format!("SELECT {place} AS thorn_place");
        for (column, tagged) in values_for_model(row, &columns, &reads)? {
            select += &format!(", {} AS {}", literal(column, tagged)?, column.quoted());
        }
        selects.push(select);
    }

    let mut decoded = Vec::new();
    let mut left = &selects[..];
    while !left.is_empty() {
        let sizes = left.iter().map(|select| i64::try_from(select.len()).unwrap_or(i64::MAX));
        let (part, rest) = left.split_at(how_many_fit(sizes, BYTES_PER_QUERY));
        let query = Query::new()
            .text("SELECT ")
            .append(table.without_schema(table.model_columns()))
            .text(format!(" FROM ({}) {}", part.join(" UNION ALL "), table.alias()))
            .text(" ORDER BY thorn_place")
            .uncached();
        decoded.extend(load_models(driver, table, query).await?);
        left = rest;
    }
    Ok(decoded)
}

/// Only hexadecimal digits of the saved value get into the SQL. A bound value would not do, since a
/// derived table gives it a type and a length of its own choosing.
pub(super) fn literal(column: &TableColumn, tagged: &str) -> Result<String> {
    let (tag, hex) = tagged.split_at_checked(1).ok_or_else(damaged)?;
    let bytes = from_hex(hex)?;
    let value = String::from_utf8_lossy(&bytes);
    let text = format!("_utf8mb4 X'{hex}'");
    let is_zero_date = match column.kind.as_str() {
        "date" | "datetime" => value.contains("-00"),
        "timestamp" => value.parse() == Ok(0.0),
        _ => false,
    };
    if is_zero_date {
        let reason =
            format!("the column {:?} has a date with zeros, which is no date", column.name);
        return Err(ThornError::Schema(reason).into());
    }
    Ok(match (tag, column.kind.as_str()) {
        ("n", _) => "NULL".to_owned(),
        ("b", _) => format!("_binary X'{hex}'"),
        ("t", "signed") => format!("CAST({text} AS SIGNED)"),
        ("t", "unsigned") => format!("CAST({text} AS UNSIGNED)"),
        ("t", "double") => format!("CAST({text} AS DOUBLE)"),
        ("t", "decimal") => {
            let scale = value.split_once('.').map_or(0, |(_, decimals)| decimals.len());
            format!("CAST({text} AS DECIMAL(65, {scale}))")
        }
        ("t", "date") => format!("CAST({text} AS DATE)"),
        ("t", "time") => format!("CAST({text} AS TIME(6))"),
        ("t", "datetime") => format!("CAST({text} AS DATETIME(6))"),
        ("t", "timestamp") => format!("from_unixtime(CAST({text} AS DECIMAL(20, 6)))"),
        ("t", _) => text,
        _ => return Err(damaged()),
    })
}
