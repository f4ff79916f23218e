//! From saved rows to models. The server casts each saved value to the type that its column has now,
//! and then evaluates the model's own `SELECT` list.

use std::collections::HashMap;

use diesel::pg::Pg;

use super::catalog::{self, Attribute};
use super::saved_row::Record;
use super::script::identifier;
use crate::capture::{Misfit, ModelColumns, SavedRow, load_models};
use crate::connection::{AnyModel, Driver, Query};
use crate::error::Result;
use crate::sql::{Array, Sql, Value};
use crate::write::TableSql;

pub(super) async fn decode_rows(
    driver: &mut dyn Driver<Pg>,
    table: &TableSql<Pg>,
    rows: &[SavedRow<'_>],
) -> Result<Vec<AnyModel>> {
    let reads = ModelColumns::of(table)?;
    let attributes = catalog::of_table(driver, &table.name).await?;
    if let Some(missing) = reads.missing_from(&catalog::names(&attributes)).first() {
        return Err(Misfit::NotInTable.of_column(missing));
    }
    let (stored, computed): (Vec<_>, Vec<_>) =
        catalog::needed(&attributes, |name| reads.contains(name))
            .into_iter()
            .partition(|own| own.expression.is_none());

    let mut parts = HashMap::new();
    let mut arrays = vec![Vec::with_capacity(rows.len()); stored.len()];
    for row in rows {
        if let Some(oid) = row.header.table.filter(|oid| !parts.contains_key(oid)) {
            parts.insert(oid, catalog::of_part(driver, &table.name, oid).await?);
        }
        let part = row.header.table.and_then(|oid| parts.get(&oid)).map_or(&[][..], Vec::as_slice);
        let record = Record::parse(row, &attributes, part)?;
        for (array, attribute) in arrays.iter_mut().zip(&stored) {
            let value =
                record.value(&attribute.name).map_err(|why| why.of_column(&attribute.name))?;
            array.push(value.map(Into::into));
        }
    }

    let unnest = Sql::new(format!("unnest({})", vec!["?"; arrays.len()].join(", ")));
    let unnest = arrays.into_iter().map(Array::Text).map(Value::Array).fold(unnest, Sql::bind);
    let names = String::from_iter(stored.iter().map(|own| format!("thorn_{}, ", own.number)));
    let query = Query::new()
        .text("SELECT was.* FROM ")
        .fragment(&unnest)
        .text(format!(" WITH ORDINALITY saved({names}thorn_place), LATERAL (SELECT "))
        .append(table.without_schema(table.model_columns()))
        .text(format!(" FROM ({}) {}", select_row(&stored, &computed), table.alias()))
        .text(") was ORDER BY thorn_place")
        .uncached();
    load_models(driver, table, query).await
}

/// A query that gives one saved row, with the names and types of the table's columns.
fn select_row(stored: &[&Attribute], computed: &[&Attribute]) -> String {
    let cast = |value: &str, attribute: &Attribute| {
        format!("CAST({value} AS {}) AS {}", attribute.type_name, identifier(&attribute.name))
    };
    let casts =
        Vec::from_iter(stored.iter().map(|own| cast(&format!("thorn_{}", own.number), own)));
    let expressions = computed.iter().filter_map(|own| Some(cast(own.expression.as_ref()?, own)));
    let all = Vec::from_iter(std::iter::once("*".to_owned()).chain(expressions));
    format!("SELECT {} FROM (SELECT {}) stored", all.join(", "), casts.join(", "))
}
