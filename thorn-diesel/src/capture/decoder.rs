//! Decoding the saved changes of a model.
//!
//! A model with PostgreSQL's types cannot be read from SQLite, and its attribute cannot tell. So the
//! expansion calls `(&DecoderFor::<M, DB>::NEW).decoder()` for each back end. The compiler takes
//! [`Readable`] where its bounds hold, and else falls back on [`Unreadable`].

use std::marker::PhantomData;

use thorn_core::internal::{EventEnvironment, NewEvent};

use super::{CaptureBackend, SavedRow};
use crate::connection::{ResultFuture, Session};
use crate::error::Result;
use crate::model::{ChangeDecoder, Hooks, Stored, Timing, hooks};
use crate::store::{SavedAction, SavedChange};
use crate::write::{Action, AnyChange};

#[cfg(feature = "_postgres")]
pub type Postgres = diesel::pg::Pg;
#[cfg(not(feature = "_postgres"))]
pub type Postgres = ();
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

    fn table(&self) -> Result<&'static str> {
        Ok(&hooks::<M, DB>().table()?.name)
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
    let mut saved_rows = Vec::new();
    for change in saved {
        let columns = change.columns.as_deref().unwrap_or_default();
        let rows = change.old_row.iter().chain(&change.new_row);
        saved_rows.extend(rows.map(|values| SavedRow { columns, values }));
    }
    let mut decoded = DB::decode_rows(driver, hooks.table()?, &saved_rows).await?.into_iter();
    let mut changes = Vec::new();
    for change in saved {
        let action = match change.action {
            SavedAction::Create => Action::Create,
            SavedAction::Delete => Action::Delete,
            SavedAction::Update | SavedAction::Event => Action::Update,
        };
        let old = change.old_row.as_ref().and_then(|_| decoded.next());
        let new = change.new_row.as_ref().and_then(|_| decoded.next());
        changes.push(AnyChange { action, old, new });
    }
    hooks.events(driver, &changes, Timing::Any, environment).await
}
