//! Listeners that run inside the transaction, just before it commits.

use std::any::Any;
use std::fmt::{Debug, Display};

use futures_util::future::BoxFuture;

use super::Transaction;
use super::erased::ErasedTransaction;
use super::loan::Loan;
use crate::backend::{Backend, Connection};
use crate::connection::{Async, Blocking};
use crate::error::{Error, ListenerError, Result};
use crate::listener::{
    Call, ChangeGroup, ConnectionType, Impact, Listener, Listening, Phase, Record, ResourceChanged,
    TransactionParts, group_changes,
};

/// How many times in a row listeners may answer the writes of listeners.
const MAX_ROUNDS: usize = 8;

impl<DB: Backend> ErasedTransaction<'_, DB> {
    /// Tells the listeners of all changes, then of the changes that they made themselves, and so on.
    pub async fn call_listeners(&mut self) -> Result<()> {
        let told = self.call_listeners_after(0).await?;
        let concerns_triggers = self.scope.is_muted || self.scope.state().own_changes.is_some();
        if concerns_triggers && self.run_deferred_triggers().await? {
            self.call_listeners_after(told).await?;
        }
        Ok(())
    }

    /// `told` is how many of the state's changes they have heard of, and so is the result.
    async fn call_listeners_after(&mut self, mut told: usize) -> Result<usize> {
        let listeners = &self.shared.listeners;
        for round in 0.. {
            self.read_captured_writes().await?;
            let groups = group_changes(&self.scope.state().changes[told..]);
            told = self.scope.state().changes.len();
            let calls = listeners.calls(Phase::BeforeCommit, &groups);
            let Some((_, first)) = calls.first() else {
                break;
            };
            if round > MAX_ROUNDS {
                return Err(Error::Listener(ListenerError::new(format!(
                    "listeners are still writing to {} after {MAX_ROUNDS} rounds; they may be in a \
                     loop, so make one of them skip its own writes",
                    first.resource.name()
                ))));
            }
            for (call, group) in calls {
                self.call_listener(call, group).await?;
            }
        }
        Ok(told)
    }

    /// What the listener writes has the context of the changes that it is told of.
    async fn call_listener(&mut self, call: &Call, group: &ChangeGroup) -> Result<()> {
        let scope = &self.scope.with_context(group.context.clone());
        let shared = self.shared;
        let mut tx = ErasedTransaction { driver: self.driver, shared, scope };
        tx.set_trigger_context_if_captured().await?;
        let loan = Loan::new(self.driver, shared, scope)?;
        let parts = TransactionParts { session: self.driver, shared, scope };
        let called = loan.during_async(async { call(group, Some(parts)).await });
        called.await.map_err(Error::Listener)?;
        // It may have ignored the error of one of its own writes.
        self.fail_if_aborted()?;
        self.ask_if_aborted().await?;
        self.follow_diesel_rollbacks().await
    }
}

impl<M: Record> Listening<ResourceChanged, M> {
    /// Finishes the listener with a function that also gets the transaction, to read and write in.
    ///
    /// If a write that the listener wants is made on a connection that is not a `C`, that write
    /// fails with [`Error::WrongConnection`]. If listeners keep answering each other's writes, the
    /// transaction fails with [`Error::Listener`] after eight rounds.
    pub fn call_with<C, E>(
        self,
        listener: impl Fn(&Impact<M>, &mut Transaction<'_, C>) -> Result<(), E> + Send + Sync + 'static,
    ) -> Listener
    where
        C: Connection<Mode = Blocking>,
        E: Display + Debug + Send + Sync + 'static,
    {
        self.finish(
            Some(ConnectionType::of::<C>()),
            Box::new(move |group, parts| {
                let called = transaction(parts).and_then(|mut tx| {
                    listener(&group.impact(), &mut tx).map_err(ListenerError::new)
                });
                Box::pin(std::future::ready(called))
            }),
        )
    }

    /// [`call_with`](Self::call_with) for an async connection:
    /// `|impact, tx| Box::pin(async move { .. })`.
    pub fn call_with_async<C, E>(
        self,
        listener: impl for<'a> Fn(
            &'a Impact<M>,
            &'a mut Transaction<'_, C>,
        ) -> BoxFuture<'a, Result<(), E>>
        + Send
        + Sync
        + 'static,
    ) -> Listener
    where
        C: Connection<Mode = Async>,
        E: Display + Debug + Send + Sync + 'static,
    {
        let listener = std::sync::Arc::new(listener);
        self.finish(
            Some(ConnectionType::of::<C>()),
            Box::new(move |group, parts| {
                let listener = listener.clone();
                Box::pin(async move {
                    listener(&group.impact(), &mut transaction(parts)?)
                        .await
                        .map_err(ListenerError::new)
                })
            }),
        )
    }
}

/// Gives the parts their types back.
fn transaction<C: Connection>(
    parts: Option<TransactionParts<'_>>,
) -> Result<Transaction<'_, C>, ListenerError> {
    let typed = parts.and_then(|TransactionParts { session, shared, scope }| {
        Some(Transaction {
            conn: (session as &mut dyn Any).downcast_mut()?,
            shared: shared.downcast_ref()?,
            scope: scope.downcast_ref()?,
        })
    });
    typed.ok_or_else(|| ListenerError::new("the listener is for another type of connection"))
}
