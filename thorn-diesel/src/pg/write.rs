//! Hooked writes on PostgreSQL: the old and the new row come back from one statement.

use diesel::pg::Pg;
use diesel::query_builder::QueryFragment;

use crate::connection::{Key, LoadedRow, Query, QueryFuture};
use crate::error::Result;
use crate::write::{
    Action, Conflict, Filter, Fragment, InsertParts, InsertSyntax, NOT_UNIQUE, Selection, Write,
};

const SYNTAX: InsertSyntax<Pg> =
    InsertSyntax { ignore: "INSERT", conflict: |c, t| Conflict::standard(c, t), has_default: true };

pub(super) async fn update(
    write: &mut Write<'_, Pg>,
    filter: Filter<'_, Pg>,
    set: Fragment<'_, Pg>,
) -> Result<()> {
    let table = write.table;
    if write.old_rows == Selection::Key {
        return write.apply(Action::Update, table.update(&*set).fragment(&filter)).await;
    }
    let rows = lock_and_update(write, Query::new().fragment(&filter), &*set).await?;
    if has_repeated_key(&rows) {
        write.progress.has_written = true;
        return Err(write.unhookable(NOT_UNIQUE));
    }
    // If another transaction changed a row's key while this one waited for the lock, the update's
    // snapshot had no row with that key. The row is locked now, and the next snapshot has it.
    for keys in note_updates(write, rows).chunks(table.keys_at_once()) {
        let rows = lock_and_update(write, table.where_key_in(keys.iter()), &*set).await?;
        note_updates(write, rows);
    }
    Ok(())
}

fn has_repeated_key(rows: &[LoadedRow<Pg>]) -> bool {
    let mut seen = std::collections::HashSet::new();
    rows.len() > 1
        && rows.iter().filter_map(|row| row.before.as_ref()).any(|old| !seen.insert(&old.key))
}

/// Notes the rows that were updated, and returns the keys of those that were locked but not written.
fn note_updates(write: &mut Write<'_, Pg>, rows: Vec<LoadedRow<Pg>>) -> Vec<Key<Pg>> {
    let mut missed = Vec::new();
    for LoadedRow { model, before, .. } in rows {
        match (before, model) {
            (Some(old), None) => missed.push(old.key),
            (old, new) => {
                write.count += 1;
                write.push_change(Action::Update, old.and_then(|old| old.model), new);
            }
        }
    }
    missed
}

/// Updates rows, and returns each both before and after:
///
/// ```sql
/// WITH thorn_old AS (SELECT key, columns FROM t WHERE .. FOR NO KEY UPDATE),
///      thorn_new AS (UPDATE t SET .. FROM thorn_old WHERE key = old_key RETURNING old_key, columns)
/// SELECT * FROM thorn_old FULL JOIN thorn_new ON ..
/// ```
///
/// The old row is locked, so that two writers cannot both see the same transition. It is the lock
/// that the update would take itself, which still lets other rows refer to this one.
fn lock_and_update<'c>(
    write: &'c mut Write<'_, Pg>,
    condition: Query<'_, Pg>,
    set: &dyn QueryFragment<Pg>,
) -> QueryFuture<'c, Vec<LoadedRow<Pg>>> {
    let table = write.table;
    let names = |prefix: &str, count| {
        (0..count).map(|n| format!("thorn_{prefix}{n}")).collect::<Vec<_>>().join(", ")
    };
    let old_key = names("old_", table.key.len());
    let same_key = names("key_", table.key.len());
    let head = Query::new()
        .text(format!(
            "WITH thorn_old({}) AS (SELECT ",
            names("old_", table.key.len() + table.width)
        ))
        .append(table.columns(Selection::KeyAndModel))
        .text(" FROM ")
        .text(&table.name)
        .append(condition)
        .text(format!(" FOR NO KEY UPDATE), thorn_new({same_key}) AS ("))
        .append(table.update(set))
        .text(format!(
            " FROM thorn_old WHERE ({}) = ({old_key}) RETURNING {old_key}, ",
            table.key.join(", ")
        ));
    // A full join is never planned as a nested loop, whatever number of rows the planner expects.
    let tail = Query::new().text(format!(
        ") SELECT * FROM thorn_old FULL JOIN thorn_new ON ({old_key}) = ({same_key})"
    ));
    let columns_between = 0;
    write.load_old_and_new(head, tail, columns_between)
}

pub(super) async fn insert(
    write: &mut Write<'_, Pg>,
    insertion: InsertParts<'_, Pg>,
) -> Result<()> {
    if !(insertion.updates() && write.keeps_changes()) {
        return write.insert_batches(insertion, SYNTAX).await;
    }
    let set = insertion.conflict.as_ref().and_then(|conflict| conflict.set.as_deref());
    let keeps_key = !set.map_or(Ok(false), |set| write.table.is_key_set_by(set))?;
    let batches = insertion.batches(&SYNTAX)?;
    write.make_atomic(batches.len()).await?;
    for batch in batches {
        let rows = upsert(write, &insertion, batch).await?;
        for LoadedRow { key, model, before } in rows {
            write.count += 1;
            // `upsert` passes each old row through the setting `thorn.old`. If a trigger skips a
            // row's update, its old row stays there and comes back with the next row. So an old row
            // with another key is not this row's.
            match before.filter(|old| !keeps_key || old.key == key) {
                Some(old) => write.push_change(Action::Update, old.model, model),
                None => write.push_change(Action::Create, None, model),
            }
        }
    }
    Ok(())
}

/// Runs an upsert, and returns each row with the row that it replaced, if any.
///
/// Before version 18, the one place in an upsert that sees the old row, locked and as the last writer
/// left it, is the `WHERE` of `DO UPDATE`. So that clause puts it in the setting `thorn.old`, which
/// the same row's `RETURNING` empties again. A subselect would show the row as the statement's
/// snapshot has it.
fn upsert<'c>(
    write: &'c mut Write<'_, Pg>,
    insertion: &InsertParts<'_, Pg>,
    batch: std::ops::Range<usize>,
) -> QueryFuture<'c, Vec<LoadedRow<Pg>>> {
    let table = write.table;
    let name = &write.table.name;
    let mut head = Query::new()
        .text("WITH thorn_new(thorn_old) AS (")
        .append(insertion.head(&SYNTAX, table, batch));
    if let Some(conflict) = &insertion.conflict {
        head = head.append(conflict.head()).maybe(" DO UPDATE SET ", conflict.set.as_deref());
        head = head.text(" WHERE CASE WHEN true").maybe(" AND ", conflict.condition.as_deref());
    }
    let head = head.uncached().text(format!(
        " THEN set_config('thorn.old', ROW({name}.*)::text, true) IS NOT NULL END \
         RETURNING NULLIF(current_setting('thorn.old', true), '') || set_config('thorn.old', '', \
         true), {}, ",
        table.key.join(", ")
    ));
    let tail = Query::new()
        .text(") SELECT was.*, thorn_new.* FROM thorn_new LEFT JOIN LATERAL (SELECT ")
        .append(table.without_schema(table.columns(Selection::KeyAndModel)))
        .text(format!(
            " FROM CAST(thorn_old AS {name}) {} WHERE thorn_old IS NOT NULL) was ON true",
            table.alias()
        ));
    // `thorn_new` starts with the old row as text, which `was` has already taken apart.
    let columns_between = 1;
    write.load_old_and_new(head, tail, columns_between)
}
