//! One hooked statement: from running it to storing its events, and cleaning up if either fails.

use diesel::result::Error as DieselError;
use thorn_core::internal::{EventEnvironment, NewEvent};

use super::buffer::BufferedEvents;
use super::erased::ErasedTransaction;
use super::state::{Checkpoint, Health};
use crate::backend::Backend;
use crate::capture::{Note, OpenNote};
use crate::error::{Error, Result};
use crate::listener::ModelChanges;
use crate::model::{Cleared, Hooks, Timing};
use crate::store::explain_missing_tables;
use crate::write::{
    Action, AnyChange, Filter, Returning, Selection, Statement, StatementLevel, WantedChanges,
    Write, WriteProgress,
};

/// The events of so many changes are built and stored together. Those of a whole table could take
/// several times the memory of its rows.
const CHANGES_AT_ONCE: usize = 2000;

/// A statement on a model's table.
pub struct HookedStatement<'a, DB: Backend> {
    pub(crate) hooks: &'static dyn Hooks<DB>,
    pub(crate) statement: Statement<'a, DB>,
    pub(crate) returning: Option<Returning<'a, DB>>,
    /// Set if it is the `clear` of a many-to-many relation.
    pub(crate) cleared: Option<Cleared>,
}

impl<'a, DB: Backend> HookedStatement<'a, DB> {
    pub(crate) fn new(hooks: &'static dyn Hooks<DB>, statement: Statement<'a, DB>) -> Self {
        Self { hooks, statement, returning: None, cleared: None }
    }
}

impl<DB: Backend> ErasedTransaction<'_, DB> {
    /// The changes for which this process builds events. Those of a captured model are a worker's job,
    /// unless it is a join model: triggers could tell neither a `clear` nor a `set` from other writes.
    fn wanted_by_events(&self, hooks: &dyn Hooks<DB>) -> WantedChanges {
        let is_left_to_triggers = hooks.resource().is_captured()
            && !hooks.has_link_events()
            && !self.shared.is_recording();
        if self.shared.is_sending() && !is_left_to_triggers && !self.scope.is_muted {
            hooks.wants().or(self.wanted_at_commit(hooks))
        } else {
            WantedChanges::default()
        }
    }

    /// The changes that events or listeners want, or `None` if the statement can make none of them.
    fn wanted(&self, hooked: &HookedStatement<'_, DB>) -> Option<WantedChanges> {
        let resource = hooked.hooks.resource();
        let by_listeners = self.shared.listeners.wants(resource, self.audience_of_hooked(resource));
        let wanted = self.wanted_by_events(hooked.hooks).or(by_listeners);
        (!self.scope.is_muted && hooked.statement.is_wanted(wanted)).then_some(wanted)
    }

    /// Whether Thorn adds other statements to this one, so that they need a transaction around them.
    pub fn needs_transaction(&self, hooked: &HookedStatement<'_, DB>) -> bool {
        let reads_back = !DB::WRITES_RETURN && hooked.returning.is_some();
        // A muted statement may reach a captured table through a cascade.
        let concerns_triggers = hooked.hooks.resource().is_captured() || self.scope.is_muted;
        let sets_context = concerns_triggers && self.has_other_trigger_context();
        self.wanted(hooked).is_some() || reads_back || sets_context
    }

    /// Runs a statement with its hooks, and counts its rows.
    pub async fn write(
        &mut self,
        hooked: HookedStatement<'_, DB>,
        level: StatementLevel,
    ) -> Result<usize> {
        if hooked.hooks.resource().is_captured() && self.shared.is_storing() && !self.scope.is_muted
        {
            self.shared
                .capture
                .check_write(self.driver, DB::TRIGGERS, hooked.hooks, &hooked.statement)
                .await?;
            self.set_trigger_context().await?;
            self.scope.state().has_stored = true;
        }
        let wanted = self.wanted(&hooked);
        let mut running = RunningStatement::start(self, wanted, level)?;
        let result = running.run(hooked).await;
        running.finish(result).await
    }

    async fn store_events_of(
        &mut self,
        hooks: &dyn Hooks<DB>,
        changes: &[AnyChange],
    ) -> Result<()> {
        let environment = self.environment();
        for part in changes.chunks(CHANGES_AT_ONCE) {
            let events = hooks.events(self.driver, part, Timing::AtWrite, environment).await?;
            self.store_events(without_indexes(events), Some(hooks.resource())).await?;
        }
        Ok(())
    }
}

