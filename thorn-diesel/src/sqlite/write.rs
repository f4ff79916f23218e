//! Hooked writes on SQLite, whose `RETURNING` sees only the new row.

use diesel::result::{DatabaseErrorKind, Error as DieselError};
use diesel::sqlite::Sqlite;

use super::after_triggers::RowsWritten;
use crate::connection::{LoadedRow, Query, render};
use crate::error::{Error, Result};
use crate::write::{Action, Filter, Fragment, InsertParts, Selection, TableSql, Verb, Write};

pub(super) async fn update(
    write: &mut Write<'_, Sqlite>,
    filter: Filter<'_, Sqlite>,
    set: Fragment<'_, Sqlite>,
) -> Result<()> {
    let table = write.table;
    if !write.keeps_changes() {
        return write.apply(Action::Update, table.update(&*set).fragment(&filter)).await;
    }
    if write.old_rows == Selection::Key {
        let before = RowsWritten::so_far(write).await?;
        let news = write.returning(table.update(&*set).fragment(&filter)).await?;
        let news = before.bring_up_to_date(write, news).await?;
        push_new_rows(write, Action::Update, news);
        return Ok(());
    }
    let olds = write.lock(&filter, Selection::KeyAndModel).await?;
    let keeps_keys = olds.len() <= 1 || !table.is_key_set_by(&*set)?;
    if keeps_keys && is_repeatable(&render(&filter)?) {
        // Nobody else can write, so the filter finds the same rows again.
        let before = RowsWritten::so_far(write).await?;
        let news = write.returning(table.update(&*set).fragment(&filter)).await?;
        let news = before.bring_up_to_date(write, news).await?;
        write.count += news.len();
        return write.push_updates(&olds, news);
    }
    // Rows whose keys change cannot be told apart afterwards, unless each has a statement.
    let at_once = if keeps_keys { table.keys_at_once() } else { 1 };
    write.make_atomic(olds.len().div_ceil(at_once)).await?;
    for batch in olds.chunks(at_once) {
        let before = RowsWritten::so_far(write).await?;
        let news = write
            .returning(
                table.update(&*set).append(table.where_key_in(batch.iter().map(|old| &old.key))),
            )
            .await?;
        let news = before.bring_up_to_date(write, news).await?;
        write.count += news.len();
        write.push_updates(batch, news)?;
    }
    Ok(())
}

/// Counts and notes rows that have no old state, or whose old state is not wanted.
fn push_new_rows(write: &mut Write<'_, Sqlite>, action: Action, news: Vec<LoadedRow<Sqlite>>) {
    write.count += news.len();
    for new in news {
        write.push_written(action, None, new);
    }
}

/// Whether a filter calls no function and reads no clock, either of which could answer otherwise
/// next time.
fn is_repeatable(sql: &str) -> bool {
    let is_call =
        |(at, _): (usize, &str)| sql[..at].ends_with(|c: char| c.is_alphanumeric() || c == '_');
    !sql.match_indices('(').any(is_call) && !sql.to_ascii_uppercase().contains("CURRENT_")
}

pub(super) async fn insert(
    write: &mut Write<'_, Sqlite>,
    mut insertion: InsertParts<'_, Sqlite>,
) -> Result<()> {
    let overwrites = insertion.updates() || insertion.verb == Verb::Replace;
    if overwrites || insertion.conflict.is_some() {
        // An overwrite is tried row by row below. Any other conflict clause needs the list too, because
        // SQLite would parse an `ON` after a select as the condition of a join.
        write.list_rows(&mut insertion).await?;
    }
    if !write.keeps_changes() {
        return write.insert_batches(insertion).await;
    }
    if overwrites { overwrite(write, insertion).await } else { create(write, insertion).await }
}

async fn create(write: &mut Write<'_, Sqlite>, insertion: InsertParts<'_, Sqlite>) -> Result<()> {
    let batches = insertion.view().batches()?;
    write.make_atomic(batches.len()).await?;
    for batch in batches {
        let before = RowsWritten::so_far(write).await?;
        let statement = insertion.view().query(write.table, batch);
        let news = write.returning(statement).await?;
        let news = before.bring_up_to_date(write, news).await?;
        push_new_rows(write, Action::Create, news);
    }
    Ok(())
}

