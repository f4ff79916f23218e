//! Capture on the writer's side: what a hooked write to a captured model has to check.

use std::sync::PoisonError;

use super::{Capture, CapturedTable, ModelColumns, Triggers};
use crate::connection::{ResultFuture, Session};
use crate::error::{Error, Result};
use crate::model::Hooks;
use crate::write::{Statement, Verb, WriteBackend};

impl Capture {
    /// Fails unless the triggers of the writer's database will see all that `statement` does.
    pub fn check_write<'c, DB: WriteBackend>(
        &'c self,
        session: &'c mut dyn Session,
        triggers: &'static dyn Triggers,
        hooks: &'static dyn Hooks<DB>,
        statement: &Statement<'_, DB>,
    ) -> ResultFuture<'c, ()> {
        // A statement is not `Sync`, so the future must not borrow it.
        let replaces =
            matches!(statement, Statement::Insert(insert) if insert.verb == Verb::Replace);
        Box::pin(async move {
            let name = hooks.resource().name();
            let refuse = |reason| Err(Error::Unhookable { table: name.to_owned(), reason });
            if replaces && !triggers.see_replaced_rows() {
                return refuse(
                    "SQLite runs no trigger for the rows that REPLACE deletes; use \
                     `on_conflict(..).do_update()`",
                );
            }
            let checked = || self.checked_tables.lock().unwrap_or_else(PoisonError::into_inner);
            if checked().contains(name) {
                return Ok(());
            }
            if !has_triggers(session, triggers, hooks).await? {
                return refuse(
                    "its triggers are missing; register it with `.model::<..>()`, \
                     and call `thorn.install_triggers()`",
                );
            }
            checked().insert(name);
            Ok(())
        })
    }
}

/// Whether each write to the model's table is saved. Triggers that have drifted still do that, as for
/// another release's model.
pub(super) async fn has_triggers<DB: WriteBackend>(
    session: &mut dyn Session,
    triggers: &dyn Triggers,
    hooks: &dyn Hooks<DB>,
) -> Result<bool> {
    let name = &hooks.table()?.name;
    let table = CapturedTable::new(hooks.resource().name(), name, ModelColumns::all());
    triggers.are_present(session, &table).await
}
