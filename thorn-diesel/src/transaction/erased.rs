//! One hooked call from its statement to its stored events.

use diesel::result::Error as DieselError;
use thorn_core::Context;
use thorn_core::internal::{EventEnvironment, NewEvent};

use super::hooked_call::{HookedStatement, Operation};
use super::{Shared, TransactionState};
use crate::backend::Backend;
use crate::connection::{Committer, Driver};
use crate::error::{Error, Result};
use crate::listener::ModelChanges;
use crate::model::{Hooks, Resource};
use crate::store::StoreConnection;
use crate::write::{Action, AnyChange, Statement, WantedChanges, Write, WriteProgress};
use crate::{capture, store};

pub(super) struct ErasedTransaction<'s, DB: Backend> {
    pub driver: &'s mut dyn Driver<DB>,
    pub shared: &'s Shared,
    pub context: &'s Context,
    pub state: &'s mut TransactionState,
}

/// Gets rid of the savepoint that a statement of several steps opened, if it is cut short.
struct Attempt<'i, 's, DB: Backend> {
    inside: &'i mut ErasedTransaction<'s, DB>,
    progress: WriteProgress,
    depth: u32,
}

impl<DB: Backend> Drop for Attempt<'_, '_, DB> {
    fn drop(&mut self) {
        if self.progress.opened {
            self.inside.driver.abandon(self.depth);
        }
    }
}

impl<DB: Backend> ErasedTransaction<'_, DB> {
    /// Fails if the transaction can no longer commit, as far as is known without asking.
    pub fn check_alive(&mut self) -> Result<()> {
        if let Some(reason) = &self.state.poison {
            return Err(Error::Aborted(reason.clone()));
        }
        if DB::TRANSACTIONS.is_rolled_back(self.driver.status()) {
            return Err(Error::Aborted("the database has ended it".to_owned()));
        }
        Ok(())
    }

    fn store_connection(&mut self) -> StoreConnection<'_> {
        StoreConnection { session: self.driver, dialect: DB::STORE, clock: &self.shared.clock }
    }

    /// Asks the database, if a failure could have gone unseen.
    pub async fn prove_alive(&mut self) -> Result<()> {
        if std::mem::take(&mut self.state.doubted) {
            self.driver
                .batch_if(DB::TRANSACTIONS.liveness_query())
                .await
                .map_err(|error| Error::Aborted(error.to_string()))?;
        }
        Ok(())
    }

    /// The changes for which this process builds events, as opposed to a worker after a trigger.
    fn event_wants(&self, hooks: &dyn Hooks<DB>) -> WantedChanges {
        let builds = self.shared.is_sending()
            && (!hooks.resource().is_captured() || self.shared.is_recording());
        if builds { hooks.wants() } else { WantedChanges::default() }
    }

    /// Whether `work` is atomic with no transaction around it.
    pub fn is_one_step(&self, work: &Operation<'_, DB>) -> bool {
        match work {
            Operation::Put(_) => true,
            Operation::Send(..) => false,
            Operation::Write(HookedStatement { hooks, statement, .. }) => {
                let wants =
                    self.event_wants(*hooks).or(self.shared.listeners.wants(hooks.resource()));
                let locks_first = !DB::WRITES_RETURN && work.returns();
                !statement.is_wanted(wants)
                    && !locks_first
                    && (!hooks.resource().is_captured() || self.context.is_empty())
            }
        }
    }

    /// With `enclosed`, the caller undoes everything after an error.
    pub async fn run(&mut self, work: Operation<'_, DB>, enclosed: bool) -> Result<usize> {
        self.check_alive()?;
        let environment = self.shared.environment(self.context);
        let result = match work {
            Operation::Write(job) => self.write(job, enclosed).await,
            Operation::Put(event) => self.store(vec![*event], None).await.map(|()| 0),
            Operation::Send(builder, resource) => {
                match builder.build_events(self.driver, environment).await {
                    Ok(events) => self.store(events, Some(resource)).await.map(|()| 0),
                    Err(error) => Err(error),
                }
            }
        };
        self.state.doubted |= result.is_err();
        result
    }

    async fn write(&mut self, job: HookedStatement<'_, DB>, enclosed: bool) -> Result<usize> {
        let resource = job.hooks.resource();
        if resource.is_captured() && self.shared.is_storing() {
            self.shared
                .capture
                .check_write(self.driver, DB::TRIGGERS, job.hooks, &job.statement)
                .await?;
            self.share_context().await?;
            self.state.has_stored = true;
        }
        let (for_events, for_listeners) =
            (self.event_wants(job.hooks), self.shared.listeners.wants(resource));
        let wants =
            Some(for_events.or(for_listeners)).filter(|wants| job.statement.is_wanted(*wants));

        // This stays if the statement panics or is dropped.
        self.state.poison = wants.map(|_| "a hooked statement was cut short".to_owned());
        let (depth, checkpoint) = (self.driver.depth()?, self.state.checkpoint());
        let mut attempt = Attempt {
            inside: self,
            progress: WriteProgress { enclosed, ..WriteProgress::default() },
            depth,
        };
        let mut result = attempt.run(job, wants, for_events).await;
        let Attempt { inside, progress, .. } = &mut attempt;
        if progress.opened {
            if result.is_ok() {
                result = inside.driver.commit().await.map_err(Error::from).and(result);
            }
            if result.is_err() && inside.driver.depth()? > depth {
                progress.wrote &= inside.driver.rollback().await.is_err();
                inside.state.rewind(checkpoint);
            }
            progress.opened = false;
        }
        inside.state.poison = match &result {
            Err(error @ Error::Diesel(DieselError::DeserializationError(_))) if wants.is_some() => {
                Some(error.to_string())
            }
            Err(error) if progress.wrote && wants.is_some() => Some(error.to_string()),
            _ => None,
        };
        inside.state.doubted &= !progress.wrote;
        result
    }

    /// Puts events in the outbox, behind the saved changes of their `model` if triggers capture it.
    pub async fn store(
        &mut self,
        events: Vec<NewEvent>,
        model: Option<&'static dyn Resource>,
    ) -> Result<()> {
        if events.is_empty() || !self.shared.is_sending() {
            return Ok(());
        }
        let (engine, recording) = (&self.shared.engine, self.shared.is_recording());
        if self.state.foreign
            && let Some(event) = events.iter().find(|event| engine.is_eager(&event.name))
        {
            return Err(Error::UnknownCommit(format!("an eager handler takes {:?}", event.name)));
        }
        match model.filter(|model| model.is_captured()) {
            _ if recording => {}
            Some(model) => {
                capture::require_triggers(DB::TRIGGERS, model.name())?;
                store::changes::append_events(&mut self.store_connection(), model.name(), &events)
                    .await?
            }
            None => store::append(&mut self.store_connection(), &events).await?,
        }
        self.state.has_stored |= !recording;
        self.state
            .events
            .extend(events.into_iter().filter(|event| recording || engine.is_eager(&event.name)));
        Ok(())
    }

    /// Lets triggers save the context with each change.
    pub async fn share_context(&mut self) -> Result<()> {
        let context = self.context;
        if !self.state.shared && !self.context.is_empty() && self.shared.is_storing() {
            capture::set_context(&mut self.store_connection(), DB::TRIGGERS, Some(context)).await?;
            self.state.shared = true;
        }
        Ok(())
    }

    pub async fn withdraw_context(&mut self) -> Result<()> {
        if std::mem::take(&mut self.state.shared) {
            capture::set_context(&mut self.store_connection(), DB::TRIGGERS, None).await?;
        }
        Ok(())
    }
}

