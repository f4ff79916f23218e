//! A transaction reads the changes that triggers have saved for it, so that listeners can hear of them.
//!
//! It finds them by the token in their context, above the last id that was there when it began. So it
//! never reads through the backlog. The database itself has dropped those of a rolled-back savepoint.

use std::sync::Arc;

use super::context::{Token, parse_context};
use super::decoder::decode_changes;
use super::writer::has_triggers;
use super::{CaptureBackend, Triggers, unreadable};
use crate::connection::Driver;
use crate::error::{Error, Result};
use crate::listener::{Audience, ModelChanges};
use crate::model::{Hooks, Resource};
use crate::store::changes::{self, ChangeId};
use crate::store::{SavedChange, StoreConnection};

/// How far a transaction has read its own changes.
#[derive(Clone, Copy)]
pub(crate) struct OwnChanges {
    token: Token,
    after: ChangeId,
}

impl OwnChanges {
    /// Starts above all changes that are there.
    pub async fn start(conn: &mut StoreConnection<'_>, token: Token) -> Result<Self> {
        Ok(Self { token, after: changes::last_id_for_writer(conn).await? })
    }

    /// Some more of the changes to `models`, or none if all have been read.
    pub async fn read(
        &mut self,
        conn: &mut StoreConnection<'_>,
        models: &[&'static dyn Resource],
    ) -> Result<Vec<SavedChange>> {
        let resources = Vec::from_iter(models.iter().map(|model| model.name()));
        let saved = changes::own(conn, &resources, &self.token.prefix(), self.after).await?;
        self.after = saved.last().map_or(self.after, |last| last.id);
        Ok(saved)
    }
}

/// Decodes saved changes of `models` on the writer's connection, and keeps their order.
pub(crate) async fn decode_own<DB: CaptureBackend>(
    driver: &mut dyn Driver<DB>,
    models: &[&'static dyn Resource],
    saved: &[SavedChange],
) -> Result<Vec<ModelChanges>> {
    let mut placed = Vec::new();
    for &resource in models {
        let of_model = Vec::from_iter(saved.iter().filter(|one| one.resource == resource.name()));
        for run in of_model.chunk_by(|a, b| a.context == b.context) {
            let context = Arc::new(parse_context(run[0].context.as_deref())?);
            let decoded = decode_changes(hooks_of(resource)?, driver, run).await?;
            placed.extend(run.iter().zip(decoded).map(|(saved, change)| {
                let changes = vec![change];
                let audience = Audience::OfCapturedWrites;
                (saved.id.0, ModelChanges { resource, changes, context: context.clone(), audience })
            }));
        }
    }
    placed.sort_by_key(|(id, _)| *id);
    Ok(placed.into_iter().map(|(_, changes)| changes).collect())
}

/// Fails if a write to one of `models` may not have been saved.
///
/// Its answer is not kept, since a migration can drop triggers at any time. It is asked after the writes,
/// whose locks keep the triggers as they were then.
pub(crate) async fn check_heard<DB: CaptureBackend>(
    driver: &mut dyn Driver<DB>,
    triggers: &'static dyn Triggers,
    models: &[&'static dyn Resource],
) -> Result<()> {
    for &model in models {
        if !has_triggers(driver, triggers, hooks_of::<DB>(model)?).await? {
            let reason = "a listener takes its captured writes, but its triggers are missing; call \
                          `thorn.install_triggers()`";
            return Err(Error::Unhookable { table: model.name().to_owned(), reason });
        }
    }
    Ok(())
}

fn hooks_of<DB: CaptureBackend>(model: &dyn Resource) -> Result<&'static dyn Hooks<DB>> {
    let found = model.decoders().iter().find_map(|decoder| decoder.hooks().downcast().ok());
    found.map(|hooks| *hooks).ok_or_else(|| unreadable(model))
}
