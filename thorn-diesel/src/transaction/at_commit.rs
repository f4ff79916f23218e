//! Keeping a statement's changes for the events that are built at the commit, and storing those.

use std::any::{Any, TypeId};

use super::erased::ErasedTransaction;
use crate::backend::Backend;
use crate::connection::Key;
use crate::error::Result;
use crate::model::{Cleared, Hooks, KeptWrite};
use crate::write::{AnyChange, WantedChanges};

/// A [`KeptWrite`] without its back end, which the transaction's state does not know.
pub(super) struct AnyKeptWrite {
    model: TypeId,
    write: Box<dyn Any + Send>,
}

impl<DB: Backend> ErasedTransaction<'_, DB> {
    /// The changes to keep of a model whose events this process builds.
    pub fn wanted_at_commit(&self, hooks: &dyn Hooks<DB>) -> WantedChanges {
        let wanted = hooks.wants_at_commit();
        let model = hooks.resource().model();
        // A row that has been kept must be followed, should its key change or be used again.
        let follows_rows = wanted.has_any()
            && self.scope.state().kept.iter().rev().any(|kept| kept.model == model);
        if follows_rows { WantedChanges::ALL } else { wanted }
    }

    pub fn keep_for_commit(
        &mut self,
        hooks: &'static dyn Hooks<DB>,
        changes: Vec<AnyChange>,
        keys: Vec<Key<DB>>,
        cleared: Option<Cleared>,
    ) {
        if changes.is_empty() {
            return;
        }
        let model = hooks.resource().model();
        let context = self.scope.context.clone();
        let kept = &mut self.scope.state().kept;
        let write = KeptWrite { hooks, number: kept.len(), changes, keys, cleared, context };
        kept.push(AnyKeptWrite { model, write: Box::new(write) });
    }

    /// Builds the events that have waited, and stores them in the order of their rows' first writes.
    pub async fn store_commit_events(&mut self) -> Result<()> {
        let kept = std::mem::take(&mut self.scope.state().kept);
        let mut events = Vec::new();
        for writes in by_model::<DB>(kept) {
            let built = writes[0].hooks.commit_events(self.driver, &writes, &self.shared.options);
            events.extend(built.await?);
        }
        events.sort_by_key(|built| built.place);
        let mut events = events.into_iter().peekable();
        while let Some(first) = events.next() {
            let resource = first.resource;
            let mut run = vec![first.event];
            while let Some(next) = events.next_if(|next| next.resource.model() == resource.model())
            {
                run.push(next.event);
            }
            self.store_events(run, Some(resource)).await?;
        }
        Ok(())
    }
}

/// No list is empty.
fn by_model<DB: Backend>(mut kept: Vec<AnyKeptWrite>) -> Vec<Vec<KeptWrite<DB>>> {
    let mut lists = Vec::new();
    while let Some(model) = kept.first().map(|first| first.model) {
        let of_model = kept.extract_if(.., |one| one.model == model);
        let typed =
            |one: AnyKeptWrite| *one.write.downcast().expect("a transaction has one back end");
        lists.push(of_model.map(typed).collect());
    }
    lists
}
