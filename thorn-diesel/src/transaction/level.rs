//! One level of transaction: opening it, and all that happens when it ends.

use diesel::result::Error as DieselError;

use super::Transaction;
use super::erased::ErasedTransaction;
use super::state::Checkpoint;
use crate::backend::{Backend, Connection};
use crate::connection::{Isolation, ResultFuture};
use crate::error::Result;

/// What a level can be opened in.
pub(super) trait EraseTransaction: Send {
    type Backend: Backend;

    fn inside(&mut self) -> ErasedTransaction<'_, Self::Backend>;
}

impl<C: Connection> EraseTransaction for Transaction<'_, C> {
    type Backend = C::Backend;

    fn inside(&mut self) -> ErasedTransaction<'_, C::Backend> {
        ErasedTransaction {
            driver: self.conn.driver(),
            shared: self.shared,
            context: self.context,
            state: self.state,
        }
    }
}

impl<DB: Backend> EraseTransaction for ErasedTransaction<'_, DB> {
    type Backend = DB;

    fn inside(&mut self) -> ErasedTransaction<'_, DB> {
        ErasedTransaction {
            driver: self.driver,
            shared: self.shared,
            context: self.context,
            state: self.state,
        }
    }
}

/// If it is dropped while open, by a panic or with its future, nothing of it commits.
pub(super) struct Level<E: EraseTransaction> {
    pub inside: E,
    open: Option<Start>,
}

#[derive(Clone, Copy)]
struct Start {
    /// The connection's depth before the level.
    depth: u32,
    checkpoint: Checkpoint,
}

impl<E: EraseTransaction> Level<E> {
    pub fn new(inside: E) -> Self {
        Self { inside, open: None }
    }

    pub fn open(&mut self, isolation: Option<Isolation>) -> ResultFuture<'_, ()> {
        Box::pin(open(self.inside.inside(), &mut self.open, isolation))
    }

    /// Commits if asked to and able to, and else rolls back. The error is why it could not commit.
    pub fn close(&mut self, commit: bool) -> ResultFuture<'_, ()> {
        Box::pin(close(self.inside.inside(), &mut self.open, commit))
    }
}

impl<E: EraseTransaction> Drop for Level<E> {
    fn drop(&mut self) {
        if let Some(Start { depth, checkpoint }) = self.open {
            let ErasedTransaction { driver, state, .. } = self.inside.inside();
            driver.abandon(depth);
            state.rewind(checkpoint);
            state.levels -= 1;
        }
    }
}

async fn open<DB: Backend>(
    mut inside: ErasedTransaction<'_, DB>,
    start: &mut Option<Start>,
    isolation: Option<Isolation>,
) -> Result<()> {
    inside.check_alive()?;
    let (depth, outermost) = (inside.driver.depth()?, inside.state.levels == 0);
    if depth > 0 && isolation.is_some() {
        return Err(DieselError::AlreadyInTransaction.into());
    }
    if outermost {
        inside.state.foreign = depth > 0 && !inside.shared.is_recording();
        DB::TRANSACTIONS.enable_lock_wait(inside.driver).await?;
    }
    *start = Some(Start { depth, checkpoint: inside.state.checkpoint() });
    inside.state.levels += 1;
    let begun = begin(&mut inside, isolation, outermost && depth > 0).await;
    if begun.is_err() {
        close(inside, start, false).await?;
    }
    begun
}

async fn begin<DB: Backend>(
    inside: &mut ErasedTransaction<'_, DB>,
    isolation: Option<Isolation>,
    joins: bool,
) -> Result<()> {
    inside.driver.begin(&DB::TRANSACTIONS.begin(isolation)).await?;
    if joins && inside.shared.is_storing() {
        inside
            .driver
            .batch_if(DB::TRANSACTIONS.on_join())
            .await
            .map_err(crate::store::explain_missing_tables)?;
    }
    if inside.shared.has_captured_models() {
        inside.share_context().await?;
    }
    Ok(())
}

async fn close<DB: Backend>(
    mut inside: ErasedTransaction<'_, DB>,
    start: &mut Option<Start>,
    commit: bool,
) -> Result<()> {
    let Some(Start { depth, checkpoint }) = *start else {
        return Ok(());
    };
    let outermost = inside.state.levels == 1;
    let result = if commit { try_commit(&mut inside, outermost).await } else { Ok(()) };
    let committed = commit && result.is_ok();
    if !committed {
        // A failed commit may have rolled back by itself. The caller's own error says more than one
        // from here.
        while inside.driver.depth().is_ok_and(|now| now > depth)
            && inside.driver.rollback().await.is_ok()
        {}
        inside.state.rewind(checkpoint);
        inside.state.doubted = true;
    }
    *start = None;
    inside.state.levels -= 1;
    if committed && outermost {
        inside.shared.after_commit(inside.state, inside.context).await;
    }
    result
}

async fn try_commit<DB: Backend>(
    inside: &mut ErasedTransaction<'_, DB>,
    outermost: bool,
) -> Result<()> {
    inside.check_alive()?;
    if outermost {
        inside.prove_alive().await?;
        let shared = inside.shared;
        inside.call_listeners().await?;
        inside.check_alive()?;
        let pushed = shared
            .listeners
            .outbox_events(&inside.state.changes, shared.environment(inside.context))?;
        inside.store(pushed, None).await?;
        inside.withdraw_context().await?;
    }
    inside.prove_alive().await?;
    Ok(inside.driver.commit().await?)
}
