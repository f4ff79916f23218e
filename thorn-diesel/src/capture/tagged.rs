//! What SQLite's and MySQL's triggers share. They name each column, and save a row as *tagged*
//! values with commas between them.
//!
//! | Value | Is |
//! |---|---|
//! | `n` | NULL |
//! | `u` | not saved |
//! | `i42`, `r4.2e+01` | an integer or a float, on SQLite |
//! | `t6869` | text, as the hexadecimal digits of its UTF-8. MySQL saves numbers and times so too |
//! | `b6869` | bytes |

use thorn_core::Error as ThornError;

use super::header::{Misfit, damaged, place_by_name};
use super::{CapturedTable, ModelColumns, SavedColumn, SavedRow};
use crate::connection::{ResultFuture, Session};
use crate::error::{Error, Result};
use crate::sql::row_struct;

pub(crate) const UNSAVED: &str = "u";

/// What a migration needs to know of triggers that name each column.
pub trait TaggedTriggers: Sync {
    /// The columns in order of the table with this quoted name, or none if there is no such table.
    fn columns<'c>(
        &self,
        session: &'c mut dyn Session,
        table: &'c str,
    ) -> ResultFuture<'c, Vec<TableColumn>>;

    /// The quoted name of the table that has this one's triggers now, if any has.
    fn find_table<'c>(
        &self,
        session: &'c mut dyn Session,
        table: &'c CapturedTable,
    ) -> ResultFuture<'c, Option<String>>;

    /// An expression for the column's tagged value, which leaves a large one unsaved.
    fn tag(&self, column: &TableColumn) -> String;

    /// The value that `tagged` stands for, as SQL.
    fn literal(&self, column: &TableColumn, tagged: &str) -> Result<String>;

    /// The script that makes the temporary table `thorn_default`, with that column of `table`, and
    /// one row that has its default.
    fn default_script(&self, table: &str, column: &TableColumn) -> String;

    /// The statement that drops that table, if it is there.
    fn drop_default(&self) -> &'static str;

    /// The script that lets a migration change the table, and loses no write of anyone else.
    fn suspend_script(&self, table: &CapturedTable) -> Option<String>;

    /// What the connection that migrates runs first and last, so that its own writes are not saved.
    fn around_migration(&self) -> [&'static str; 2];
}

row_struct! {
    /// A column, as the catalog has it now.
    #[derive(Clone, Debug, PartialEq)]
    pub struct TableColumn {
        pub(crate) name: String,
        /// The family of its type. A value reads the same in all types of one family.
        pub(crate) kind: String,
        /// Its place in the primary key, from 1, or 0.
        pub(crate) key_place: usize,
        /// Its default as SQL, unless that can differ between rows.
        pub(crate) constant_default: Option<String>,
    }
}

impl TableColumn {
    pub(crate) fn quoted(&self) -> String {
        quoted(&self.name)
    }

    pub(crate) fn to_saved(&self) -> SavedColumn {
        SavedColumn(self.name.clone(), self.kind.clone())
    }
}

/// Both databases take these quotes.
pub(crate) fn quoted(name: &str) -> String {
    format!("`{}`", name.replace('`', "``"))
}

/// The `columns` of a [`Header`](super::Header), as JSON.
pub(crate) fn columns_json(columns: &[TableColumn]) -> String {
    serde_json::json!(Vec::from_iter(columns.iter().map(TableColumn::to_saved))).to_string()
}

/// The tagged value in `row` of each of `columns`.
pub(crate) fn align<'r>(
    row: &SavedRow<'r>,
    columns: &[TableColumn],
) -> Result<Vec<Result<&'r str, Misfit>>> {
    let saved = row.header.live_columns();
    let values = Vec::from_iter(row.values.split(','));
    if values.len() != saved.len() {
        return Err(damaged());
    }
    let saved_names = Vec::from_iter(saved.iter().map(|column| column.name()));
    let names = Vec::from_iter(columns.iter().map(|column| column.name.as_str()));
    let value_of = |(place, column): (usize, &TableColumn)| {
        let saved_place = place_by_name(&saved_names, &names, place).ok_or(Misfit::NotSaved)?;
        match values[saved_place] {
            UNSAVED => Err(Misfit::NotSaved),
            _ if saved[saved_place].kind().is_some_and(|kind| kind != column.kind) => {
                Err(Misfit::OtherType)
            }
            value => Ok(value),
        }
    };
    Ok(columns.iter().enumerate().map(value_of).collect())
}

/// Each of `columns` that the model reads, with its tagged value in `row`.
pub(crate) fn values_for_model<'c, 'r>(
    row: &SavedRow<'r>,
    columns: &'c [TableColumn],
    reads: &ModelColumns,
) -> Result<Vec<(&'c TableColumn, &'r str)>> {
    let names = Vec::from_iter(columns.iter().map(|column| column.name.clone()));
    if let Some(missing) = reads.missing_from(&names).first() {
        return Err(Misfit::NotInTable.of_column(missing));
    }
    let read =
        columns.iter().zip(align(row, columns)?).filter(|(own, _)| reads.contains(&own.name));
    read.map(|(column, value)| Ok((column, value.map_err(|why| why.of_column(&column.name))?)))
        .collect()
}

pub(crate) fn from_hex(digits: &str) -> Result<Vec<u8>> {
    let digit = |digit: u8| char::from(digit).to_digit(16);
    let byte = |pair: &[u8]| u8::try_from(digit(pair[0])? * 16 + digit(*pair.get(1)?)?).ok();
    digits.as_bytes().chunks(2).map(|pair| byte(pair).ok_or_else(damaged)).collect()
}

pub(crate) fn no_such_table(table: &CapturedTable) -> Error {
    ThornError::NotFound(format!("table {}; create it before its triggers", table.name)).into()
}
