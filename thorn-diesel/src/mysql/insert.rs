//! Hooked inserts. Unless MariaDB's `RETURNING` will do, each row is inserted and read back alone.

use diesel::result::Error as DieselError;

use super::MysqlLike;
use super::row::InsertRow;
use super::update::{remember_key, remembered_key};
use crate::connection::{LoadedRow, Query};
use crate::error::Result;
use crate::write::{Action, Conflict, InsertParts, InsertSyntax, Source, TableSql, Verb, Write};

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
        let syntax =
            InsertSyntax { ignore: "INSERT IGNORE", conflict: on_duplicate_key, has_default: true };
        return write.insert_batches(insertion, syntax).await;
    }
    write.list_rows(&mut insertion).await?;
    // A replace may delete before it inserts, so even one row takes several writes.
    write.make_atomic(insertion.count() + usize::from(insertion.verb == Verb::Replace)).await?;
    for index in 0..insertion.count() {
        let row = match &insertion.source {
            Source::Rows(rows) => InsertRow::parse(rows.whole(index), rows.values(index))?,
            Source::Select { .. } => break,
        };
        let verb = if insertion.verb == Verb::Ignore { "INSERT IGNORE" } else { "INSERT" };
        if only_creates {
            create(write, &row, verb).await?;
        } else if insertion.verb == Verb::Replace {
            replace(write, &row).await?;
        } else {
            upsert(write, &row, verb, &mut insertion).await?;
        }
    }
    Ok(())
}

fn on_duplicate_key<'q, DB: MysqlLike>(
    conflict: &'q Conflict<'q, DB>,
    table: &'q TableSql<DB>,
) -> Query<'q, DB> {
    let clause = Query::new().text(" ON DUPLICATE KEY UPDATE ").uncached();
    match &conflict.set {
        Some(set) => clause.fragment(&**set),
        None => clause.text(format!("{0}.{1} = {0}.{1}", table.name, table.key[0])),
    }
}

async fn create<DB: MysqlLike>(
    write: &mut Write<'_, DB>,
    row: &InsertRow,
    verb: &str,
) -> Result<()> {
    write
        .driver
        .batch_if(row.has_generated_key(write.table).then_some("DO last_insert_id(0)"))
        .await?;
    if write.driver.execute(row.insert(verb, write.table)).await? > 0 {
        let new = read_inserted(write, row).await?;
        write.push_change(Action::Create, None, new.model);
    }
    Ok(())
}

async fn read_inserted<DB: MysqlLike>(
    write: &mut Write<'_, DB>,
    row: &InsertRow,
) -> Result<LoadedRow<DB>> {
    write.count += 1;
    write.progress.has_written = true;
    let found = write.read_back(row.inserted(write.table)).await?;
    only(write, found)
}

/// The one row that a read by key must have found.
fn only<DB: MysqlLike>(write: &Write<'_, DB>, found: Vec<LoadedRow<DB>>) -> Result<LoadedRow<DB>> {
    let reason = "the row is not under the key that it was given; make the key \
                  AUTO_INCREMENT, or set it in the statement";
    <[_; 1]>::try_from(found).map(|[found]| found).map_err(|_| write.unhookable(reason))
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
) -> Result<TrialInsert<DB>> {
    let table = write.table;
    write.driver.batch("DO @thorn_key_0 := NULL, last_insert_id(0)").await?;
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
    row: &InsertRow,
    verb: &str,
    insertion: &mut InsertParts<'_, DB>,
) -> Result<()> {
    let table = write.table;
    match try_insert(write, row, verb).await? {
        TrialInsert::Inserted => {
            let new = read_inserted(write, row).await?;
            write.push_change(Action::Create, None, new.model);
        }
        TrialInsert::Blocked(old) if insertion.updates() => {
            let pending = write.driver.execute(
                row.insert(verb, table)
                    .maybe(
                        " ON DUPLICATE KEY UPDATE ",
                        insertion.conflict.as_ref().and_then(|conflict| conflict.set.as_deref()),
                    )
                    .text(format!(", {}", remember_key(table))),
            );
            write.count += pending.await?;
            write.progress.has_written = true;
            let found = write.read_back(remembered_key(table)).await?;
            let new = only(write, found)?;
            write.push_change(Action::Update, old.model, new.model);
        }
        // Diesel asks the server to count matched rows, not changed ones, so this row counts.
        TrialInsert::Blocked(_) => write.count += 1,
        TrialInsert::Ignored => {}
    }
    Ok(())
}

/// Does what `REPLACE` does: deletes each row in the way until the insert goes through.
async fn replace<DB: MysqlLike>(write: &mut Write<'_, DB>, row: &InsertRow) -> Result<()> {
    let table = write.table;
    let mut displaced = Vec::new();
    while let TrialInsert::Blocked(old) = try_insert(write, row, "INSERT").await? {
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
