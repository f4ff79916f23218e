//! Decoding the saved changes of a model.
//!
//! A model with PostgreSQL's types cannot be read from SQLite, and its attribute cannot tell. So the
//! expansion calls `(&DecoderFor::<M, DB>::NEW).decoder()` for each back end. The compiler takes
//! [`Readable`] where its bounds hold, and else falls back on [`Unreadable`].

use std::any::Any;
use std::marker::PhantomData;

use thorn_core::internal::{EventEnvironment, NewEvent};

use super::{CaptureBackend, Header, SavedRow};
use crate::connection::{
    AnyModel, Driver, LoadedRow, Query, ResultFuture, RowReader, Session, render,
};
use crate::error::Result;
use crate::model::{ChangeDecoder, Hooks, Stored, Timing, hooks};
use crate::store::{SavedAction, SavedChange};
use crate::write::{Action, AnyChange, TableSql};

#[cfg(feature = "_postgres")]
pub type Postgres = diesel::pg::Pg;
#[cfg(not(feature = "_postgres"))]
pub type Postgres = ();
#[cfg(feature = "_mysql")]
pub use diesel::{mariadb::Mariadb, mysql::Mysql};
#[cfg(not(feature = "_mysql"))]
pub type Mariadb = ();
#[cfg(not(feature = "_mysql"))]
pub type Mysql = ();
#[cfg(feature = "sqlite")]
pub type Sqlite = diesel::sqlite::Sqlite;
#[cfg(not(feature = "sqlite"))]
pub type Sqlite = ();

pub struct DecoderFor<M, DB>(PhantomData<fn() -> (M, DB)>);

impl<M, DB> DecoderFor<M, DB> {
    pub const NEW: Self = Self(PhantomData);
}

pub trait Readable {
    fn decoder(&self) -> Option<&'static dyn ChangeDecoder>;
}

impl<M: Stored<DB>, DB: CaptureBackend> Readable for DecoderFor<M, DB> {
    fn decoder(&self) -> Option<&'static dyn ChangeDecoder> {
        Some(&Self::NEW)
    }
}

pub trait Unreadable {
    fn decoder(&self) -> Option<&'static dyn ChangeDecoder> {
        None
    }
}

impl<M, DB> Unreadable for &DecoderFor<M, DB> {}

impl<M: Stored<DB>, DB: CaptureBackend> ChangeDecoder for DecoderFor<M, DB> {
    fn fits(&self, session: &mut dyn Session) -> bool {
        DB::driver(session).is_some()
    }

    fn hooks(&self) -> Box<dyn Any> {
        Box::new(hooks::<M, DB>())
    }

    fn table(&self) -> Result<&'static str> {
        Ok(&hooks::<M, DB>().table()?.name)
    }

    fn selection(&self) -> Result<String> {
        render(&hooks::<M, DB>().table()?.model_columns())
    }

    fn event_names(&self) -> Vec<&'static str> {
        hooks::<M, DB>().event_names()
    }

    fn has_link_events(&self) -> bool {
        hooks::<M, DB>().has_link_events()
    }

    fn events<'c>(
        &self,
        session: &'c mut dyn Session,
        saved: &'c [SavedChange],
        environment: EventEnvironment<'c>,
    ) -> ResultFuture<'c, Vec<(usize, NewEvent)>> {
        Box::pin(events(hooks::<M, DB>(), session, saved, environment))
    }
}

async fn events<DB: CaptureBackend>(
    hooks: &dyn Hooks<DB>,
    session: &mut dyn Session,
    saved: &[SavedChange],
    environment: EventEnvironment<'_>,
) -> Result<Vec<(usize, NewEvent)>> {
    let driver = DB::driver(session)
        .ok_or_else(|| thorn_core::Error::Store("the captor is for another database".into()))?;
    let headers: Vec<_> = saved
        .iter()
        .map(|change| Header::parse(change.columns.as_deref()))
        .collect::<Result<_>>()?;
    // The indexes of the changes for which a hooked statement has not built all events already.
    let names = hooks.event_names();
    let is_due = |index: &usize| !names.iter().all(|name| headers[*index].has_built(name));
    let due = Vec::from_iter((0..saved.len()).filter(is_due));
    let due_changes = Vec::from_iter(due.iter().map(|index| &saved[*index]));
    let changes = decode_changes(hooks, driver, &due_changes).await?;

    let mut events = hooks.events(driver, &changes, Timing::Any, environment).await?;
    if hooks.has_link_events() {
        let mut end = 0;
        for statement in due_changes.chunk_by(|a, b| are_of_one_statement(a, b)) {
            let start = end;
            end += statement.len();
            let linked =
                hooks.link_events(driver, &changes[start..end], None, Timing::Any, environment);
            let linked = linked.await?.into_iter().flat_map(|(_, events)| events);
            events.extend(linked.map(|event| (end - 1, event)));
        }
    }
    let events = events.into_iter().map(|(index, event)| (due[index], event));
    Ok(events.filter(|(index, event)| !headers[*index].has_built(&event.name)).collect())
}

/// Whether one statement has done the same to both rows, as far as the triggers can tell.
pub(super) fn are_of_one_statement(a: &SavedChange, b: &SavedChange) -> bool {
    let statement = |change: &SavedChange| Header::parse(change.columns.as_deref()).ok()?.statement;
    a.resource == b.resource
        && a.action == b.action
        && a.context == b.context
        && statement(a).is_some_and(|own| statement(b) == Some(own))
}

/// The old and new models of saved changes, none of which is a finished event.
pub(super) async fn decode_changes<DB: CaptureBackend>(
    hooks: &dyn Hooks<DB>,
    driver: &mut dyn Driver<DB>,
    saved: &[&SavedChange],
) -> Result<Vec<AnyChange>> {
    if saved.is_empty() {
        return Ok(Vec::new());
    }
    let headers: Vec<_> = saved
        .iter()
        .map(|change| Header::parse(change.columns.as_deref()))
        .collect::<Result<_>>()?;
    let mut rows = Vec::new();
    for (change, header) in saved.iter().zip(&headers) {
        let old_header = header.of_old_row();
        rows.extend(
            change.old_row.as_deref().map(|values| SavedRow { header: old_header, values }),
        );
        rows.extend(change.new_row.as_deref().map(|values| SavedRow { header, values }));
    }
    let mut decoded = DB::decode_rows(driver, hooks.table()?, &rows).await?.into_iter();
    let mut changes = Vec::new();
    for change in saved {
        let action = match change.action {
            SavedAction::Create => Action::Create,
            SavedAction::Delete => Action::Delete,
            SavedAction::Update | SavedAction::Event => Action::Update,
        };
        let old = change.old_row.as_ref().and_then(|_| decoded.next());
        let new = change.new_row.as_ref().and_then(|_| decoded.next());
        changes.push(AnyChange::new(action, old, new));
    }
    Ok(changes)
}

/// Runs a query that has the model's columns, and reads each row.
pub(crate) fn load_models<'c, DB: CaptureBackend>(
    driver: &'c mut dyn Driver<DB>,
    table: &'c TableSql<DB>,
    query: Query<'_, DB>,
) -> ResultFuture<'c, Vec<AnyModel>> {
    let read: RowReader<'c, DB> =
        Box::new(|row| Ok(LoadedRow::of_model(Some((table.decode)(&row)?))));
    let loading = driver.load(query, read);
    Box::pin(async { Ok(loading.await?.into_iter().filter_map(|row| row.model).collect()) })
}
