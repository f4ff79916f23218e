//! From saved rows to models. SQLite evaluates the model's own `SELECT` list on the saved values.

use diesel::sqlite::Sqlite;

use super::super::{Bits, Raw};
use super::catalog;
use crate::capture::tagged::{from_hex, values_for_model};
use crate::capture::{ModelColumns, SavedRow, damaged, load_models};
use crate::connection::{AnyModel, Driver, Query};
use crate::error::Result;
use crate::write::TableSql;

pub(super) async fn decode_rows(
    driver: &mut dyn Driver<Sqlite>,
    table: &TableSql<Sqlite>,
    rows: &[SavedRow<'_>],
) -> Result<Vec<AnyModel>> {
    let reads = ModelColumns::of(table)?;
    let columns = catalog::columns(driver, &table.name).await?;
    let mut decoded = Vec::new();
    for row in rows {
        let mut values = Vec::new();
        for (column, tagged) in values_for_model(row, &columns, &reads)? {
            values.push((column.quoted(), untag(tagged)?));
        }
        let query = Query::new()
            .text("SELECT ")
            .append(table.without_schema(table.model_columns()))
            .text(" FROM (SELECT ")
            .list(&values, |query, (name, value)| query.fragment(value).text(" AS ").text(name))
            .text(") ")
            .text(table.alias());
        decoded.extend(load_models(driver, table, query).await?);
    }
    Ok(decoded)
}

fn untag(tagged: &str) -> Result<Raw> {
    Ok(match tagged.split_at_checked(1).ok_or_else(damaged)? {
        ("n", _) => Raw::Null,
        ("i", digits) => Raw::Integer(digits.parse().map_err(|_| damaged())?),
        ("r", digits) => Raw::Real(Bits(digits.parse().map_err(|_| damaged())?)),
        ("t", hex) => Raw::Text(String::from_utf8(from_hex(hex)?).map_err(|_| damaged())?),
        ("b", hex) => Raw::Blob(from_hex(hex)?),
        _ => return Err(damaged()),
    })
}

pub(super) fn literal(tagged: &str) -> Result<String> {
    Ok(match untag(tagged)? {
        Raw::Null => "NULL".to_owned(),
        Raw::Integer(integer) => integer.to_string(),
        Raw::Real(Bits(real)) => format!("CAST('{real:e}' AS REAL)"),
        Raw::Text(_) => format!("CAST(X'{}' AS TEXT)", &tagged[1..]),
        Raw::Blob(_) => format!("X'{}'", &tagged[1..]),
    })
}
