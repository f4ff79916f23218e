//! A level: a transaction, or a savepoint inside one. Opening it, and all that happens when it ends.

use diesel::result::Error as DieselError;
use futures_util::FutureExt;

use super::Transaction;
use super::erased::ErasedTransaction;
use super::state::Checkpoint;
use crate::backend::{Backend, Connection};
use crate::connection::{Committer, Isolation, ResultFuture};
use crate::error::Result;
use crate::store::explain_missing_tables;

/// A transaction with or without its connection's type.
pub(super) trait AsErased: Send {
    type Backend: Backend;

    fn as_erased(&mut self) -> ErasedTransaction<'_, Self::Backend>;
}

impl<C: Connection> AsErased for Transaction<'_, C> {
    type Backend = C::Backend;

    fn as_erased(&mut self) -> ErasedTransaction<'_, C::Backend> {
        ErasedTransaction {
            driver: self.conn.driver(),
            shared: self.shared,
            context: self.context,
            state: self.state,
        }
    }
}

impl<DB: Backend> AsErased for ErasedTransaction<'_, DB> {
    type Backend = DB;

    fn as_erased(&mut self) -> ErasedTransaction<'_, DB> {
        ErasedTransaction {
            driver: self.driver,
            shared: self.shared,
            context: self.context,
            state: self.state,
        }
    }
}

/// Guards one level. If it is dropped while open, by a panic or with its future, nothing of the level
/// commits.
pub(super) struct Level<T: AsErased> {
    pub tx: T,
    /// `None` unless the level is open.
    start: Option<Start>,
}

/// What a rollback of the level goes back to.
#[derive(Clone, Copy)]
struct Start {
    /// How many levels the connection had open, Diesel's own among them.
    depth: u32,
    checkpoint: Checkpoint,
}

impl<T: AsErased> Level<T> {
    pub fn new(tx: T) -> Self {
        Self { tx, start: None }
    }

    /// Begins a transaction, or a savepoint if the connection is in one.
    pub fn open(&mut self, isolation: Option<Isolation>) -> ResultFuture<'_, ()> {
        Box::pin(open(self.tx.as_erased(), &mut self.start, isolation))
    }

    /// Commits if the level's code gave `Ok`, and else rolls back. An error is why it could not commit.
    pub fn close<V, E>(&mut self, outcome: &Result<V, E>) -> ResultFuture<'_, ()> {
        let tx = self.tx.as_erased();
        match outcome {
            Ok(_) => Box::pin(commit(tx, &mut self.start)),
            Err(_) => Box::pin(roll_back(tx, &mut self.start).map(Ok)),
        }
    }
}

impl<T: AsErased> Drop for Level<T> {
    fn drop(&mut self) {
        if let Some(Start { depth, checkpoint }) = self.start {
            let ErasedTransaction { driver, state, .. } = self.tx.as_erased();
            driver.abandon(depth);
            state.rewind(checkpoint);
            state.levels -= 1;
        }
    }
}

async fn open<DB: Backend>(
    mut tx: ErasedTransaction<'_, DB>,
    start: &mut Option<Start>,
    isolation: Option<Isolation>,
) -> Result<()> {
    tx.fail_if_aborted()?;
    let depth = tx.driver.depth()?;
    if depth > 0 && isolation.is_some() {
        return Err(DieselError::AlreadyInTransaction.into());
    }
    if tx.state.levels == 0 {
        tx.note_committer(depth);
        DB::TRANSACTIONS.enable_lock_wait(tx.driver).await?;
    }
    // This is set first, so that the level is cleaned up even if the future is dropped during `BEGIN`.
    *start = Some(Start { depth, checkpoint: tx.state.checkpoint() });
    tx.state.levels += 1;
    let begun = begin(&mut tx, isolation).await;
    if begun.is_err() {
        roll_back(tx, start).await;
    }
    begun
}

async fn begin<DB: Backend>(
    tx: &mut ErasedTransaction<'_, DB>,
    isolation: Option<Isolation>,
) -> Result<()> {
    tx.driver.begin(&DB::TRANSACTIONS.begin(isolation)).await?;
    let is_joining = tx.state.levels == 1 && tx.state.committer == Committer::Diesel;
    if is_joining && tx.shared.is_storing() {
        tx.driver.batch_if(DB::TRANSACTIONS.on_join()).await.map_err(explain_missing_tables)?;
    }
    if tx.shared.has_captured_models() {
        tx.set_trigger_context().await?;
    }
    Ok(())
}

/// Commits the level, or rolls it back if it cannot commit. What a savepoint has put in the
/// transaction's state stays there, for the outermost level.
async fn commit<DB: Backend>(
    mut tx: ErasedTransaction<'_, DB>,
    start: &mut Option<Start>,
) -> Result<()> {
    if let Err(error) = try_commit(&mut tx).await {
        roll_back(tx, start).await;
        return Err(error);
    }
    *start = None;
    tx.state.levels -= 1;
    if tx.state.levels == 0 {
        tx.shared.after_commit(tx.state, tx.context).await;
    }
    Ok(())
}

async fn try_commit<DB: Backend>(tx: &mut ErasedTransaction<'_, DB>) -> Result<()> {
    tx.fail_if_aborted()?;
    if tx.state.levels == 1 {
        before_outermost_commit(tx).await?;
    }
    tx.ask_if_aborted().await?;
    Ok(tx.driver.commit().await?)
}

async fn before_outermost_commit<DB: Backend>(tx: &mut ErasedTransaction<'_, DB>) -> Result<()> {
    tx.ask_if_aborted().await?;
    tx.call_listeners().await?;
    // A listener may have ignored the error of one of its own writes.
    tx.fail_if_aborted()?;
    let events = tx.shared.listeners.outbox_events(&tx.state.changes, tx.environment())?;
    tx.store_events(events, None).await?;
    tx.clear_trigger_context().await
}

/// Rolls the level back, and forgets its changes and events.
///
/// An error of the rollback itself is dropped, since the one that led to it tells the caller more.
async fn roll_back<DB: Backend>(tx: ErasedTransaction<'_, DB>, start: &mut Option<Start>) {
    let Some(Start { depth, checkpoint }) = *start else {
        return;
    };
    // A failed commit may have rolled back by itself, so the depth says what is left to do.
    while tx.driver.depth().is_ok_and(|open| open > depth) {
        if tx.driver.rollback().await.is_err() {
            break;
        }
    }
    tx.state.rewind(checkpoint);
    tx.state.levels -= 1;
    *start = None;
}
