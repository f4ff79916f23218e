//! What writing to a user's table needs of its back end.

use super::{Filter, Fragment, InsertParts, InsertSyntax, Write};
use crate::connection::{DriverBackend, ResultFuture};

/// A model keeps its table's SQL in an array, with a slot for each back end. Rust has no generic
/// statics, which could hold it by type.
#[derive(Clone, Copy)]
pub enum BackendSlot {
    Sqlite,
    Postgres,
    Mysql,
    Mariadb,
}

impl BackendSlot {
    pub const COUNT: usize = Self::Mariadb as usize + 1;
}

/// A back end that can run a user's statement and tell which rows it changed.
pub trait WriteBackend: DriverBackend {
    /// Its own slot in each model's cache of table SQL.
    const SLOT: BackendSlot;

    /// How it spells an insert.
    const INSERT_SYNTAX: InsertSyntax<Self>;

    /// The most bind parameters in one statement.
    const MAX_BINDS: usize;

    /// The most values for Diesel's `eq_any`.
    const MAX_IN_LIST: usize = 30_000;

    /// The most values in a list of keys that have one column.
    const MAX_KEYS: usize = 900;

    /// The most values in a list of composite keys.
    const MAX_COMPOSITE_KEYS: usize = 900;

    /// What goes before and after a list of composite keys that follows `IN`.
    const KEY_LIST: [&'static str; 2] = ["(", ")"];

    /// Makes a `SELECT` lock the rows that are about to be written.
    const LOCK: &'static str = " FOR UPDATE";

    /// Whether every kind of write has a `RETURNING` clause.
    const WRITES_RETURN: bool = true;

    /// Whether `DELETE` has a `RETURNING` clause.
    const DELETE_RETURNS: bool = true;

    /// Whether a statement with `RETURNING` may be prepared once and kept.
    const PREPARES_RETURNING: bool = true;

    /// Whether `RETURNING` refuses a column whose table has a schema before its name.
    const BARE_RETURNING: bool = false;

    /// Runs an insert, and adds its changes to `write`.
    fn insert<'c>(
        write: &'c mut Write<'_, Self>,
        insertion: InsertParts<'c, Self>,
    ) -> ResultFuture<'c, ()>;

    /// Runs an update, and adds its changes to `write`.
    fn update<'c>(
        write: &'c mut Write<'_, Self>,
        filter: Filter<'c, Self>,
        set: Fragment<'c, Self>,
    ) -> ResultFuture<'c, ()>;
}
