//! A transaction's part in letting listeners hear the writes that triggers capture.

use super::erased::ErasedTransaction;
use crate::backend::Backend;
use crate::capture::{OwnChanges, check_heard, decode_own};
use crate::connection::Committer;
use crate::error::Result;
use crate::listener::{Audience, ModelChanges};
use crate::model::Resource;

impl<DB: Backend> ErasedTransaction<'_, DB> {
    /// Notes where the changes of a listening transaction will start.
    pub async fn start_listening(&mut self) -> Result<()> {
        if let Some(token) = self.scope.token.filter(|_| self.scope.listens) {
            let own_changes = OwnChanges::start(&mut self.store_connection(), token).await?;
            self.scope.state().own_changes = Some(own_changes);
        }
        Ok(())
    }

    /// Who hears what a hooked statement reports of `resource`. Nobody may hear it a second time,
    /// from the triggers.
    pub fn audience_of_hooked(&self, resource: &dyn Resource) -> Audience {
        let mut heard = self.shared.listeners.captured_models().iter();
        let is_heard_later = heard.any(|model| model.model() == resource.model())
            && self.scope.state().own_changes.is_some();
        if is_heard_later { Audience::OfHookedWrites } else { Audience::All }
    }

    /// Adds to the state the changes that triggers have saved since the last call.
    pub async fn read_captured_writes(&mut self) -> Result<()> {
        let Some(mut own_changes) = self.scope.state().own_changes else {
            return Ok(());
        };
        let models = self.shared.listeners.captured_models();
        loop {
            let saved = own_changes.read(&mut self.store_connection(), models).await?;
            if saved.is_empty() {
                break;
            }
            for changes in decode_own(self.driver, models, &saved).await? {
                self.keep_for_listeners(changes)?;
            }
        }
        self.scope.state().own_changes = Some(own_changes);
        Ok(())
    }

    /// Runs the user's deferred triggers, so that their writes are heard or muted like any others, and
    /// says whether there can be any. In a transaction of Diesel's, it is too early for that.
    pub async fn run_deferred_triggers(&mut self) -> Result<bool> {
        let is_last =
            self.scope.state().committer == Committer::Thorn && !self.shared.is_recording();
        let statement = DB::TRANSACTIONS.run_deferred_triggers().filter(|_| is_last);
        self.driver.batch_if(statement).await?;
        Ok(statement.is_some())
    }

    /// Fails if the listeners may have missed a write for lack of triggers.
    pub async fn check_captured_writes_were_heard(&mut self) -> Result<()> {
        if self.scope.state().own_changes.is_none() {
            return Ok(());
        }
        check_heard(self.driver, DB::TRIGGERS, self.shared.listeners.captured_models()).await
    }

    fn keep_for_listeners(&mut self, mut heard: ModelChanges) -> Result<()> {
        let ModelChanges { resource, audience, .. } = heard;
        let listeners = &self.shared.listeners;
        let committer = self.scope.state().committer;
        listeners.check_callable(resource, audience, &heard.changes, self.driver, committer)?;
        let wanted = listeners.wants(resource, audience);
        heard.changes.retain(|change| wanted.has(change.action));
        if !heard.changes.is_empty() {
            self.scope.state().changes.push(heard);
        }
        Ok(())
    }
}
