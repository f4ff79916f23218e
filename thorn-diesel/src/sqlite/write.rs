//! Capturing changes on SQLite, whose `RETURNING` sees only the new row.

use diesel::sqlite::Sqlite;

use crate::error::Result;
use crate::model::Action;
use crate::sql::Sql;
use crate::write::{
    Conflict, Filter, Found, Insertion, Node, Query, Spelling, TableSql, Verb, Write,
};

const SPELLING: Spelling<Sqlite> = Spelling {
    ignore: "INSERT OR IGNORE",
    conflict: |c, t| Conflict::standard(c, t),
    has_default: false,
};

pub(super) async fn update(
    write: &mut Write<'_, Sqlite>,
    filter: Filter<'_, Sqlite>,
    set: Node<'_, Sqlite>,
) -> Result<()> {
    let table = write.table;
    if !write.wants_old {
        return write.apply(Action::Update, table.update(&*set).node(&filter)).await;
    }
    let olds = write.lock(&filter, true).await?;
    // Rows whose keys change cannot be told apart afterwards, unless each has a statement.
    let at_once =
        if olds.len() > 1 && table.is_key_set_by(&*set)? { 1 } else { table.keys_at_once() };
    write.in_steps(olds.len().div_ceil(at_once)).await?;
    for batch in olds.chunks(at_once) {
        let news = write
            .returning(table.update(&*set).append(table.having(batch.iter().map(|old| &old.key))))
            .await?;
        write.count += news.len();
        write.pair(batch, news)?;
    }
    Ok(())
}

pub(super) async fn insert(
    write: &mut Write<'_, Sqlite>,
    mut insertion: Insertion<'_, Sqlite>,
) -> Result<()> {
    let overwrites = insertion.updates() || insertion.verb == Verb::Replace;
    if overwrites || insertion.conflict.is_some() {
        // That also avoids the parser's doubt whether `ON` after a select begins a join's condition.
        write.list_rows(&mut insertion).await?;
    }
    if !(overwrites && write.captures) {
        return write.insert_batches(insertion, SPELLING).await;
    }
    write.in_steps(insertion.count()).await?;
    for index in 0..insertion.count() {
        let mut olds = in_the_way(write, &mut insertion, index).await?;
        let Some(new) =
            write.returning(insertion.query(&SPELLING, write.table, index..index + 1)).await?.pop()
        else {
            continue;
        };
        write.count += 1;
        match olds.pop_if(|_| insertion.verb != Verb::Replace) {
            Some(old) => write.note(Action::Update, old.row, new.row),
            None => write.replaced(olds, new),
        }
    }
    Ok(())
}

/// The rows that one row of the insert conflicts with, found by a trial that is rolled back.
///
/// SQLite itself so decides what conflicts, with its collations, and its partial and expression indexes.
async fn in_the_way(
    write: &mut Write<'_, Sqlite>,
    insertion: &mut Insertion<'_, Sqlite>,
    index: usize,
) -> Result<Vec<Found<Sqlite>>> {
    // The trial of a `REPLACE` deletes rows that others may refer to.
    let defers = insertion.verb == Verb::Replace
        && Sql::new("PRAGMA defer_foreign_keys").uncached().int(write.driver).await? == Some(0);
    write
        .driver
        .batch(if defers {
            "SAVEPOINT thorn_trial; PRAGMA defer_foreign_keys = ON"
        } else {
            "SAVEPOINT thorn_trial"
        })
        .await?;
    let found = trial(write, insertion, index).await;
    let undone = write.driver.batch("ROLLBACK TO thorn_trial; RELEASE thorn_trial").await;
    write.driver.batch_if(defers.then_some("PRAGMA defer_foreign_keys = OFF")).await?;
    found.and_then(|found| Ok(undone.map(|()| found)?))
}

async fn trial(
    write: &mut Write<'_, Sqlite>,
    insertion: &mut Insertion<'_, Sqlite>,
    index: usize,
) -> Result<Vec<Found<Sqlite>>> {
    let (table, mut found) = (write.table, Vec::<Found<Sqlite>>::new());
    let leave_alone = format!(" DO UPDATE SET {0} = {0}", table.key[0]);
    let replaces = insertion.verb == Verb::Replace;
    while write.driver.execute(attempt(insertion, table, index).text(" DO NOTHING")).await? == 0 {
        // No row comes back if a trigger or `OR IGNORE` dropped the insert for a reason of its own.
        let Some(old) =
            write.peek(attempt(insertion, table, index).text(&leave_alone)).await?.pop()
        else {
            break;
        };
        let removed = replaces
            && write
                .driver
                .execute(table.delete().append(table.having([&old.key].into_iter())))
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
fn attempt<'q>(
    insertion: &'q Insertion<'_, Sqlite>,
    table: &'q TableSql<Sqlite>,
    index: usize,
) -> Query<'q, Sqlite> {
    let target = insertion
        .conflict
        .as_ref()
        .map_or_else(|| Query::new().text(" ON CONFLICT"), Conflict::head);
    insertion.head(&SPELLING, table, index..index + 1).append(target)
}
