//! Comparing a table's triggers with those that it should have.

use super::catalog;
use super::script::{self, Function};
use crate::capture::{CapturedTable, TriggerState};
use crate::connection::{Session, load_column, load_rows};
use crate::error::Result;
use crate::sql::{Sql, row_struct};

/// All tables share it, and give it their resource.
const FORMAT_1_FUNCTION: &str = "thorn_capture";

/// One row, about the function that the table's row trigger calls, or none if it has no such trigger.
const SELECT_TRIGGERS: &str = "
    WITH parts AS (
        SELECT pg_class.oid, relkind, pg_class.oid = captured AS is_root, ARRAY(
            SELECT tgname::text FROM pg_trigger WHERE tgrelid = pg_class.oid AND tgenabled IN ('O', 'A')
        ) AS enabled
        FROM to_regclass(?) captured
        JOIN pg_class
            ON pg_class.oid = ANY (ARRAY(SELECT relid::oid FROM pg_partition_tree(captured)) || captured::oid)
    ), home AS (
        SELECT relnamespace::regnamespace AS schema FROM pg_class WHERE oid = to_regclass('thorn_changes')
    )
    SELECT proname::text AS function, prosrc AS source, encode(tgargs, 'hex') AS arguments,
        (pronamespace = schema)::int AS is_at_home,
        (strpos(prosrc, format('home text := %L;', schema)) > 0)::int AS knows_home,
        coalesce((SELECT substr(setting, 13) FROM unnest(proconfig) setting
            WHERE starts_with(setting, 'search_path=')), '') AS search_path,
        schema::text AS home,
        (SELECT bool_and('!thorn_capture' = ANY (enabled)
            AND (NOT is_root OR 'thorn_capture_truncate' = ANY (enabled))) FROM parts)::int AS sees_writes,
        (SELECT bool_and(is_root OR relkind <> 'r' OR ARRAY['thorn_capture_truncate',
            '~thorn_capture_updating', '!thorn_capture_moved'] <@ enabled) FROM parts)::int AS fits_partitions
    FROM home, parts
    JOIN pg_trigger ON tgrelid = parts.oid AND tgname = '!thorn_capture'
    JOIN pg_proc ON pg_proc.oid = tgfoid
    WHERE is_root";

const SELECT_CHILDREN: &str = "
    SELECT inhrelid::regclass::text FROM pg_inherits JOIN pg_class ON pg_class.oid = inhrelid
    WHERE inhparent = to_regclass(?) AND NOT relispartition
    ORDER BY 1";

row_struct! {
    pub(super) struct Found {
        function: String,
        source: String,
        /// Each ends in a zero byte. In hexadecimal digits.
        arguments: String,
        /// Whether the function is in the schema of Thorn's tables.
        is_at_home: bool,
        /// Whether it has the name that this schema has now.
        knows_home: bool,
        search_path: String,
        home: String,
        sees_writes: bool,
        fits_partitions: bool,
    }
}

/// The table's triggers, if they save each write for its model.
pub(super) async fn find(
    session: &mut dyn Session,
    table: &CapturedTable,
) -> Result<Option<Found>> {
    let found =
        load_rows::<Found>(session, &Sql::new(SELECT_TRIGGERS).bind(&table.name)).await?.pop();
    let is_for_model = |found: &Found| {
        let resource = table.resource.bytes().chain([0]).map(|byte| format!("{byte:02x}"));
        found.function == table.object_name()
            || found.function == FORMAT_1_FUNCTION && found.arguments == String::from_iter(resource)
    };
    Ok(found.filter(|found| found.is_at_home && found.sees_writes && is_for_model(found)))
}

pub(super) async fn state(
    session: &mut dyn Session,
    table: &CapturedTable,
) -> Result<TriggerState> {
    let Some(found) = find(session, table).await? else {
        return Ok(TriggerState::Missing);
    };
    if found.function == FORMAT_1_FUNCTION {
        return Ok(state_in_format_1(&found));
    }
    let attributes = catalog::of_table(session, &table.name).await?;
    let needed = catalog::needed(&attributes, |name| table.reads.contains(name));
    let omits_needed =
        needed.iter().any(|column| found.source.contains(&script::mark_of_omission(&column.name)));
    Ok(if omits_needed || !found.knows_home || !found.fits_partitions {
        TriggerState::Drifted
    } else if found.source.contains(&Function::new(table, &attributes).label()) {
        TriggerState::Current
    } else {
        TriggerState::Working
    })
}

/// That function finds Thorn's tables by the search path that it was made with. There `"$user"` stands
/// for whichever role writes.
fn state_in_format_1(found: &Found) -> TriggerState {
    let names_home = found.search_path.split(',').any(|schema| schema.trim() == found.home);
    if names_home && found.fits_partitions { TriggerState::Working } else { TriggerState::Drifted }
}

/// A child's rows count as its parent's, but the parent's triggers do not run for them.
pub(super) async fn refusal(
    session: &mut dyn Session,
    table: &CapturedTable,
) -> Result<Option<String>> {
    let select = Sql::new(SELECT_CHILDREN).bind(&table.name).uncached();
    let children: Vec<String> = load_column(session, &select).await?;
    Ok((!children.is_empty()).then(|| {
        format!(
            "{} cannot be captured whole, because the rows of the tables that inherit from it ({}) \
             give no events; make them partitions, or use hooked statements",
            table.resource,
            children.join(", ")
        )
    }))
}
