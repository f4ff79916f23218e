//! Hooked writes on PostgreSQL: the old and the new row come back from one statement.

use diesel::pg::Pg;
use diesel::query_builder::QueryFragment;

use crate::connection::{Key, LoadedRow, Query, QueryFuture};
use crate::error::Result;
use crate::write::{
    Action, Filter, Fragment, InsertParts, NOT_UNIQUE, OldAndNew, Selection, Write,
};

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
    // The rows that were only locked cannot change any more, and the next snapshot has them.
    for keys in note_updates(write, rows)?.chunks(table.keys_at_once()) {
        let rows = lock_and_update(write, table.where_key_in(keys.iter()), &*set).await?;
        if !note_updates(write, rows)?.is_empty() {
            return Err(write.unhookable(NOT_FOUND_AGAIN));
        }
    }
    Ok(())
}

const NOT_FOUND_AGAIN: &str =
    "a row cannot be found again by its key; give `table!` a key that is unique and never NULL";

fn has_repeated_key(rows: &[LoadedRow<Pg>]) -> bool {
    let mut seen = std::collections::HashSet::new();
    rows.len() > 1
        && rows.iter().filter_map(|row| row.before.as_ref()).any(|old| !seen.insert(&old.key))
}

/// Notes the rows that were updated, and returns the keys of those that were locked but not written.
fn note_updates(write: &mut Write<'_, Pg>, rows: Vec<LoadedRow<Pg>>) -> Result<Vec<Key<Pg>>> {
    let first = write.changes.len();
    let mut only_locked = Vec::new();
    for LoadedRow { key, model, before } in rows {
        match (before, model) {
            (Some(old), None) => only_locked.push(old.key),
            (Some(old), new) => {
                write.count += 1;
                write.push_written(Action::Update, old.model, LoadedRow::new(key, new));
            }
            (None, _) => return Err(write.unhookable(NOT_FOUND_AGAIN)),
        }
    }
    write.mark_as_one_step(first);
    Ok(only_locked)
}

/// Updates rows, and returns each both before and after:
///
/// ```sql
/// WITH thorn_old AS (SELECT ctid, key, columns FROM t WHERE .. FOR NO KEY UPDATE),
///      thorn_stale AS (SELECT .. FROM thorn_old WHERE the snapshot has no such key and ctid),
///      thorn_new AS (UPDATE t SET .. FROM thorn_old WHERE key = old_key AND none is stale
///                    RETURNING old_key, old_columns, key, columns)
/// SELECT NULL, * FROM thorn_new UNION ALL SELECT old_key, NULL FROM thorn_old WHERE any is stale
/// ```
///
/// The old row is locked, so that two writers cannot both see the same transition. It is the lock
/// that the update would take itself, which still lets other rows refer to this one.
///
/// If it has waited for that lock, the row that it gets is newer than its snapshot. The update would
/// start from the snapshot's row, which may have another key, and at which it could deadlock with
/// the writers that wait behind it. So then it updates nothing, and returns all rows as only locked.
/// A row that a trigger skips is not returned.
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
    let old_row = names("old_", table.key.len() + table.width);
    let key = table.key.join(", ");
    let name = &table.name;
    // A view has no `ctid`, and there the name stands for this NULL in the query around it.
    let no_ctid = "(SELECT NULL::tid AS ctid) thorn_view";
    let is_stale = "EXISTS (SELECT FROM thorn_stale)";
    let head = Query::new()
        .text(format!(
            "WITH thorn_old(thorn_ctid, {old_row}) AS (\
             SELECT thorn_locked.* FROM {no_ctid}, LATERAL (SELECT ctid, "
        ))
        .append(table.columns(Selection::KeyAndModel))
        .text(format!(" FROM {name}"))
        .append(condition)
        .text(format!(
            " FOR NO KEY UPDATE) thorn_locked), \
             thorn_stale AS (SELECT FROM thorn_old, {no_ctid} WHERE NOT EXISTS (\
             SELECT FROM {name} WHERE ({key}) = ({old_key}) AND ctid IS NOT DISTINCT FROM thorn_ctid)), \
             thorn_new AS ("
        ))
        .append(table.update(set))
        .text(format!(
            " FROM thorn_old WHERE ({key}) = ({old_key}) AND NOT {is_stale} RETURNING {old_row}, {key}, "
        ));
    // The joins only pad each side with NULLs, for columns whose number and types are not known here.
    let only_locked =
        format!("(SELECT {old_key} FROM thorn_old WHERE {is_stale}) thorn_only_locked");
    let tail = Query::new().text(format!(
        ") SELECT * FROM {only_locked} RIGHT JOIN thorn_new ON false \
         UNION ALL SELECT * FROM {only_locked} LEFT JOIN thorn_new ON false"
    ));
    write.load_old_and_new(head, tail, OldAndNew::OfUpdate)
}

pub(super) async fn insert(
    write: &mut Write<'_, Pg>,
    insertion: InsertParts<'_, Pg>,
) -> Result<()> {
    if !(insertion.updates() && write.keeps_changes()) {
        return write.insert_batches(insertion).await;
    }
    let set = insertion.conflict.as_ref().and_then(|conflict| conflict.set.as_deref());
    let keeps_key = !set.map_or(Ok(false), |set| write.table.is_key_set_by(set))?;
    let batches = insertion.view().batches()?;
    write.make_atomic(batches.len()).await?;
    for batch in batches {
        let rows = upsert(write, &insertion, batch).await?;
        let first = write.changes.len();
        for LoadedRow { key, model, before } in rows {
            write.count += 1;
            // `upsert` passes each old row through the setting `thorn.old`. If a trigger skips a
            // row's update, its old row stays there and comes back with the next row. So an old row
            // with another key is not this row's.
            let new = LoadedRow::new(key, model);
            match before.filter(|old| !keeps_key || old.key == new.key) {
                Some(old) => write.push_written(Action::Update, old.model, new),
                None => write.push_written(Action::Create, None, new),
            }
        }
        write.mark_as_one_step(first);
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
        .append(insertion.view().head(table, batch));
    if let Some(conflict) = &insertion.conflict {
        head =
            head.append(conflict.view().head()).maybe(" DO UPDATE SET ", conflict.set.as_deref());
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
    write.load_old_and_new(head, tail, OldAndNew::OfUpsert)
}
