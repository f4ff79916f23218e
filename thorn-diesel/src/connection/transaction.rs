//! How a user's transaction begins, and how Thorn can tell that it has failed.

use diesel::connection::TransactionManagerStatus;
use diesel::result::Error as DieselError;

use super::{QueryFuture, Session};

/// A transaction's isolation level. On SQLite every transaction is serializable.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Isolation {
    /// Each statement sees what had committed when it began.
    ReadCommitted,
    /// All see what had committed when the first began.
    RepeatableRead,
    /// Transactions act as if they ran one after another.
    Serializable,
}

impl Isolation {
    #[cfg(any(feature = "_postgres", feature = "_mysql"))]
    pub(crate) fn sql(self) -> &'static str {
        match self {
            Self::ReadCommitted => "READ COMMITTED",
            Self::RepeatableRead => "REPEATABLE READ",
            Self::Serializable => "SERIALIZABLE",
        }
    }
}

/// The SQL around a user's transaction, where databases differ.
pub trait TransactionDialect: Sync {
    /// The statement that begins one.
    fn begin(&self, isolation: Option<Isolation>) -> String;

    /// Makes a connection wait for locks instead of failing, and says whether it did not already.
    fn enable_lock_wait<'c>(&self, _session: &'c mut dyn Session) -> QueryFuture<'c, bool> {
        Box::pin(async { Ok(false) })
    }

    /// Whether `error` would have been a wait after [`enable_lock_wait`](Self::enable_lock_wait).
    fn is_busy(&self, _error: &DieselError) -> bool {
        false
    }

    /// A statement to run when Thorn joins a transaction that Diesel opened.
    fn on_join(&self) -> Option<&'static str> {
        None
    }

    /// Whether Diesel has seen the database roll the open transaction back.
    fn is_rolled_back(&self, _status: &TransactionManagerStatus) -> bool {
        false
    }

    /// Whether a statement that fails leaves its transaction unable to commit.
    fn is_ended_by_any_error(&self) -> bool {
        false
    }

    /// A statement that fails if the open transaction can no longer commit.
    fn liveness_query(&self) -> Option<&'static str> {
        None
    }

    /// Whether a transaction that writes keeps all other writers out.
    fn has_one_writer(&self) -> bool {
        false
    }

    /// The statement that runs now the triggers which wait for the commit, if the database has such.
    fn run_deferred_triggers(&self) -> Option<&'static str> {
        None
    }

    /// Whether a rollback undoes the statement that sets the triggers' context.
    fn rolls_back_trigger_context(&self) -> bool {
        true
    }

    /// Keeps `number` in the session, until a rollback undoes that. It uses none of Thorn's tables,
    /// which a recording `Thorn` lacks.
    fn set_mark(&self, number: u32) -> String;

    /// The query for that number, or for 0 if every one has been undone.
    fn select_mark(&self) -> &'static str;

    /// `None` if each event is stored at once. That is best where a statement takes no round trip, or
    /// where a session cannot always keep a number that a rollback undoes.
    fn buffer_mark(&self) -> Option<BufferMark> {
        None
    }
}

/// The statements for a number in the session, which tells whether buffered events have been stored.
#[derive(Clone, Copy)]
pub struct BufferMark {
    /// It must take no snapshot, and must last beyond a `COMMIT` that the user sends as plain SQL.
    pub(crate) set: fn(i64) -> String,
    /// It gives NULL if there is none.
    pub(crate) select: &'static str,
}

/// Who will commit the outermost transaction on a connection.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Committer {
    /// Thorn does, and so can run code once it has.
    #[default]
    Thorn,
    /// Thorn has joined a transaction that the user opened with Diesel, and will not see it end.
    Diesel,
}
