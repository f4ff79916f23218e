//! What the store needs of a back end, beside the spelling of its statements.

use std::time::Duration;

use super::OldSnapshot;
use crate::connection::{ResultFuture, Session};
use crate::sql::Dialect;

/// The SQL that takes one storage format to the next. Running it a second time changes nothing.
pub struct FormatStep {
    /// Indexes on the tables as they were before. They come first, so the processes of the older
    /// format work on while they are built, and those of the newer one can rely on them.
    pub indexes: &'static str,
    /// All else, and last the new number in `thorn_meta`.
    pub tables: &'static str,
}

/// How a database gets Thorn's tables.
pub trait Migrations: Sync {
    /// The step from storage format `n` to `n + 1`, at index `n`.
    fn migrations(&self) -> &'static [FormatStep];

    /// Why the database cannot hold all text, if it cannot.
    fn text_fault<'c>(&self, _session: &'c mut dyn Session) -> ResultFuture<'c, Option<String>> {
        Box::pin(async { Ok(None) })
    }

    /// Builds a step's `indexes` without blocking writers, if that takes more than running the script,
    /// and says whether it did. `spare` is a second connection.
    fn build_indexes_online<'c>(
        &self,
        _session: &'c mut dyn Session,
        _spare: &'c mut dyn Session,
        _indexes: &'static str,
    ) -> ResultFuture<'c, bool> {
        Box::pin(async { Ok(false) })
    }

    /// Drops what only this database has.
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

/// Whether a transaction may write.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Access {
    ReadOnly,
    ReadWrite,
    /// It may write, and a crash of the server may undo it even after its commit.
    Volatile,
}

/// How a writer finds out that an event has been stored before. `repeats.rs` has the reasons.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Repeats {
    /// The insert of the event skips it.
    SkippedByInsert,
    /// The insert of its key says whether that is new.
    KeyIsReturned,
    /// It inserts the key with a token, and then looks whether the stored key has that.
    KeyHasToken,
}

impl Repeats {
    /// Whether there is a table `thorn_idempotency_keys`.
    pub(crate) fn uses_keys(self) -> bool {
        self != Self::SkippedByInsert
    }
}

/// How the store's transactions and notifications work in a database.
///
/// A `limit` is how long the server should let one statement run, or wait for a client that has
/// gone silent inside a transaction. It is what frees the locks of a frozen process.
pub trait StoreDialect: Dialect + Migrations {
    /// Begins a transaction in which each statement sees all that has committed.
    fn begin(&self, access: Access, limit: Option<Duration>) -> String;

    /// Turns the open transaction from [`Access::Volatile`] into [`Access::ReadWrite`], if they differ.
    fn make_durable(&self) -> Option<&'static str> {
        None
    }

    /// Sets the limit, and whatever else [`begin`](Self::begin) does not, for a new connection.
    fn set_up_session(&self, _limit: Duration) -> Option<String> {
        None
    }

    /// Whether a statement outside a transaction lacks what [`begin`](Self::begin) sets.
    fn sets_up_each_transaction(&self) -> bool {
        false
    }

    /// The statement that has the prepared ones planned anew, where a plan can go out of date.
    fn discard_plans(&self) -> Option<&'static str> {
        None
    }

    /// Whether the limit of [`set_up_session`](Self::set_up_session) also ends a connection that is idle outside a transaction.
    fn limits_idle_sessions(&self) -> bool {
        false
    }

    /// Shortens the open transaction's wait for a table's lock, if a query can meet one.
    fn limit_lock_wait(&self, _limit: Duration) -> Option<String> {
        None
    }

    /// Ends the store's transactions, of any process, that have outlived their limit all the same.
    fn end_overdue_transactions(&self) -> Option<&'static str> {
        None
    }

    /// The oldest snapshot, as far as this connection's user may see it.
    fn oldest_snapshot<'c>(
        &self,
        session: &'c mut dyn Session,
    ) -> ResultFuture<'c, Option<OldSnapshot>>;

    /// A query for the names of a table's columns, which gives none if there is no such table. Its
    /// values are the schema, which may be NULL, and the table's name.
    fn select_column_names(&self) -> &'static str;

    /// Whether the queries of a `WITH` can write.
    fn has_writing_queries(&self) -> bool {
        false
    }

    /// Whether ids come from sequences that are apart from their tables, and so can fall behind.
    fn has_sequences(&self) -> bool {
        false
    }

    /// How a writer finds out that an event has been stored before.
    fn repeats(&self) -> Repeats {
        Repeats::SkippedByInsert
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