fn without_indexes(events: Vec<(usize, NewEvent)>) -> Vec<NewEvent> {
    events.into_iter().map(|(_, event)| event).collect()
}

/// A statement under way. If it is dropped, by a panic or with its future, none of its rows can
/// commit without their events.
struct RunningStatement<'r, 't, DB: Backend> {
    tx: &'r mut ErasedTransaction<'t, DB>,
    wanted: Option<WantedChanges>,
    progress: WriteProgress,
    /// The connection's depth and the transaction's state before the statement.
    depth: u32,
    checkpoint: Checkpoint,
    /// The events that were buffered before it, if it has a savepoint in which they may get stored.
    buffered: Option<BufferedEvents>,
    /// The transaction's health before the statement, if that has been replaced by poison.
    earlier_health: Option<Health>,
    /// What the triggers have been told about this statement, until that is taken back.
    note: Option<(Note, OpenNote)>,
    /// The same, but also true while they are being told either.
    may_have_note: bool,
}

impl<'r, 't, DB: Backend> RunningStatement<'r, 't, DB> {
    /// Poisons the transaction in advance. Only [`finish`](Self::finish) lifts that.
    fn start(
        tx: &'r mut ErasedTransaction<'t, DB>,
        wanted: Option<WantedChanges>,
        level: StatementLevel,
    ) -> Result<Self> {
        let earlier_health = wanted.map(|_| {
            let poison = Health::Poisoned("a hooked statement was cut short".to_owned());
            std::mem::replace(&mut tx.scope.state().health, poison)
        });
        let depth = tx.driver.depth()?;
        let checkpoint = tx.scope.state().checkpoint();
        let progress = WriteProgress { level, has_written: false };
        Ok(Self {
            tx,
            wanted,
            progress,
            depth,
            checkpoint,
            buffered: None,
            earlier_health,
            note: None,
            may_have_note: false,
        })
    }

    /// Writes the rows, stores their events, and keeps their changes for the listeners.
    async fn run(&mut self, hooked: HookedStatement<'_, DB>) -> Result<usize> {
        let HookedStatement { hooks, statement, returning, cleared } = hooked;
        let may_fire = statement.is_wanted(self.tx.wanted_by_events(hooks));
        let comment = if may_fire { self.open_note(hooks).await? } else { String::new() };
        let tx = &mut *self.tx;
        let environment = tx.environment();
        let to_keep = may_fire.then(|| tx.wanted_at_commit(hooks)).filter(|kept| kept.has_any());

        let mut write =
            Write::new(tx.driver, hooks.table()?, returning, self.wanted, &mut self.progress);
        write.comment = &comment;
        write.written_keys = to_keep.map(|_| Vec::new());
        let built_before = match statement {
            Statement::Delete(filter) if may_fire && hooks.has_relations() => {
                Some(build_events_then_delete(&mut write, filter, hooks, environment).await?)
            }
            statement => {
                write.run(statement).await?;
                let changes = if may_fire { &mut write.changes[..] } else { &mut [] };
                hooks.keep_related_of_deleted(write.driver, changes).await?;
                None
            }
        };
        let keys = write.written_keys.take();
        let (mut changes, count) = write.finish();
        if self.progress.level == StatementLevel::OpenedByWrite {
            self.buffered = Some(tx.scope.buffer.events());
        }

        let resource = hooks.resource();
        let listeners = &tx.shared.listeners;
        let committer = tx.scope.state().committer;
        let audience = tx.audience_of_hooked(resource);
        listeners.check_callable(resource, audience, &changes, tx.driver, committer)?;
        match built_before {
            Some(events) => tx.store_events(without_indexes(events), Some(resource)).await?,
            None if may_fire => tx.store_events_of(hooks, &changes).await?,
            None => {}
        }
        if may_fire {
            for (linked, events) in hooks
                .link_events(tx.driver, &changes, cleared, Timing::AtWrite, environment)
                .await?
            {
                let behind = if resource.is_captured() { resource } else { linked };
                tx.store_events(events, Some(behind)).await?;
            }
        }
        if let Some((to_keep, keys)) = to_keep.zip(keys) {
            let kept = changes.iter().filter(|change| to_keep.has(change.action));
            tx.keep_for_commit(hooks, kept.cloned().collect(), keys, cleared);
        }
        let by_listeners = listeners.wants(resource, audience);
        changes.retain(|change| by_listeners.has(change.action));
        if !changes.is_empty() {
            let context = tx.scope.context.clone();
            tx.scope.state().changes.push(ModelChanges { resource, changes, context, audience });
        }
        Ok(count)
    }

