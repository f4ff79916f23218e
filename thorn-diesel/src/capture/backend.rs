//! What capture needs of a back end.

use crate::connection::{AnyModel, Driver, ResultFuture, Session};
use crate::sql::NamedStatement;
use crate::write::{TableSql, WriteBackend};

/// The triggers of one kind of database. `resource` is a table's name in Rust, and `table` its quoted
/// name in SQL.
pub trait Triggers: Sync {
    /// The script that installs or replaces the triggers of a table.
    fn install_script<'c>(
        &self,
        session: &'c mut dyn Session,
        resource: &'c str,
        table: &'c str,
    ) -> ResultFuture<'c, String>;

    /// The script that removes them.
    fn removal_script(&self, resource: &str, table: &str) -> String;

    /// Whether the table has the triggers that the install script would make.
    fn are_current<'c>(
        &self,
        session: &'c mut dyn Session,
        resource: &'c str,
        table: &'c str,
    ) -> ResultFuture<'c, bool>;

    /// The statement that sets or clears the context which this transaction's triggers save.
    fn set_context(&self) -> &'static NamedStatement;
}

/// A row as a trigger saved it.
#[cfg_attr(not(any(feature = "sqlite", feature = "_postgres")), allow(dead_code))]
pub struct SavedRow<'a> {
    /// The names of the table's columns at the time, as a JSON array.
    pub(crate) columns: &'a str,
    /// Their values, in the back end's own form.
    pub(crate) values: &'a str,
}

/// A back end whose saved rows can be decoded.
pub trait CaptureBackend: WriteBackend {
    /// `session` as a driver, if it is one of the store's connections to this back end.
    fn driver(session: &mut dyn Session) -> Option<&mut dyn Driver<Self>>;

    /// Decodes saved rows into the table's model, in order.
    fn decode_rows<'c>(
        driver: &'c mut dyn Driver<Self>,
        table: &'c TableSql<Self>,
        rows: &'c [SavedRow<'c>],
    ) -> ResultFuture<'c, Vec<AnyModel>>;
}
