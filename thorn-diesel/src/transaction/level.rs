//! A level: a transaction, or a savepoint inside one. Opening it, and all that happens when it ends.

use diesel::result::Error as DieselError;

use super::erased::ErasedTransaction;
use super::state::Checkpoint;
use super::{Shared, Transaction};
use crate::backend::{Backend, Connection};
use crate::connection::{Committer, Isolation, ResultFuture};
use crate::error::Result;
use crate::listener::group_changes;
use crate::store::explain_missing_tables;

/// A transaction with or without its connection's type.
pub(super) trait AsErased: Send {
    type Backend: Backend;

    fn as_erased(&mut self) -> ErasedTransaction<'_, Self::Backend>;
}

impl<C: Connection> AsErased for Transaction<'_, C> {
    type Backend = C::Backend;

    fn as_erased(&mut self) -> ErasedTransaction<'_, C::Backend> {
        ErasedTransaction { driver: self.conn.driver(), shared: self.shared, scope: self.scope }
    }
}

impl<DB: Backend> AsErased for ErasedTransaction<'_, DB> {
    type Backend = DB;

    fn as_erased(&mut self) -> ErasedTransaction<'_, DB> {
        ErasedTransaction { driver: self.driver, shared: self.shared, scope: self.scope }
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
#[derive(Clone)]
struct Start {
    /// How many levels the connection had open, Diesel's own among them.
    depth: u32,
    checkpoint: Checkpoint,
    trigger_context: Option<String>,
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
        Box::pin(close(self.tx.as_erased(), &mut self.start, outcome.is_ok()))
    }
}

impl<T: AsErased> Drop for Level<T> {
    fn drop(&mut self) {
        if let Some(Start { depth, checkpoint, trigger_context }) = self.start.take() {
            let mut tx = self.tx.as_erased();
            tx.driver.abandon(depth);
            tx.undo_trigger_context_now(trigger_context);
            tx.scope.state().drop_level(checkpoint);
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
    if tx.scope.state().levels.is_empty() {
        tx.note_committer(depth);
        DB::TRANSACTIONS.enable_lock_wait(tx.driver).await?;
        // Inside the transaction, this read would fix MySQL's snapshot before the user's code could.
        if !DB::TRANSACTIONS.has_one_writer() {
            tx.start_listening().await?;
        }
    }
    tx.follow_diesel_rollbacks().await?;
    tx.store_buffered_before_savepoint().await?;
    // This is set first, so that the level is cleaned up even if the future is dropped during `BEGIN`.
    let checkpoint = tx.scope.state().checkpoint();
    *start = Some(Start { depth, checkpoint, trigger_context: tx.scope.trigger_context.text() });
    tx.scope.state().levels.push(depth + 1);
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
    let begin = tx.with_buffer_mark(DB::TRANSACTIONS.begin(isolation));
    tx.driver.begin(&begin).await?;
    let is_joining_diesel = is_outermost(tx) && tx.scope.state().committer == Committer::Diesel;
    if is_joining_diesel && tx.shared.is_storing() {
        tx.driver.batch_if(DB::TRANSACTIONS.on_join()).await.map_err(explain_missing_tables)?;
    }
    tx.set_trigger_context_if_captured().await?;
    // SQLite uses the ids of deleted rows again, so the last one holds only under the write lock.
    if is_outermost(tx) && DB::TRANSACTIONS.has_one_writer() {
        tx.start_listening().await?;
    }
    Ok(())
}

fn is_outermost<DB: Backend>(tx: &ErasedTransaction<'_, DB>) -> bool {
    tx.scope.state().levels.len() == 1
}

async fn close<DB: Backend>(
    mut tx: ErasedTransaction<'_, DB>,
    start: &mut Option<Start>,
    wants_commit: bool,
) -> Result<()> {
    let is_whole_transaction = start.as_ref().is_some_and(|start| start.depth == 0);
    let closed = if wants_commit {
        commit(tx.as_erased(), start).await
    } else {
        roll_back(tx.as_erased(), start).await;
        Ok(())
    };
    let has_committed = wants_commit && closed.is_ok();
    if has_committed || !is_whole_transaction {
        return closed;
    }
    tx.rescue_stranded().await?;
    // The user's code has only seen what followed from this, and may want to retry on its kind.
    tx.scope.buffer.take_failure().map_or(closed, Err)
}

/// Commits the level, or rolls it back if it cannot commit. What a savepoint has put in the
/// transaction's state stays there, for the outermost level.
async fn commit<DB: Backend>(
    mut tx: ErasedTransaction<'_, DB>,
    start: &mut Option<Start>,
) -> Result<()> {
    let Some(open) = start.clone() else {
        return Ok(());
    };
    if let Err(error) = try_commit(&mut tx, open).await {
        roll_back(tx, start).await;
        return Err(error);
    }
    *start = None;
    let was_outermost = is_outermost(&tx);
    tx.scope.state().levels.pop();
    if was_outermost {
        tx.after_commit().await;
    } else if tx.scope.has_joined {
        // The caller still has the plain connection.
        tx.scope.state().health.mark_unverified();
    }
    Ok(())
}

async fn try_commit<DB: Backend>(tx: &mut ErasedTransaction<'_, DB>, start: Start) -> Result<()> {
    tx.fail_if_aborted()?;
    tx.ask_if_aborted().await?;
    tx.follow_diesel_rollbacks().await?;
    if is_outermost(tx) {
        tx.before_outermost_commit().await?;
    } else if tx.scope.state().has_diesel_savepoint_at(start.depth) {
        tx.set_mark(start.checkpoint).await?;
    }
    tx.ask_if_aborted().await?;
    if start.depth == 0 {
        tx.store_buffered_before_commit().await?;
    }
    tx.put_trigger_context(start.trigger_context).await?;
    Ok(tx.driver.commit().await?)
}

impl<DB: Backend> ErasedTransaction<'_, DB> {
    /// Does all that has waited for the end of the transaction, and belongs inside it.
    pub async fn before_outermost_commit(&mut self) -> Result<()> {
        self.call_listeners().await?;
        self.check_captured_writes_were_heard().await?;
        self.store_commit_events().await?;
        let Shared { listeners, options, .. } = self.shared;
        if listeners.use_outbox() {
            let groups = group_changes(&self.scope.state().changes);
            self.store_events(listeners.outbox_events(&groups, options)?, None).await?;
        }
        Ok(())
    }
}

/// Rolls the level back, and forgets its changes and events.
///
/// An error of the rollback itself is dropped, since the one that led to it tells the caller more.
async fn roll_back<DB: Backend>(mut tx: ErasedTransaction<'_, DB>, start: &mut Option<Start>) {
    let Some(Start { depth, checkpoint, trigger_context }) = start.clone() else {
        return;
    };
    // This comes first, so that a future that is dropped meanwhile leaves the transaction open.
    let is_context_undone = tx.undo_trigger_context(trigger_context).await;
    // A failed commit may have rolled back by itself, so the depth says what is left to do.
    while tx.driver.depth().is_ok_and(|open| open > depth) {
        if tx.driver.rollback().await.is_err() {
            break;
        }
    }
    if !is_context_undone {
        tx.driver.status().set_in_error();
    }
    tx.scope.state().drop_level(checkpoint);
    *start = None;
}