impl<DB: Backend> Operation<'_, DB> {
    fn returns(&self) -> bool {
        matches!(self, Self::Write(job) if job.returning.is_some())
    }
}

impl<DB: Backend> Attempt<'_, '_, DB> {
    async fn run(
        &mut self,
        job: HookedStatement<'_, DB>,
        wants: Option<WantedChanges>,
        for_events: WantedChanges,
    ) -> Result<usize> {
        let HookedStatement { hooks, statement, returning, cleared } = job;
        let (inside, resource) = (&mut *self.inside, hooks.resource());
        let (environment, has_events) =
            (inside.shared.environment(inside.context), statement.is_wanted(for_events));
        let mut write =
            Write::new(inside.driver, hooks.table()?, returning, wants, &mut self.progress);
        let events = match statement {
            Statement::Delete(filter) if has_events && hooks.has_relations() => {
                delete_last(&mut write, filter, hooks, environment).await?
            }
            statement => {
                write.run(statement).await?;
                let changes = if has_events { &write.changes[..] } else { &[] };
                hooks.events(write.driver, changes, environment).await?
            }
        };
        let (mut changes, count) = (std::mem::take(&mut write.changes), write.count);
        drop(write);

        let listeners = &inside.shared.listeners;
        listeners.check_callable(
            resource,
            &changes,
            inside.driver,
            if inside.state.foreign { Committer::Diesel } else { Committer::Thorn },
        )?;
        inside.store(events.into_iter().map(|(_, event)| event).collect(), None).await?;
        if has_events {
            for (owner, events) in
                hooks.link_events(inside.driver, &changes, cleared, environment).await?
            {
                inside.store(events, Some(owner)).await?;
            }
        }
        let heard = listeners.wants(resource);
        changes.retain(|change| heard.has(change.action));
        if !changes.is_empty() {
            inside.state.changes.push(ModelChanges { resource, changes });
        }
        Ok(count)
    }
}

/// Builds the events before the delete, while the related rows that it cascades to are still there.
async fn delete_last<DB: Backend>(
    write: &mut Write<'_, DB>,
    filter: crate::write::Filter<'_, DB>,
    hooks: &dyn Hooks<DB>,
    environment: EventEnvironment<'_>,
) -> Result<Vec<(usize, NewEvent)>> {
    let rows = write.lock(&filter, true).await?;
    let doomed: Vec<_> = rows
        .iter()
        .map(|found| AnyChange { action: Action::Delete, old: found.row.clone(), new: None })
        .collect();
    let mut events = hooks.events(write.driver, &doomed, environment).await?;
    let gone = write.delete_locked(&rows).await?;
    events.retain(|(index, _)| gone[*index]);
    Ok(events)
}
