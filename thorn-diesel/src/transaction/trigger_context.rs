//! Telling the triggers what a level's changes are to be saved with, and taking that back.
//!
//! Each level leaves the triggers' context as it found it, however it ends. Later writes on the
//! connection may belong to another request.

use super::erased::ErasedTransaction;
use crate::backend::Backend;
use crate::capture::{MUTED, context_text};
use crate::connection::wait;
use crate::error::Result;

impl<DB: Backend> ErasedTransaction<'_, DB> {
    /// Whether the triggers would save a change with another context than the scope's.
    pub fn has_other_trigger_context(&self) -> bool {
        self.must_tell_triggers() && !self.scope.trigger_context.is(self.own_text().as_deref())
    }

    /// A process that sends nothing need not have Thorn's tables. But if it has captured models, the
    /// triggers save its changes all the same, for its listeners and for another process to send.
    fn must_tell_triggers(&self) -> bool {
        let shared = self.shared;
        let meets_triggers = shared.has_captured_models() && !shared.is_recording();
        let is_needed = self.scope.is_muted || self.scope.token.is_some();
        shared.is_storing() || (meets_triggers && is_needed)
    }

    /// Lets the triggers save the scope's context with each change.
    pub async fn set_trigger_context(&mut self) -> Result<()> {
        if self.has_other_trigger_context() {
            self.put_trigger_context(self.own_text()).await?;
        }
        Ok(())
    }

    /// The same for code that may write to any table. Muting must also reach the triggers of models
    /// that this `Thorn` has not been told of.
    pub async fn set_trigger_context_if_captured(&mut self) -> Result<()> {
        if self.shared.has_captured_models() || self.scope.is_muted {
            self.set_trigger_context().await?;
        }
        Ok(())
    }

    pub async fn put_trigger_context(&mut self, text: Option<String>) -> Result<()> {
        let scope = self.scope;
        scope.trigger_context.set(&mut self.store_connection(), DB::TRIGGERS, text).await
    }

    /// Goes back to `outer` for a level that is rolling back, and says whether that worked.
    pub async fn undo_trigger_context(&mut self, outer: Option<String>) -> bool {
        if DB::TRANSACTIONS.rolls_back_trigger_context() {
            self.scope.trigger_context.assume(outer);
            return true;
        }
        // Nothing commits on a connection that is marked broken, and a pool discards it.
        self.driver.depth().is_ok() && self.put_trigger_context(outer).await.is_ok()
    }

    /// The same for a level that has been abandoned. It does not block a runtime, since an async
    /// connection to a server has been marked broken by then.
    pub fn undo_trigger_context_now(&mut self, outer: Option<String>) {
        if !wait(self.undo_trigger_context(outer)) {
            self.driver.status().set_in_error();
        }
    }

    fn own_text(&self) -> Option<String> {
        if self.scope.is_muted {
            Some(MUTED.to_owned())
        } else {
            context_text(&self.scope.context, self.scope.token)
        }
    }
}
