//! Hooked inserts. Unless MariaDB's `RETURNING` will do, each row is inserted and read back alone.

use diesel::query_builder::QueryFragment;
use diesel::result::Error as DieselError;

use super::MysqlLike;
use super::last_insert_id::{self, LastInsertId};
use super::row::InsertRow;
use super::written_key::{FORGET_KEY, remember_key, remembered_key};
use crate::connection::{LoadedRow, Query, render};
use crate::error::Result;
use crate::write::{Action, ConflictView, InsertParts, Source, TableSql, Verb, Write};

pub(super) async fn insert<DB: MysqlLike>(
    write: &mut Write<'_, DB>,
    mut insertion: InsertParts<'_, DB>,
) -> Result<()> {
    if insertion.conflict.as_ref().is_some_and(|conflict| conflict.condition.is_some()) {
        return Err(DieselError::QueryBuilderError(
            "MySQL and MariaDB take no filter on an upsert".into(),
        )
        .into());
    }
    let only_creates = insertion.conflict.is_none() && insertion.verb != Verb::Replace;
    if write.is_plain() || (only_creates && DB::INSERT_RETURNS) {
        return write.insert_batches(insertion).await;
    }
    write.list_rows(&mut insertion).await?;
    // A replace may delete before it inserts, so even one row takes several writes.
    write.make_atomic(insertion.count() + usize::from(insertion.verb == Verb::Replace)).await?;
    let mut last_id = LastInsertId::default();
    for index in 0..insertion.count() {
        let row = &mut match &insertion.source {
            Source::Rows(rows) => InsertRow::parse(rows.whole(index), rows.values(index))?,
            Source::Select { .. } => break,
        };
        let verb = if insertion.verb == Verb::Ignore { "INSERT IGNORE" } else { "INSERT" };
        if only_creates {
            create(write, row, verb, &mut last_id).await?;
        } else if insertion.verb == Verb::Replace {
            replace(write, row, &mut last_id).await?;
        } else {
            upsert(write, row, verb, &mut insertion, &mut last_id).await?;
        }
    }
    Ok(write.driver.batch_if(last_id.finish()).await?)
}

pub(super) fn on_duplicate_key<'q, DB: MysqlLike>(
    conflict: &ConflictView<'q, DB>,
    table: &'q TableSql<DB>,
) -> Query<'q, DB> {
    let clause = Query::new().text(" ON DUPLICATE KEY UPDATE ").uncached();
    match conflict.set {
        Some(set) => clause.fragment(set),
        None => clause.text(format!("{0}.{1} = {0}.{1}", table.name, table.key[0])),
    }
}

async fn create<DB: MysqlLike>(
    write: &mut Write<'_, DB>,
    row: &mut InsertRow,
    verb: &str,
    last_id: &mut LastInsertId,
) -> Result<()> {
    if row.needs_last_insert_id(write.table) {
        write.driver.batch(last_id.clear()).await?;
    }
    if write.driver.execute(row.insert(verb, write.table)).await? > 0 {
        let new = read_inserted(write, row).await?;
        write.push_written(Action::Create, None, new);
    }
    Ok(())
}

async fn read_inserted<DB: MysqlLike>(
    write: &mut Write<'_, DB>,
    row: &mut InsertRow,
) -> Result<LoadedRow<DB>> {
    write.count += 1;
    write.progress.has_written = true;
    row.bind_computed_key(write.driver, write.table).await?;
    let found = write.read_back(row.inserted(write.table)).await?;
    let reason = "the row is not under the key that it was given; make the key \
                  AUTO_INCREMENT, or set it in the statement";
    only(found).ok_or_else(|| write.unhookable(reason))
}

/// The one row that a read by key must have found.
fn only<DB: MysqlLike>(found: Vec<LoadedRow<DB>>) -> Option<LoadedRow<DB>> {
    <[_; 1]>::try_from(found).ok().map(|[found]| found)
}

/// The result of an insert that only locks a conflicting row, and leaves it unchanged.
enum TrialInsert<DB: MysqlLike> {
    Inserted,
    /// `INSERT IGNORE` dropped it for another reason.
    Ignored,
    /// This row is in its way, and is locked now.
    Blocked(LoadedRow<DB>),
}

