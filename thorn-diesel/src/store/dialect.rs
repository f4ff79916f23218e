//! What the store needs of a back end, beside the spelling of its statements.

use crate::connection::{ResultFuture, Session};
use crate::sql::Dialect;

/// How a database gets Thorn's tables.
pub trait Migrations: Sync {
    /// The SQL that takes storage format `n` to `n + 1`, at index `n`.
    fn migrations(&self) -> &'static [&'static str];

    /// Drops what `DROP TABLE` would leave behind.
    fn teardown(&self) -> &'static str {
        ""
    }

    /// Opens a transaction in which no other process migrates.
    fn begin_migration<'c>(&self, session: &'c mut dyn Session) -> ResultFuture<'c, ()>;

    /// Releases the lock of [`begin_migration`](Self::begin_migration), if the commit does not.
    fn end_migration(&self) -> Option<&'static str> {
        None
    }
}

/// How the store's transactions and notifications work in a database.
pub trait StoreDialect: Dialect + Migrations {
    /// Begins a transaction in which each statement sees all that has committed.
    fn begin(&self) -> &'static str;

    /// Lifts any limit that [`begin`](Self::begin) sets on the time between two statements.
    fn allow_slow_client(&self) -> Option<&'static str> {
        None
    }

    /// Saves the id that the connection generated last, before Thorn inserts on a user's connection.
    fn save_last_insert_id(&self) -> Option<&'static str> {
        None
    }

    /// Puts that id back.
    fn restore_last_insert_id(&self) -> Option<&'static str> {
        None
    }

    /// The statement that wakes the workers of other processes.
    fn notify(&self) -> Option<&'static str> {
        None
    }

    /// The statement that asks to be woken so.
    fn listen(&self) -> Option<&'static str> {
        None
    }
}