/// Runs an upsert or a `REPLACE`, row by row.
async fn overwrite(
    write: &mut Write<'_, Sqlite>,
    mut insertion: InsertParts<'_, Sqlite>,
) -> Result<()> {
    write.make_atomic(insertion.count()).await?;
    for index in 0..insertion.count() {
        let mut olds = conflicting_rows(write, &mut insertion, index).await?;
        let before = RowsWritten::so_far(write).await?;
        let statement = insertion.view().query(write.table, index..index + 1);
        let news = write.returning(statement).await?;
        let Some(new) = before.bring_up_to_date(write, news).await?.pop() else {
            continue;
        };
        write.count += 1;
        if olds.iter().any(|old| old.model.is_none()) {
            return Err(write.unhookable(
                "a trigger hides the row that it conflicts with; use an update and an insert, or \
                 trigger capture",
            ));
        }
        match olds.pop_if(|_| insertion.verb != Verb::Replace) {
            Some(old) => write.push_written(Action::Update, old.model, new),
            None => write.push_replacement(olds, new),
        }
    }
    Ok(())
}

/// The rows that one row of the insert conflicts with, found by a trial that is rolled back.
///
/// That way SQLite itself decides what conflicts, with its collations and its partial and expression
/// indexes. A row with no model stands for one that a trigger has hidden.
async fn conflicting_rows(
    write: &mut Write<'_, Sqlite>,
    insertion: &mut InsertParts<'_, Sqlite>,
    index: usize,
) -> Result<Vec<LoadedRow<Sqlite>>> {
    write.driver.batch("SAVEPOINT thorn_trial").await?;
    let mut found = trial(write, insertion, index).await;
    if insertion.verb == Verb::Replace
        && matches!(
            found,
            Err(Error::Diesel(DieselError::DatabaseError(
                DatabaseErrorKind::ForeignKeyViolation,
                _
            )))
        )
    {
        // The trial deleted a row that others refer to. The pragma lasts until the commit, since
        // turning it off would make SQLite forget the violations that it has deferred.
        write.driver.batch("ROLLBACK TO thorn_trial; PRAGMA defer_foreign_keys = ON").await?;
        found = trial(write, insertion, index).await;
    }
    let undone = write.driver.batch("ROLLBACK TO thorn_trial; RELEASE thorn_trial").await;
    let found = found?;
    undone?;
    Ok(found)
}

/// Tries the insert with `DO NOTHING`. If that inserts nothing, an update that changes nothing returns
/// the row in the way. A `REPLACE` deletes that row and goes on, since several may be in its way.
async fn trial(
    write: &mut Write<'_, Sqlite>,
    insertion: &mut InsertParts<'_, Sqlite>,
    index: usize,
) -> Result<Vec<LoadedRow<Sqlite>>> {
    let table = write.table;
    let mut found = Vec::<LoadedRow<Sqlite>>::new();
    // That update sets a column which the upsert sets anyway, since a trigger may guard the others.
    let set = insertion
        .conflict
        .as_ref()
        .and_then(|conflict| conflict.set.as_deref())
        .map(|set| render(set))
        .transpose()?;
    let column = set
        .as_deref()
        .and_then(|set| set.split_once(" = "))
        .map_or(table.key[0].as_str(), |(column, _)| column);
    let leave_alone = format!(" DO UPDATE SET {column} = {column}");
    let replaces = insertion.verb == Verb::Replace;
    while write.driver.execute(row_insert(insertion, table, index).text(" DO NOTHING")).await? == 0
    {
        // No row comes back if a trigger or `OR IGNORE` dropped the insert for a reason of its own.
        let Some(old) =
            write.peek(row_insert(insertion, table, index).text(&leave_alone)).await?.pop()
        else {
            found.push(LoadedRow::of_model(None));
            break;
        };
        let removed = replaces
            && write
                .driver
                .execute(table.delete().append(table.where_key_in([&old.key].into_iter())))
                .await?
                > 0;
        found.push(old);
        if !removed {
            break;
        }
    }
    Ok(found)
}

/// The row's insert, up to its conflict action.
fn row_insert<'q>(
    insertion: &'q InsertParts<'_, Sqlite>,
    table: &'q TableSql<Sqlite>,
    index: usize,
) -> Query<'q, Sqlite> {
    let target = insertion
        .conflict
        .as_ref()
        .map_or_else(|| Query::new().text(" ON CONFLICT"), |conflict| conflict.view().head());
    insertion.view().head(table, index..index + 1).append(target)
}
