//! A transaction without its connection's type, so that its logic is compiled once for each back end.

use thorn_core::internal::{EventEnvironment, NewEvent};

use super::Shared;
use super::scope::Scope;
use super::state::Health;
use crate::backend::Backend;
use crate::connection::{Committer, Driver};
use crate::error::{Error, Result};
use crate::model::Resource;
use crate::store::{self, StoreConnection};

pub(super) struct ErasedTransaction<'t, DB: Backend> {
    pub driver: &'t mut dyn Driver<DB>,
    pub shared: &'t Shared,
    pub scope: &'t Scope,
}

impl<'t, DB: Backend> ErasedTransaction<'t, DB> {
    pub fn environment(&self) -> EventEnvironment<'t> {
        self.shared.environment(&self.scope.context)
    }

    /// Notes who will commit, given how many levels were open before Thorn's first.
    ///
    /// A recording `Thorn` counts its own end as the commit, so that it works in Diesel's
    /// `test_transaction`.
    pub fn note_committer(&mut self, depth: u32) {
        let has_joined = depth > 0 && !self.shared.is_recording();
        self.scope.state().committer =
            if has_joined { Committer::Diesel } else { Committer::Thorn };
    }

    /// Fails if the transaction is known to be unable to commit. It takes no round trip.
    pub fn fail_if_aborted(&mut self) -> Result<()> {
        if let Health::Poisoned(reason) = &self.scope.state().health {
            return Err(Error::Aborted(reason.clone()));
        }
        if DB::TRANSACTIONS.is_rolled_back(self.driver.status()) {
            return Err(Error::Aborted("the database has ended it".to_owned()));
        }
        Ok(())
    }

    /// Asks the database whether the transaction can commit, if a failure could have gone unseen.
    pub async fn ask_if_aborted(&mut self) -> Result<()> {
        if matches!(self.scope.state().health, Health::Unverified) {
            let answer = self.driver.batch_if(DB::TRANSACTIONS.liveness_query()).await;
            answer.map_err(|error| Error::Aborted(error.to_string()))?;
            self.scope.state().health = Health::Sound;
        }
        Ok(())
    }

    /// Stores events in this transaction, now or before it commits.
    ///
    /// If they are about a `model` that triggers capture, they go behind its saved changes, which
    /// they would otherwise overtake. All others go into the outbox.
    pub async fn store_events(
        &mut self,
        events: Vec<NewEvent>,
        model: Option<&'static dyn Resource>,
    ) -> Result<()> {
        let shared = self.shared;
        if events.is_empty() || !shared.is_sending() {
            return Ok(());
        }
        if self.scope.state().committer == Committer::Diesel
            && let Some(event) = events.iter().find(|event| shared.engine.is_eager(&event.name))
        {
            return Err(Error::UnknownCommit(format!("an eager handler takes {:?}", event.name)));
        }
        let needed = events.iter().filter(|event| shared.needs_after_commit(event));
        let needed = Vec::from_iter(needed.cloned());
        if !shared.is_recording() {
            match model.filter(|model| model.is_captured()) {
                Some(model) => {
                    let conn = &mut self.store_connection();
                    store::changes::append_events(conn, model.name(), &events).await?;
                }
                None => self.append_to_outbox(events).await?,
            }
            self.scope.state().has_stored = true;
        }
        self.scope.state().events.extend(needed);
        Ok(())
    }

    /// Does all that waits for the commit, which has happened.
    pub async fn after_commit(&mut self) {
        let state = std::mem::take(&mut *self.scope.state());
        self.shared.after_commit(state).await;
    }

    pub fn store_connection(&mut self) -> StoreConnection<'_> {
        StoreConnection {
            session: self.driver,
            dialect: DB::STORE,
            clock: &self.shared.clock,
            deadline: None,
        }
    }
}
