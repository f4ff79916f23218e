//! What differs between databases. Each has a folder that implements these two traits.

use std::ops::DerefMut;

use crate::capture::Triggers;
use crate::connection::{Driver, Mode, ResultFuture, Session};
use crate::sql::{Rows, Sql};
use crate::write::WriteBackend;

/// The SQL for Thorn's own tables, where it is not the same everywhere.
pub trait Dialect: Sync {
    /// The SQL that takes storage format `n` to `n + 1`, at index `n`.
    fn migrations(&self) -> &'static [&'static str];

    /// Drops what `DROP TABLE` leaves behind.
    fn teardown(&self) -> &'static str {
        ""
    }

    /// Counts the tables called `thorn_meta` that this connection sees.
    fn count_meta_tables(&self) -> &'static str;

    /// Opens a transaction in which no other process migrates.
    fn begin_migration<'c>(&self, session: &'c mut dyn Session) -> ResultFuture<'c, ()>;

    /// Releases what [`begin_migration`](Self::begin_migration) took, if the commit does not.
    fn end_migration(&self) -> Option<&'static str> {
        None
    }

    /// Lets one of the store's transactions wait for its client without limit.
    fn allow_slow_client(&self) -> Option<&'static str> {
        None
    }

    /// The size in bytes of a text column.
    fn byte_length(&self, column: &str) -> String {
        format!("octet_length({column})")
    }

    /// Begins one of the store's transactions, in which each statement sees all that has committed.
    fn begin_store(&self) -> &'static str;

    /// Makes a `SELECT` lock its rows.
    fn for_update(&self) -> &'static str {
        " FOR UPDATE"
    }

    /// The database's time.
    fn now(&self) -> Sql<'static>;

    /// The test that what precedes it is one of `ids`, which are not empty.
    fn among(&self, ids: &[i64]) -> Sql<'static> {
        let list: Vec<_> = ids.iter().map(i64::to_string).collect();
        Sql::new(format!(" IN ({})", list.join(", "))).uncached()
    }

    /// The most rows in one statement.
    fn batch_rows(&self) -> usize;

    /// `rows` as a table called `v`.
    fn table_of<'a>(&self, rows: Rows<'a>) -> Sql<'a>;

    /// `rows` as what follows the columns of an `INSERT`, each with `last` as one more value.
    fn values_of<'a>(&self, rows: Rows<'a>, last: Option<&Sql<'a>>) -> Sql<'a> {
        Sql::new("VALUES ").append(rows.tuples(last))
    }

    /// Copies `columns` from `rows` into the rows of `table` that join them `on` a condition.
    fn update_from<'a>(&self, table: &str, rows: Sql<'a>, columns: &[&str], on: &str) -> Sql<'a> {
        let set = columns
            .iter()
            .map(|column| format!("{column} = v.{column}"))
            .collect::<Vec<_>>()
            .join(", ");
        Sql::new(format!("UPDATE {table} SET {set} FROM ")).append(rows).push(" WHERE ").push(on)
    }

    /// Where events are inserted.
    fn outbox(&self) -> &'static str {
        "thorn_events"
    }

    /// Where events are inserted that wait behind saved changes.
    fn changes(&self) -> &'static str {
        "thorn_changes"
    }

    /// Makes an insert into the registry renew an entry that exists.
    fn renew_registered(&self) -> &'static str {
        " ON CONFLICT (kind, name) DO UPDATE SET detail = excluded.detail, seen_at = excluded.seen_at"
    }

    /// The SQL of trigger capture, if the database has it.
    fn triggers(&self) -> Option<&'static dyn Triggers> {
        None
    }

    /// Makes the insert of events skip an event whose id is stored already.
    fn skip_repeated_events(&self) -> &'static str;

    /// Statements around that insert which keep the user's last generated id as it was.
    fn keep_last_id(&self) -> Option<[&'static str; 2]> {
        None
    }

    /// The statements that wake other processes, and that ask to be woken.
    fn notify_and_listen(&self) -> Option<[&'static str; 2]> {
        None
    }
}

/// A Diesel back end that Thorn can hook.
#[diagnostic::on_unimplemented(
    message = "Thorn was built without support for `{Self}`",
    note = "turn on the feature of `thorn-diesel` that is named after the database"
)]
pub trait Backend: WriteBackend {
    /// The SQL for Thorn's own tables.
    const DIALECT: &'static dyn Dialect;
}

/// A connection of Diesel or diesel-async that Thorn can hook. It cannot be implemented elsewhere.
#[diagnostic::on_unimplemented(
    message = "Thorn cannot hook a `{Self}`",
    note = "turn on the feature of `thorn-diesel` for this kind of connection, such \
            as `postgres` or `async-postgres`"
)]
pub trait Connection: Send + 'static {
    /// Diesel's back end for the connection.
    type Backend: Backend;

    /// [`Blocking`] or [`Async`].
    type Mode: Mode;

    #[doc(hidden)]
    fn driver(&mut self) -> &mut dyn Driver<Self::Backend>;
}

/// A [`Connection`], or a pool's handle on one. `Via` is inferred.
#[diagnostic::on_unimplemented(
    message = "Thorn cannot hook a `{Self}`",
    note = "pass `&mut` a connection of Diesel or diesel-async, or of their pools",
    note = "each kind of connection needs its feature of `thorn-diesel`, such \
            as `postgres` or `async-postgres`"
)]
pub trait AsConnection<Via> {
    /// The connection itself.
    type Connection: Connection;

    #[doc(hidden)]
    fn as_connection(&mut self) -> &mut Self::Connection;
}

pub struct Itself;
pub struct Pointer;

#[diagnostic::do_not_recommend]
impl<C: Connection> AsConnection<Itself> for C {
    type Connection = C;

    fn as_connection(&mut self) -> &mut C {
        self
    }
}

#[diagnostic::do_not_recommend]
impl<P: DerefMut<Target: Connection + Sized>> AsConnection<Pointer> for P {
    type Connection = P::Target;

    fn as_connection(&mut self) -> &mut P::Target {
        self
    }
}