async fn try_insert<DB: MysqlLike>(
    write: &mut Write<'_, DB>,
    row: &InsertRow,
    verb: &str,
    last_id: &mut LastInsertId,
) -> Result<TrialInsert<DB>> {
    let table = write.table;
    write.driver.batch(&format!("{FORGET_KEY}; {}", last_id.clear())).await?;
    let count = write
        .driver
        .execute(
            row.insert(verb, table).text(" ON DUPLICATE KEY UPDATE ").text(remember_key(table)),
        )
        .await?;
    Ok(match write.lock_where(remembered_key(table), write.written_rows).await?.pop() {
        Some(old) => TrialInsert::Blocked(old),
        None if count == 0 => TrialInsert::Ignored,
        None => TrialInsert::Inserted,
    })
}

async fn upsert<DB: MysqlLike>(
    write: &mut Write<'_, DB>,
    row: &mut InsertRow,
    verb: &str,
    insertion: &mut InsertParts<'_, DB>,
    last_id: &mut LastInsertId,
) -> Result<()> {
    match try_insert(write, row, verb, last_id).await? {
        TrialInsert::Inserted => {
            let new = read_inserted(write, row).await?;
            write.push_written(Action::Create, None, new);
        }
        TrialInsert::Blocked(old) if insertion.updates() => {
            let new = update_blocking_row(write, row, verb, insertion).await?;
            write.push_written(Action::Update, old.model, new);
        }
        // Diesel asks the server to count matched rows, not changed ones, so this row counts.
        TrialInsert::Blocked(_) => write.count += 1,
        TrialInsert::Ignored => {}
    }
    Ok(())
}

/// Runs the user's own upsert once a trial has locked the row in its way, and reads that row again.
async fn update_blocking_row<DB: MysqlLike>(
    write: &mut Write<'_, DB>,
    row: &mut InsertRow,
    verb: &str,
    insertion: &mut InsertParts<'_, DB>,
) -> Result<LoadedRow<DB>> {
    let table = write.table;
    // A key such as `now()` could be another by now.
    row.bind_computed_key(write.driver, table).await?;
    let set = assignments(insertion).map(|set| render(set)).transpose()?.unwrap_or_default();
    let reads_last_id = set.to_ascii_lowercase().contains(last_insert_id::CALL);
    write.driver.batch_if(reads_last_id.then_some(last_insert_id::RESTORE)).await?;
    write.driver.batch(FORGET_KEY).await?;
    let pending = write.driver.execute(
        row.insert(verb, table)
            .maybe(" ON DUPLICATE KEY UPDATE ", assignments(insertion))
            .text(format!(", {}", remember_key(table))),
    );
    write.count += pending.await?;
    write.progress.has_written = true;
    let found = write.read_back(remembered_key(table)).await?;
    let reason = "the row that it should update was missed; give unique columns values that are \
                  the same each time, and let no trigger change the key";
    only(found).ok_or_else(|| write.unhookable(reason))
}

fn assignments<'i, 'a, DB: MysqlLike>(
    insertion: &'i InsertParts<'a, DB>,
) -> Option<&'i (dyn QueryFragment<DB> + Send + 'a)> {
    insertion.conflict.as_ref()?.set.as_deref()
}

/// Does what `REPLACE` does: deletes each row in the way until the insert goes through.
async fn replace<DB: MysqlLike>(
    write: &mut Write<'_, DB>,
    row: &mut InsertRow,
    last_id: &mut LastInsertId,
) -> Result<()> {
    let table = write.table;
    let mut displaced = Vec::new();
    while let TrialInsert::Blocked(old) = try_insert(write, row, "INSERT", last_id).await? {
        row.bind_computed_key(write.driver, table).await?;
        let deleted = write
            .driver
            .execute(table.delete().append(table.where_key_in([&old.key].into_iter())))
            .await?;
        if deleted == 0 {
            return Err(write
                .unhookable("the row that it would replace cannot be found by its primary key"));
        }
        write.count += deleted;
        displaced.push(old);
    }
    let new = read_inserted(write, row).await?;
    write.push_replacement(displaced, new);
    Ok(())
}
