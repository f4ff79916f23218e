//! Triggers on PostgreSQL. They save a row in its text form, which every type has and which is
//! exact, with the names of its columns. So they fit a table whatever columns it gains or loses.

use std::any::Any;
use std::collections::HashMap;

use diesel::pg::Pg;
use thorn_core::Error as ThornError;

use crate::capture::{CaptureBackend, SavedRow, Triggers};
use crate::connection::{
    AnyModel, Driver, LoadedRow, Query, ResultFuture, Session, load_column, load_value,
};
use crate::error::Result;
use crate::sql::{Array, NamedStatement, Sql, Value, statements};
use crate::write::TableSql;

/// Triggers fire in the order of their names, so the `!` puts this one first. It must save a change
/// before a trigger of the user's changes the row again.
const NAME: &str = "\"!thorn_capture\"";

statements! {
    SET_CONTEXT = "SELECT set_config('thorn.context', coalesce(:context, ''), true)";
}

pub(super) struct PgTriggers;

impl Triggers for PgTriggers {
    fn install_script<'c>(
        &self,
        _: &'c mut dyn Session,
        resource: &'c str,
        table: &'c str,
    ) -> ResultFuture<'c, String> {
        let call = format!("EXECUTE FUNCTION thorn_capture('{resource}')");
        let script = format!(
            "{}CREATE TRIGGER {NAME} AFTER INSERT OR UPDATE OR DELETE ON {table} FOR EACH ROW {call};\n\
             CREATE TRIGGER thorn_capture_truncate BEFORE TRUNCATE ON {table} {call};\n",
            self.removal_script(resource, table)
        );
        Box::pin(async { Ok(script) })
    }

    fn are_current<'c>(
        &self,
        session: &'c mut dyn Session,
        resource: &'c str,
        table: &'c str,
    ) -> ResultFuture<'c, bool> {
        let count = Sql::new(
            "SELECT count(*) FROM pg_trigger WHERE tgrelid = to_regclass(?) AND \
             tgfoid = to_regproc('thorn_capture') \
             AND tgenabled IN ('O', 'A') AND tgargs = convert_to(?, 'UTF8') || decode('00', 'hex')",
        );
        Box::pin(async move {
            Ok(load_value::<i64>(session, &count.bind(table).bind(resource).uncached()).await? == 2)
        })
    }

    fn removal_script(&self, _: &str, table: &str) -> String {
        format!(
            "DROP TRIGGER IF EXISTS {NAME} ON {table};\nDROP TRIGGER IF EXISTS \
             thorn_capture_truncate ON {table};\n"
        )
    }

    fn set_context(&self) -> &'static NamedStatement {
        &SET_CONTEXT
    }
}

impl CaptureBackend for Pg {
    fn driver(session: &mut dyn Session) -> Option<&mut dyn Driver<Pg>> {
        Some((session as &mut dyn Any).downcast_mut::<super::connection::StoreConnection>()?)
    }

    fn decode_rows<'c>(
        driver: &'c mut dyn Driver<Pg>,
        table: &'c TableSql<Pg>,
        rows: &'c [SavedRow<'c>],
    ) -> ResultFuture<'c, Vec<AnyModel>> {
        Box::pin(decode_rows(driver, table, rows))
    }
}

async fn decode_rows(
    driver: &mut dyn Driver<Pg>,
    table: &TableSql<Pg>,
    rows: &[SavedRow<'_>],
) -> Result<Vec<AnyModel>> {
    let names = "SELECT attname::text FROM pg_attribute WHERE attrelid = to_regclass(?) AND \
                 attnum > 0 AND NOT attisdropped ORDER BY attnum";
    let columns: Vec<String> = load_column(driver, &Sql::new(names).bind(&table.name)).await?;
    let rearranged = |row: &SavedRow<'_>| {
        let names: Vec<String> = serde_json::from_str(row.columns)
            .map_err(|_| ThornError::Store("the saved row is damaged".into()))?;
        Ok(Some(rearrange(row.values, &names, &columns).into()))
    };
    let texts = rows.iter().map(rearranged).collect::<Result<_>>()?;
    let saved = Sql::new("unnest(?)").bind(Value::Array(Array::Text(texts)));
    let query = Query::new()
        .text("SELECT was.* FROM ")
        .fragment(&saved)
        .text(" WITH ORDINALITY s(thorn_row, thorn_place), LATERAL (SELECT ");
    let rest = format!(
        " FROM CAST(thorn_row AS {}) {}) was ORDER BY thorn_place",
        table.name,
        table.alias()
    );
    let query = query.append(table.without_schema(table.model_columns())).text(rest).uncached();
    let found = driver
        .load(query, Box::new(|row| Ok(LoadedRow::of_model(Some((table.decode)(&row)?)))))
        .await?;
    Ok(found.into_iter().filter_map(|found| found.model).collect())
}

/// Rewrites a saved row, `(a,b)` with these `names`, to have the `columns` that its table has now. A
/// column that the row did not have is NULL.
fn rearrange(row: &str, names: &[String], columns: &[String]) -> String {
    if names == columns {
        return row.to_owned();
    }
    // A field is quoted if it has a comma, and a quote inside it is doubled.
    let mut quoted = false;
    let fields =
        row.strip_prefix('(').and_then(|row| row.strip_suffix(')')).unwrap_or(row).split(|c| {
            quoted ^= c == '"';
            c == ',' && !quoted
        });
    let by_name: HashMap<_, _> = names.iter().zip(fields).collect();
    format!(
        "({})",
        columns
            .iter()
            .map(|column| by_name.get(column).copied().unwrap_or_default())
            .collect::<Vec<_>>()
            .join(",")
    )
}