    /// Tells any triggers of the table that this statement builds its events. It gives the comment
    /// that the statement must start with.
    async fn open_note(&mut self, hooks: &dyn Hooks<DB>) -> Result<String> {
        if !self.tx.shared.is_storing() {
            return Ok(String::new());
        }
        let note = Note::of(hooks);
        let comment = DB::TRIGGERS.comment(&note);
        self.may_have_note = true;
        let open =
            DB::TRIGGERS.open_note(self.tx.driver, &note).await.map_err(explain_missing_tables)?;
        self.may_have_note = open.is_some();
        self.note = open.map(|open| (note, open));
        Ok(comment)
    }

    async fn close_note(&mut self) -> Result<()> {
        if let Some((note, open)) = self.note.take() {
            DB::TRIGGERS.close_note(self.tx.driver, &note, &open).await?;
        }
        self.may_have_note = false;
        Ok(())
    }

    /// Closes the statement's own level, if it opened one, and sets the transaction's health.
    async fn finish(mut self, result: Result<usize>) -> Result<usize> {
        let closed = self.close_note().await;
        let mut result = result.and_then(|count| closed.map(|()| count));
        if self.progress.level == StatementLevel::OpenedByWrite {
            if result.is_ok()
                && let Err(error) = self.tx.driver.commit().await
            {
                result = Err(error.into());
            }
            if result.is_err() && self.tx.driver.depth()? > self.depth {
                if self.tx.driver.rollback().await.is_ok() {
                    self.progress.has_written = false;
                }
                self.tx.scope.state().rewind(self.checkpoint);
                self.restore_buffer();
            }
            self.progress.level = StatementLevel::NotOpened;
        }
        let health = match &result {
            Err(error) if self.may_have_rows_without_events(error) => {
                Some(Health::Poisoned(error.to_string()))
            }
            Err(_) => Some(Health::Unverified),
            // The database would have refused a write if the transaction had failed earlier.
            Ok(_) if self.progress.has_written => Some(Health::Sound),
            Ok(_) => self.earlier_health.take(),
        };
        if let Some(health) = health {
            self.tx.scope.state().health = health;
        }
        result
    }

    fn restore_buffer(&mut self) {
        if let Some(events) = self.buffered.take() {
            self.tx.scope.buffer.restore(events);
        }
    }

    fn may_have_rows_without_events(&self, error: &Error) -> bool {
        // A row that `RETURNING` gave has been written, even if it then failed to decode.
        let failed_to_decode = matches!(error, Error::Diesel(DieselError::DeserializationError(_)));
        self.wanted.is_some() && (self.progress.has_written || failed_to_decode)
    }
}

impl<DB: Backend> Drop for RunningStatement<'_, '_, DB> {
    fn drop(&mut self) {
        if self.may_have_note {
            // The level then sets the context anew when it ends, which closes the note.
            self.tx.scope.trigger_context.doubt();
        }
        if self.progress.level == StatementLevel::OpenedByWrite {
            self.tx.driver.abandon(self.depth);
        }
    }
}

/// Builds the events before the delete, while the related rows that it cascades to are still there.
async fn build_events_then_delete<DB: Backend>(
    write: &mut Write<'_, DB>,
    filter: Filter<'_, DB>,
    hooks: &dyn Hooks<DB>,
    environment: EventEnvironment<'_>,
) -> Result<Vec<(usize, NewEvent)>> {
    let rows = write.lock(&filter, Selection::KeyAndModel).await?;
    let mut changes: Vec<_> =
        rows.iter().map(|row| AnyChange::new(Action::Delete, row.model.clone(), None)).collect();
    hooks.keep_related_of_deleted(write.driver, &mut changes).await?;
    let mut events = hooks.events(write.driver, &changes, Timing::AtWrite, environment).await?;
    let was_deleted = write.delete_locked(&rows).await?;
    events.retain(|(index, _)| was_deleted[*index]);
    // These are the changes that the delete has noted too, but with their related rows.
    let deleted = changes.into_iter().zip(was_deleted).filter(|(_, was_deleted)| *was_deleted);
    write.changes = deleted.map(|(change, _)| change).collect();
    Ok(events)
}
