//! Following a savepoint that Diesel opened between two of Thorn's levels.
//!
//! Thorn does not see such a savepoint end. So a level that leaves something in memory inside one also
//! sets a *mark*: a number in the database's session, which a rollback takes back to what it was.
//! The mark that is found there later tells which of those levels are still part of the transaction.

use std::sync::atomic::{AtomicU32, Ordering};
use std::sync::{Mutex, MutexGuard, PoisonError};

use super::erased::ErasedTransaction;
use super::scope::Scope;
use super::state::{Checkpoint, StateHandle};
use crate::backend::Backend;
use crate::connection::{Committer, load_value};
use crate::error::{Error, Result};
use crate::listener::ModelChanges;
use crate::sql::Sql;

/// A mark may outlast its transaction, so each gets a new number.
static MARKS_SET: AtomicU32 = AtomicU32::new(0);

/// The marks of one connection's transaction, oldest first.
#[derive(Default)]
pub(super) struct Marks(Mutex<Vec<Mark>>);

/// Stands for a level that has committed into a savepoint of Diesel's.
struct Mark {
    number: u32,
    state: StateHandle,
    /// That state before the level.
    start: Checkpoint,
}

impl Marks {
    fn lock(&self) -> MutexGuard<'_, Vec<Mark>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl<DB: Backend> ErasedTransaction<'_, DB> {
    /// Sets a mark for what the state has gained since `start`, if anything.
    pub async fn set_mark(&mut self, start: Checkpoint) -> Result<()> {
        if self.scope.state().checkpoint() == start {
            return Ok(());
        }
        // Zero is what a session with no mark has, and SQLite keeps 31 bits.
        let number = MARKS_SET.fetch_add(1, Ordering::Relaxed) % (1 << 30) + 1;
        match self.driver.batch(&DB::TRANSACTIONS.set_mark(number)).await {
            Ok(()) => {
                let state = self.scope.state.clone();
                self.scope.marks.lock().push(Mark { number, state, start });
                Ok(())
            }
            Err(error) if DB::TRANSACTIONS.is_ended_by_any_error() => Err(error.into()),
            Err(error) => {
                self.fail_if_aborted()?;
                tracing::warn!(
                    %error,
                    "Thorn cannot follow a savepoint that Diesel opened inside its transaction, so \
                     listeners hear these writes at once; open it with `thorn.transaction`, or on \
                     MySQL grant CREATE TEMPORARY TABLES"
                );
                self.settle_at_once(start).await
            }
        }
    }

    /// Leaves nothing in memory of the level that began at `start`, by ending it like the outermost level
    /// in a transaction of Diesel's.
    async fn settle_at_once(&mut self, start: Checkpoint) -> Result<()> {
        let scope = &Scope { state: StateHandle::default(), ..self.scope.clone() };
        *scope.state() = self.scope.state().split_off(start);
        scope.state().committer = Committer::Diesel;
        let listeners = &self.shared.listeners;
        for ModelChanges { resource, audience, changes, .. } in &scope.state().changes {
            listeners.check_callable(
                *resource,
                *audience,
                changes,
                self.driver,
                Committer::Diesel,
            )?;
        }
        let mut tx = ErasedTransaction { driver: self.driver, shared: self.shared, scope };
        tx.before_outermost_commit().await?;
        let settled = std::mem::take(&mut *scope.state());
        self.scope.state().has_stored |= settled.has_stored;
        match settled.events.first() {
            Some(event) => {
                Err(Error::UnknownCommit(format!("{:?} waits for the commit", event.name)))
            }
            None => Ok(()),
        }
    }

    /// Forgets what Diesel's savepoints have rolled back. This must come before the state is read or
    /// added to, whenever the user's code has had the connection.
    pub async fn follow_diesel_rollbacks(&mut self) -> Result<()> {
        if self.scope.marks.lock().is_empty() {
            return Ok(());
        }
        let select = Sql::new(DB::TRANSACTIONS.select_mark()).uncached();
        let found: i64 = load_value(self.driver, &select).await?;
        let mut marks = self.scope.marks.lock();
        while let Some(undone) = marks.pop_if(|mark| i64::from(mark.number) != found) {
            undone.state.lock().truncate(undone.start);
        }
        Ok(())
    }
}
