//! Trigger capture: the database saves each change in `thorn_changes`, and a worker that knows the
//! model turns it into events.

#[allow(missing_docs)]
pub mod decoder;
mod install;
mod process;

use std::time::SystemTime;

use thorn_core::internal::{EventEnvironment, NewEvent};
use thorn_core::{Clock, Context};

pub(crate) use self::install::{faults, install, script};
pub(crate) use self::process::{discard, parked, process, retry};
use crate::connection::{AnyModel, Driver, ResultFuture, Session};
use crate::error::{Error, Result};
use crate::model::Resource;
use crate::sql::{Rows, row};
use crate::store;
use crate::thorn::Thorn;
use crate::write::{Statement, TableSql, Verb, WriteBackend};

// The `action` of a saved change. The last is an event that waits behind its model's changes.
pub(crate) const CREATE: i64 = 0;
#[cfg(feature = "sqlite")]
pub(crate) const UPDATE: i64 = 1;
pub(crate) const DELETE: i64 = 2;
const EVENT: i64 = 3;

/// A row of `thorn_changes`.
pub struct SavedChange {
    id: i64,
    resource: String,
    action: i64,
    /// The names of the table's columns at the time, as a JSON array.
    columns: String,
    old: Option<String>,
    new: Option<String>,
    context: Option<String>,
    created_at: i64,
}

/// A saved change that could not be turned into events. It holds no other change back.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ParkedChange {
    /// Its number.
    pub id: i64,
    /// The name of its table.
    pub resource: String,
    /// Why it is parked.
    pub error: String,
    /// When it was made.
    pub created_at: SystemTime,
}

/// The SQL of capture in one database.
pub trait Triggers: Sync {
    /// The script that installs or replaces the triggers of a table, given its quoted name.
    fn script<'c>(
        &self,
        session: &'c mut dyn Session,
        resource: &'c str,
        table: &'c str,
    ) -> ResultFuture<'c, String>;

    /// Whether the table has the triggers that this script would make.
    fn are_current<'c>(
        &self,
        session: &'c mut dyn Session,
        resource: &'c str,
        table: &'c str,
    ) -> ResultFuture<'c, bool>;

    /// The script that removes them.
    fn removal(&self, resource: &str, table: &str) -> String;

    /// A statement with one parameter, which the transaction's triggers then save as the context.
    fn share_context(&self) -> &'static str;
}

/// A back end that has triggers.
pub trait CaptureBackend: WriteBackend {
    /// The store's connection, if it is to this back end.
    fn driver(session: &mut dyn Session) -> Option<&mut dyn Driver<Self>>;

    /// Decodes saved rows, each given with the names of its columns.
    fn decode_rows<'c>(
        driver: &'c mut dyn Driver<Self>,
        table: &'c TableSql<Self>,
        rows: &'c [(&'c str, &'c str)],
    ) -> ResultFuture<'c, Vec<AnyModel>>;
}

/// A captured model on one back end.
pub trait ChangeDecoder: Sync {
    fn fits(&self, session: &mut dyn Session) -> bool;

    /// The table's quoted name.
    fn table(&self) -> Result<&'static str>;

    /// The events of `changes`, each with the index of its change.
    fn events<'c>(
        &self,
        session: &'c mut dyn Session,
        changes: &'c [SavedChange],
        environment: EventEnvironment<'c>,
    ) -> ResultFuture<'c, Vec<(usize, NewEvent)>>;
}

fn triggers(session: &dyn Session, resource: &str) -> Result<&'static dyn Triggers> {
    let reason = "`capture = triggers` works on PostgreSQL and SQLite only; remove it, and \
                  write through hooked statements";
    session
        .dialect()
        .triggers()
        .ok_or_else(|| Error::Unhookable { table: resource.to_owned(), reason })
}

/// Fails unless the triggers will see all that a hooked statement does.
pub(crate) fn admit<'c, DB: WriteBackend>(
    driver: &'c mut dyn Driver<DB>,
    thorn: &'c Thorn,
    hooks: &'static dyn crate::model::Hooks<DB>,
    statement: &Statement<'_, DB>,
) -> ResultFuture<'c, ()> {
    let replaces =
        matches!(statement, Statement::Insert(insertion) if insertion.verb == Verb::Replace);
    Box::pin(async move {
        let name = hooks.resource().name();
        let refuse = |reason| Err(Error::Unhookable { table: name.to_owned(), reason });
        let triggers = triggers(driver, name)?;
        if replaces {
            return refuse(
                "SQLite runs no trigger for the rows that REPLACE deletes; use \
                 `on_conflict(..).do_update()`",
            );
        }
        if !thorn.verified().contains(name) {
            if !triggers.are_current(driver, name, &hooks.table()?.name).await? {
                return refuse(
                    "its triggers are missing or out of date; register it with `.model::<..>()`, \
                     and call `thorn.install_triggers()`",
                );
            }
            thorn.verified().insert(name);
        }
        Ok(())
    })
}

/// Sets or clears the context that this transaction's triggers save.
pub(crate) async fn share(session: &mut dyn Session, context: Option<&Context>) -> Result<()> {
    if let Some(triggers) = session.dialect().triggers() {
        let json = context.map(|context| serde_json::json!(context).to_string());
        crate::sql::Sql::new(triggers.share_context())
            .bind(json)
            .execute(session)
            .await
            .map_err(store::explain)?;
    }
    Ok(())
}

/// Stores events behind the saved changes of their model, so that they do not overtake them.
pub(crate) async fn enqueue(
    session: &mut dyn Session,
    model: &dyn Resource,
    events: &[NewEvent],
    clock: &Clock,
) -> Result<()> {
    triggers(session, model.name())?;
    let rows =
        events.iter().map(|event| row![model.name(), EVENT, serde_json::json!(event).to_string()]);
    let rows = Rows::new(&["resource", "action", "new_row"], rows.collect::<Vec<_>>());
    let (table, now) = (session.dialect().changes(), store::now(session, clock));
    rows.insert_with(table, Some(("created_at", now)), "", session).await.map_err(store::explain)
}
