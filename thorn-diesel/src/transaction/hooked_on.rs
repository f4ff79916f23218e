//! The bound for a function that both reads and writes on whatever its caller has hooked.

use super::{Hooked, HookedConnection, Transaction};
use crate::backend::Connection;

/// The bound for a function that runs both Thorn's statements and Diesel's on a connection `C`.
///
/// A [`Transaction`] and a [`Hooked`] connection implement it, and nothing else can.
///
/// ```
/// # include!(concat!(env!("CARGO_MANIFEST_DIR"), "/src/doctest_setup.rs"));
/// # fn main() { example!(|thorn, conn, events| {
/// use thorn_diesel::{Error, HookedOn};
///
/// fn remove_first(db: &mut impl HookedOn<SqliteConnection>) -> Result<usize, Error> {
///     let id: i32 = articles::table.select(articles::id).first(db.conn())?;
///     thorn_diesel::delete(articles::table.find(id)).execute(db)
/// }
///
/// remove_first(&mut thorn.on(conn))?;
/// thorn.transaction(conn, |tx| remove_first(tx))?;
/// assert_eq!(events.names(), ["article.removed", "article.removed"]);
/// # }); }
/// ```
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not a hooked `{C}`",
    label = "pass the `tx` of `thorn.transaction(conn, |tx| ..)`, or `&mut thorn.on(conn)`"
)]
pub trait HookedOn<C: Connection>: HookedConnection<Backend = C::Backend, Mode = C::Mode> {
    /// Lends the plain connection, for Diesel's own queries.
    ///
    /// Their writes give no events, unless the model has `capture = triggers`.
    fn conn(&mut self) -> &mut C;
}

impl<C: Connection> HookedOn<C> for Transaction<'_, C> {
    fn conn(&mut self) -> &mut C {
        Transaction::conn(self)
    }
}

impl<C: Connection> HookedOn<C> for Hooked<'_, C> {
    fn conn(&mut self) -> &mut C {
        Hooked::conn(self)
    }
}
