//! Triggers on PostgreSQL. They save a row in its text form, which every type has and which is
//! exact, with the numbers and types of its columns. So they fit a table whatever a migration does.

mod catalog;
mod decode;
mod saved_row;
mod script;
mod state;

use std::any::Any;

use diesel::pg::Pg;

use crate::capture::{CaptureBackend, CapturedTable, Note, SavedRow, TriggerState, Triggers};
use crate::connection::{AnyModel, Driver, ResultFuture, Session};
use crate::sql::{NamedStatement, statements};
use crate::write::TableSql;

statements! {
    SET_CONTEXT = "SELECT set_config('thorn.context', coalesce(:context, ''), true)";
}

pub(super) struct PgTriggers;

impl Triggers for PgTriggers {
    fn install_script<'c>(
        &self,
        session: &'c mut dyn Session,
        table: &'c CapturedTable,
        former: Option<&'c CapturedTable>,
    ) -> ResultFuture<'c, String> {
        Box::pin(async move {
            let attributes = catalog::of_table(session, &table.name).await?;
            let install = script::install(table, &script::Function::new(table, &attributes));
            Ok(former.map(script::removal).unwrap_or_default() + &install)
        })
    }

    fn removal_script(&self, table: &CapturedTable) -> String {
        script::removal(table)
    }

    fn are_present<'c>(
        &self,
        session: &'c mut dyn Session,
        table: &'c CapturedTable,
    ) -> ResultFuture<'c, bool> {
        Box::pin(async move { Ok(state::find(session, table).await?.is_some()) })
    }

    fn state<'c>(
        &self,
        session: &'c mut dyn Session,
        table: &'c CapturedTable,
    ) -> ResultFuture<'c, TriggerState> {
        Box::pin(state::state(session, table))
    }

    fn refusal<'c>(
        &self,
        session: &'c mut dyn Session,
        table: &'c CapturedTable,
    ) -> ResultFuture<'c, Option<String>> {
        Box::pin(state::refusal(session, table))
    }

    fn set_context(&self) -> &'static NamedStatement {
        &SET_CONTEXT
    }

    fn comment(&self, note: &Note) -> String {
        format!("/* thorn {}={} */ ", note.resource, note.events)
    }
}

impl CaptureBackend for Pg {
    fn driver(session: &mut dyn Session) -> Option<&mut dyn Driver<Pg>> {
        Some((session as &mut dyn Any).downcast_mut::<super::connection::StoreConnection>()?)
    }

    fn decode_rows<'c>(
        driver: &'c mut dyn Driver<Pg>,
        table: &'c TableSql<Pg>,
        rows: &'c [SavedRow<'c>],
    ) -> ResultFuture<'c, Vec<AnyModel>> {
        Box::pin(decode::decode_rows(driver, table, rows))
    }
}
