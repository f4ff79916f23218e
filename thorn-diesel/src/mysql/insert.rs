//! Capturing inserts. Unless MariaDB's `RETURNING` will do, each row is inserted and read back alone.

use diesel::result::Error as DieselError;

use super::Family;
use super::row::Row;
use super::update::{remember_key, remembered_key};
use crate::error::Result;
use crate::model::Action;
use crate::write::{Conflict, Found, Insertion, Query, Source, Spelling, TableSql, Verb, Write};

pub(super) async fn insert<DB: Family>(
    write: &mut Write<'_, DB>,
    mut insertion: Insertion<'_, DB>,
) -> Result<()> {
    if insertion.conflict.as_ref().is_some_and(|conflict| conflict.condition.is_some()) {
        return Err(DieselError::QueryBuilderError(
            "MySQL and MariaDB take no filter on an upsert".into(),
        )
        .into());
    }
    let only_creates = insertion.conflict.is_none() && insertion.verb != Verb::Replace;
    if write.is_plain() || (only_creates && DB::INSERT_RETURNS) {
        let spelling =
            Spelling { ignore: "INSERT IGNORE", conflict: on_duplicate_key, has_default: true };
        return write.insert_batches(insertion, spelling).await;
    }
    write.list_rows(&mut insertion).await?;
    write.in_steps(insertion.count() + usize::from(insertion.verb == Verb::Replace)).await?;
    for index in 0..insertion.count() {
        let row = match &insertion.source {
            Source::Rows(rows) => Row::parse(rows.whole(index), rows.values(index))?,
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

fn on_duplicate_key<'q, DB: Family>(
    conflict: &'q Conflict<'q, DB>,
    table: &'q TableSql<DB>,
) -> Query<'q, DB> {
    let clause = Query::new().text(" ON DUPLICATE KEY UPDATE ").uncached_if(true);
    match &conflict.set {
        Some(set) => clause.node(&**set),
        None => clause.text(format!("{0}.{1} = {0}.{1}", table.name, table.key[0])),
    }
}

async fn create<DB: Family>(write: &mut Write<'_, DB>, row: &Row, verb: &str) -> Result<()> {
    write
        .driver
        .batch_if(row.has_generated_key(write.table).then_some("DO last_insert_id(0)"))
        .await?;
    if write.driver.execute(row.insert(verb, write.table)).await? > 0 {
        let new = read_inserted(write, row).await?;
        write.note(Action::Create, None, new.row);
    }
    Ok(())
}

async fn read_inserted<DB: Family>(write: &mut Write<'_, DB>, row: &Row) -> Result<Found<DB>> {
    (write.count, write.safety.wrote) = (write.count + 1, true);
    let found = write.read_back(row.inserted(write.table)).await?;
    only(write, found)
}

fn only<DB: Family>(write: &Write<'_, DB>, found: Vec<Found<DB>>) -> Result<Found<DB>> {
    let reason = "the row is not under the key that it was given; make the key \
                  AUTO_INCREMENT, or set it in the statement";
    <[_; 1]>::try_from(found).map(|[found]| found).map_err(|_| write.unhookable(reason))
}

/// What an insert that leaves a conflicting row alone came to.
enum Probe<DB: Family> {
    Inserted,
    /// `INSERT IGNORE` dropped it for another reason.
    Ignored,
    /// This row is in its way, and is locked now.
    Blocked(Found<DB>),
}

async fn probe<DB: Family>(write: &mut Write<'_, DB>, row: &Row, verb: &str) -> Result<Probe<DB>> {
    let table = write.table;
    write.driver.batch("DO @thorn_key_0 := NULL, last_insert_id(0)").await?;
    let count = write
        .driver
        .execute(
            row.insert(verb, table).text(" ON DUPLICATE KEY UPDATE ").text(remember_key(table)),
        )
        .await?;
    Ok(match write.lock_where(remembered_key(table), write.captures).await?.pop() {
        Some(old) => Probe::Blocked(old),
        None if count == 0 => Probe::Ignored,
        None => Probe::Inserted,
    })
}

async fn upsert<DB: Family>(
    write: &mut Write<'_, DB>,
    row: &Row,
    verb: &str,
    insertion: &mut Insertion<'_, DB>,
) -> Result<()> {
    let table = write.table;
    match probe(write, row, verb).await? {
        Probe::Inserted => {
            let new = read_inserted(write, row).await?;
            write.note(Action::Create, None, new.row);
        }
        Probe::Blocked(old) if insertion.updates() => {
            let step = write.driver.execute(
                row.insert(verb, table)
                    .maybe(
                        " ON DUPLICATE KEY UPDATE ",
                        insertion.conflict.as_ref().and_then(|conflict| conflict.set.as_deref()),
                    )
                    .text(format!(", {}", remember_key(table))),
            );
            (write.count, write.safety.wrote) = (step.await? + write.count, true);
            let found = write.read_back(remembered_key(table)).await?;
            let new = only(write, found)?;
            write.note(Action::Update, old.row, new.row);
        }
        // Diesel has the server count the rows that it finds, changed or not.
        Probe::Blocked(_) => write.count += 1,
        Probe::Ignored => {}
    }
    Ok(())
}

/// Does what `REPLACE` does: deletes each row in the way until the insert goes through.
async fn replace<DB: Family>(write: &mut Write<'_, DB>, row: &Row) -> Result<()> {
    let (table, mut displaced) = (write.table, Vec::new());
    while let Probe::Blocked(old) = probe(write, row, "INSERT").await? {
        let deleted = write
            .driver
            .execute(table.delete().append(table.having([&old.key].into_iter())))
            .await?;
        if deleted == 0 {
            return Err(write
                .unhookable("the row that it would replace cannot be found by its primary key"));
        }
        write.count += deleted;
        displaced.push(old);
    }
    let new = read_inserted(write, row).await?;
    write.replaced(displaced, new);
    Ok(())
}
