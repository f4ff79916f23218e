//! The public [`Connection`], and the [`Backend`] that joins what each lower layer needs of a database.
//!
//! They sit above those layers so that the one bound `C: Connection` implies all of their traits.

use std::ops::DerefMut;

use crate::capture::{CaptureBackend, Triggers};
use crate::connection::{Driver, Mode};
use crate::store::StoreDialect;

/// A Diesel back end that Thorn can hook.
#[diagnostic::on_unimplemented(
    message = "Thorn was built without support for `{Self}`",
    note = "turn on the feature of `thorn-diesel` that is named after the database"
)]
pub trait Backend: CaptureBackend {
    /// The SQL for Thorn's own tables.
    const STORE: &'static dyn StoreDialect;

    /// The triggers of capture.
    const TRIGGERS: &'static dyn Triggers;
}

/// A connection of Diesel or diesel-async that Thorn supports. It cannot be implemented elsewhere.
#[diagnostic::on_unimplemented(
    message = "Thorn cannot hook a `{Self}`",
    note = "for a pooled or a generic connection, use the bound `thorn_diesel::AsConnection`, whose \
            documentation has an example",
    note = "if it is one of Diesel's or diesel-async's own, turn on its feature of `thorn-diesel`, such \
            as `postgres` or `async-postgres`"
)]
pub trait Connection: Send + 'static {
    /// Diesel's back end for the connection.
    type Backend: Backend;

    /// [`Blocking`](crate::Blocking) or [`Async`](crate::Async).
    type Mode: Mode;

    #[doc(hidden)]
    fn driver(&mut self) -> &mut dyn Driver<Self::Backend>;
}

/// Implements [`Connection`] for a type that is a [`Driver`].
macro_rules! hookable {
    ($connection:ty, $backend:ty, $mode:ident) => {
        impl $crate::backend::Connection for $connection {
            type Backend = $backend;
            type Mode = $crate::connection::$mode;

            fn driver(&mut self) -> &mut dyn $crate::connection::Driver<$backend> {
                self
            }
        }
    };
}
pub(crate) use hookable;

/// A [`Connection`], or a pool's handle on one. `Via` is inferred.
///
/// A function that is generic over its connection adds this bound, and still takes both:
///
/// ```
/// # include!(concat!(env!("CARGO_MANIFEST_DIR"), "/src/doctest_setup.rs"));
/// # fn main() { example!(|thorn, conn, events| {
/// use diesel::{connection::LoadConnection, sqlite::Sqlite};
/// use thorn_diesel::AsConnection;
///
/// fn remove_first<C, Via>(thorn: &Thorn, conn: &mut C) -> QueryResult<usize>
/// where
///     C: LoadConnection<Backend = Sqlite> + AsConnection<Via, Connection = SqliteConnection>,
/// {
///     let id: i32 = articles::table.select(articles::id).first(conn)?;
///     Ok(thorn_diesel::delete(articles::table.find(id)).execute(&mut thorn.on(conn))?)
/// }
/// # remove_first(&thorn, conn)?;
/// # assert_eq!(events.names(), ["article.removed"]);
/// # }); }
/// ```
///
/// It goes beside diesel-async's `AsyncConnection` in the same way. For an enum that derives
/// `MultiConnection`, match on it and hook the connection in each variant.
#[diagnostic::on_unimplemented(
    message = "Thorn cannot hook a `{Self}`",
    label = "expected `&mut` a connection of Diesel or diesel-async, or of their pools",
    note = "if the type is generic, give it a bound such as \
            `thorn_diesel::AsConnection<Via, Connection = PgConnection>`, with `Via` as one more type \
            parameter; the documentation of `AsConnection` has an example",
    note = "if it is a `MultiConnection`, match on it and hook the connection in each variant",
    note = "if it is one of Diesel's or diesel-async's own, turn on its feature of `thorn-diesel`, such \
            as `postgres` or `async-postgres`"
)]
pub trait AsConnection<Via> {
    /// The connection itself.
    type Connection: Connection;

    #[doc(hidden)]
    fn as_connection(&mut self) -> &mut Self::Connection;
}

/// The two values of `Via`, which keep the impls below from overlapping.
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
