//! What differs between databases. Each has a folder that implements these two traits.

use std::hash::Hash;
use std::ops::DerefMut;

use diesel::QueryResult;
use diesel::backend::{Backend as DieselBackend, DieselReserveSpecialization};
use diesel::connection::TransactionManagerStatus;
use diesel::query_builder::{AstPass, QueryFragment};

use crate::capture::Triggers;
use crate::connection::{Driver, Isolation, Mode, QueryFuture, ResultFuture, Session};
use crate::sql::{Param, Rows, Sql};
use crate::write::{Filter, Fragment, InsertParts, Write};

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

    /// Begins a user's transaction.
    fn begin(&self, isolation: Option<Isolation>) -> String;

    /// Readies a user's connection for writing, and says whether it had to.
    fn prepare<'c>(&self, _session: &'c mut dyn Session) -> QueryFuture<'c, bool> {
        Box::pin(async { Ok(false) })
    }

    /// Runs when Thorn joins a transaction that it did not open.
    fn join(&self) -> Option<&'static str> {
        None
    }

    /// Whether `error` would have been a wait, had the connection been [prepared](Self::prepare).
    fn is_busy(&self, _error: &diesel::result::Error) -> bool {
        false
    }

    /// Whether Diesel has seen the database roll the open transaction back.
    fn is_rolled_back(&self, _status: &TransactionManagerStatus) -> bool {
        false
    }

    /// A statement that fails if the open transaction can no longer commit.
    fn liveness_query(&self) -> Option<&'static str> {
        None
    }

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
pub trait Backend:
    DieselBackend<QueryBuilder: Default> + DieselReserveSpecialization + Default + Send + Sync + 'static
{
    /// The SQL for Thorn's own tables.
    const DIALECT: &'static dyn Dialect;

    /// A number below 4 that no other back end has.
    const INDEX: usize;

    /// The most values for Diesel's `eq_any`.
    const MAX_IN_LIST: usize = 30_000;

    /// Whether every kind of write has a `RETURNING` clause.
    const WRITES_RETURN: bool = true;

    /// Whether a statement with `RETURNING` may be prepared once and kept.
    const PREPARES_RETURNING: bool = true;

    /// The most bind parameters in one statement.
    const MAX_BINDS: usize;

    /// A column's value as the database sent it, which can be bound again whatever its type.
    type Raw: QueryFragment<Self> + Clone + Eq + Hash + Send + Sync + 'static;

    /// Keeps a value.
    fn keep(value: Option<Self::RawValue<'_>>) -> Self::Raw;

    /// Reads an integer of any width.
    fn read_int(value: Self::RawValue<'_>) -> Option<i64>;

    /// Reads text or bytes.
    fn read_bytes(value: Self::RawValue<'_>) -> Vec<u8>;

    /// Binds a parameter of one of Thorn's own statements.
    fn bind<'b>(param: &'b Param<'_>, out: AstPass<'_, 'b, Self>) -> QueryResult<()>;

    /// Whether `RETURNING` takes columns only without a schema.
    const BARE_RETURNING: bool = false;

    /// What goes around a list of composite keys after `IN`.
    const KEY_LIST: [&'static str; 2] = ["(", ")"];

    /// The most values in a list of simple keys.
    const MAX_KEYS: usize = 900;

    /// The same for composite keys.
    const MAX_COMPOSITE_KEYS: usize = 900;

    /// Makes a `SELECT` lock the rows that are about to be written.
    const LOCK: &'static str = " FOR UPDATE";

    /// Runs an insert, and captures its changes.
    fn insert<'c>(
        write: &'c mut Write<'_, Self>,
        insertion: InsertParts<'c, Self>,
    ) -> ResultFuture<'c, ()>;

    /// Runs an update, and captures its changes.
    fn update<'c>(
        write: &'c mut Write<'_, Self>,
        filter: Filter<'c, Self>,
        set: Fragment<'c, Self>,
    ) -> ResultFuture<'c, ()>;

    /// Whether `DELETE` has a `RETURNING` clause.
    const DELETE_RETURNS: bool = true;
}

/// Binds a parameter that is not an array, which every database does alike.
macro_rules! bind_scalar {
    ($param:expr, $out:expr) => {{
        use diesel::sql_types::{BigInt, Binary, Nullable, Text};
        match $param {
            Param::Int(value) => $out.push_bind_param::<Nullable<BigInt>, _>(value),
            Param::Text(value) => $out.push_bind_param::<Nullable<Text>, _>(value),
            Param::Bytes(value) => $out.push_bind_param::<Nullable<Binary>, _>(value),
            #[allow(unreachable_patterns)]
            _ => Err(diesel::result::Error::QueryBuilderError("only PostgreSQL has arrays".into())),
        }
    }};
}
pub(crate) use bind_scalar;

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
