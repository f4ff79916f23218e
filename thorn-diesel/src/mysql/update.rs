//! Hooked updates with no `RETURNING`: lock and read, write by key, and read again.

use super::MysqlLike;
use crate::connection::Query;
use crate::error::Result;
use crate::write::{Action, Filter, Fragment, TableSql, Write};

pub(super) async fn update<DB: MysqlLike>(
    write: &mut Write<'_, DB>,
    filter: Filter<'_, DB>,
    set: Fragment<'_, DB>,
) -> Result<()> {
    let table = write.table;
    if write.is_plain() {
        return write.apply(Action::Update, table.update(&*set).fragment(&filter)).await;
    }
    let olds = write.lock(&filter, write.old_rows).await?;
    let sets_key = table.is_key_set_by(&*set)?;
    let at_once = if sets_key { 1 } else { table.keys_at_once() };
    write.make_atomic(olds.len().div_ceil(at_once)).await?;
    for batch in olds.chunks(at_once) {
        let keys = || table.where_key_in(batch.iter().map(|old| &old.key));
        let extra_assignments =
            if sets_key { format!(", {}", remember_key(table)) } else { String::new() };
        write.count += write
            .driver
            .execute(
                table.update(&*set).text(extra_assignments).append(keys()).uncached_if(sets_key),
            )
            .await?;
        write.progress.has_written = true;
        let news = write.read_back(if sets_key { remembered_key(table) } else { keys() }).await?;
        if news.len() != batch.len() {
            return Err(write.unhookable(
                "a row is no longer under its primary key; let the statement set the key, not a trigger"
            ));
        }
        write.push_updates(batch, news)?;
    }
    Ok(())
}

/// Assignments that change nothing, and put the row's key in variables.
///
/// Added to the user's `SET`, they tell which row was written. Assignments run from left to right,
/// so after the user's they see the new key.
pub(super) fn remember_key<DB: MysqlLike>(table: &TableSql<DB>) -> String {
    let assignment = |(n, column): (usize, &String)| {
        let column = format!("{}.{column}", table.name);
        format!("{column} = IF((@thorn_key_{n} := {column}) IS NULL, {column}, {column})")
    };
    table.key.iter().enumerate().map(assignment).collect::<Vec<_>>().join(", ")
}

/// ` WHERE` the key is the one in those variables.
pub(super) fn remembered_key<DB: MysqlLike>(table: &TableSql<DB>) -> Query<'static, DB> {
    let tests: Vec<_> = table
        .key
        .iter()
        .enumerate()
        .map(|(n, column)| format!("{column} = @thorn_key_{n}"))
        .collect();
    Query::new().text(format!(" WHERE {}", tests.join(" AND "))).uncached()
}
