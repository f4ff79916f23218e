//! What Thorn remembers of a transaction while it is open.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use thorn_core::internal::NewEvent;

use super::at_commit::AnyKeptWrite;
use crate::capture::OwnChanges;
use crate::connection::Committer;
use crate::listener::ModelChanges;

/// The state of an outermost transaction, which its savepoints share.
#[derive(Default)]
pub struct TransactionState {
    /// The changes that listeners take, statement by statement.
    pub(crate) changes: Vec<ModelChanges>,
    /// Copies of the events that an eager handler or a recorder takes after the commit.
    pub(crate) events: Vec<NewEvent>,
    /// The writes whose events are built at the commit.
    pub(super) kept: Vec<AnyKeptWrite>,
    /// Set if listeners hear the writes that triggers capture in this transaction.
    pub(super) own_changes: Option<OwnChanges>,
    /// Whether anything was stored that a worker should be woken for.
    pub(super) has_stored: bool,
    pub(super) health: Health,
    pub(super) committer: Committer,
    /// The connection's depth inside each level that Thorn has open, from the outermost.
    pub(super) levels: Vec<u32>,
}

/// A transaction's state, for each piece of code that has joined it.
#[derive(Clone, Default)]
pub(super) struct StateHandle(Arc<Mutex<TransactionState>>);

impl StateHandle {
    /// Only the holder of the connection locks it, so this never waits. The guard must be gone before
    /// the next call of this, and before any code of the user's runs.
    pub fn lock(&self) -> MutexGuard<'_, TransactionState> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// Whether the innermost level can still commit.
#[derive(Default)]
pub(super) enum Health {
    /// The last statement is known to have succeeded.
    #[default]
    Sound,
    /// A statement may have failed, and the user's code may have ignored it. PostgreSQL would then
    /// roll back on `COMMIT` and report success, so the database must be asked first.
    Unverified,
    /// The level may hold a row without its event, for this reason. It can only roll back.
    Poisoned(String),
}

impl Health {
    /// Notes that a statement has failed, or has run where Thorn could not see its result.
    pub fn mark_unverified(&mut self) {
        if let Self::Sound = self {
            *self = Self::Unverified;
        }
    }
}

/// The state as it was when a level began.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Checkpoint {
    changes: usize,
    events: usize,
    kept: usize,
}

impl TransactionState {
    pub(super) fn checkpoint(&self) -> Checkpoint {
        Checkpoint { changes: self.changes.len(), events: self.events.len(), kept: self.kept.len() }
    }

    /// Forgets what a level did, once the database has rolled it back.
    ///
    /// Its rows in the outbox went with the rollback. This drops what is only in memory, so that no
    /// listener or eager handler hears of it, and lifts any poison, whose cause is gone too.
    pub(super) fn rewind(&mut self, checkpoint: Checkpoint) {
        self.truncate(checkpoint);
        self.health = Health::Unverified;
    }

    pub(super) fn truncate(&mut self, checkpoint: Checkpoint) {
        self.changes.truncate(checkpoint.changes);
        self.events.truncate(checkpoint.events);
        self.kept.truncate(checkpoint.kept);
    }

    /// Moves what was added after `checkpoint` into a state of its own, which has the innermost level.
    pub(super) fn split_off(&mut self, checkpoint: Checkpoint) -> Self {
        Self {
            changes: self.changes.split_off(checkpoint.changes),
            events: self.events.split_off(checkpoint.events),
            kept: self.kept.split_off(checkpoint.kept),
            levels: Vec::from_iter(self.levels.last().copied()),
            ..Self::default()
        }
    }

    /// Forgets the innermost level, which began at `checkpoint`.
    pub(super) fn drop_level(&mut self, checkpoint: Checkpoint) {
        self.rewind(checkpoint);
        self.levels.pop();
    }

    /// Whether what takes the connection to this depth is a savepoint that Diesel has opened inside
    /// one of Thorn's levels.
    pub(super) fn has_diesel_savepoint_at(&self, depth: u32) -> bool {
        self.levels.first().is_some_and(|first| depth > *first) && !self.levels.contains(&depth)
    }
}
