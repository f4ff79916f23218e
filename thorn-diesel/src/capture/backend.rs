//! What capture needs of a back end.

use super::{CapturedTable, Header, Note, OpenNote, TaggedTriggers};
use crate::connection::{AnyModel, Driver, QueryFuture, ResultFuture, Session};
use crate::sql::NamedStatement;
use crate::write::{TableSql, WriteBackend};

/// The triggers of one kind of database.
pub trait Triggers: Sync {
    /// The script that installs or replaces the triggers of a table. If it has been renamed, they take
    /// the place of those that it had as `former`.
    fn install_script<'c>(
        &self,
        session: &'c mut dyn Session,
        table: &'c CapturedTable,
        former: Option<&'c CapturedTable>,
    ) -> ResultFuture<'c, String>;

    /// The script that removes them.
    fn removal_script(&self, table: &CapturedTable) -> String;

    /// Whether their state is other than missing. It asks the catalog less, for a writer's sake.
    fn are_present<'c>(
        &self,
        session: &'c mut dyn Session,
        table: &'c CapturedTable,
    ) -> ResultFuture<'c, bool>;

    fn state<'c>(
        &self,
        session: &'c mut dyn Session,
        table: &'c CapturedTable,
    ) -> ResultFuture<'c, TriggerState>;

    /// Why no trigger can capture the table as it is, with the fix.
    fn refusal<'c>(
        &self,
        _session: &'c mut dyn Session,
        _table: &'c CapturedTable,
    ) -> ResultFuture<'c, Option<String>> {
        Box::pin(async { Ok(None) })
    }

    /// The writes to the table for which the server runs no trigger, each with what to do instead.
    fn limits<'c>(
        &self,
        _session: &'c mut dyn Session,
        _table: &'c CapturedTable,
    ) -> ResultFuture<'c, Vec<String>> {
        Box::pin(async { Ok(Vec::new()) })
    }

    /// Whether the triggers see the rows that a `REPLACE` deletes.
    fn see_replaced_rows(&self) -> bool {
        true
    }

    /// The statement that sets or clears the context which this transaction's triggers save.
    fn set_context(&self) -> &'static NamedStatement;

    /// What a hooked statement starts with, where the triggers read the note from its text.
    fn comment(&self, _note: &Note) -> String {
        String::new()
    }

    /// Runs before a hooked statement, where they cannot.
    fn open_note<'c>(
        &self,
        _session: &'c mut dyn Session,
        _note: &'c Note,
    ) -> QueryFuture<'c, Option<OpenNote>> {
        Box::pin(async { Ok(None) })
    }

    /// Runs after the statement, if that has given something.
    fn close_note<'c>(
        &self,
        _session: &'c mut dyn Session,
        _note: &'c Note,
        _open: &'c OpenNote,
    ) -> QueryFuture<'c, ()> {
        Box::pin(async { Ok(()) })
    }

    /// More about the triggers, if they name each column.
    fn tagged(&self) -> Option<&'static dyn TaggedTriggers> {
        None
    }
}

/// How a table's triggers compare with those that the install script would make.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TriggerState {
    /// Some writes are not saved.
    Missing,
    /// They no longer fit the table or the model.
    Drifted,
    /// They differ, but save all that is needed, as those of an earlier release do.
    Working,
    /// They are there, but this account may neither see nor replace them.
    #[cfg_attr(not(feature = "_mysql"), allow(dead_code))]
    Hidden,
    Current,
}

/// A row as a trigger saved it.
pub struct SavedRow<'a> {
    pub(crate) header: &'a Header,
    /// In the back end's own form.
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
