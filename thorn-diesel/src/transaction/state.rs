//! What Thorn remembers of a transaction while it is open.

use thorn_core::internal::NewEvent;

use crate::connection::Committer;
use crate::listener::ModelChanges;

/// The state of an outermost transaction, which its savepoints share.
#[derive(Default)]
pub struct TransactionState {
    /// The changes that listeners take, statement by statement.
    pub(crate) changes: Vec<ModelChanges>,
    /// Copies of the events that an eager handler or a recorder takes after the commit.
    pub(crate) events: Vec<NewEvent>,
    /// Whether anything was stored that a worker should be woken for.
    pub(super) has_stored: bool,
    /// Whether the triggers have been told the request's context.
    pub(super) context_is_set: bool,
    pub(super) health: Health,
    pub(super) committer: Committer,
    /// How many levels Thorn has open: its transaction, and the savepoints inside that.
    pub(super) levels: u32,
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
#[derive(Clone, Copy)]
pub(super) struct Checkpoint {
    changes: usize,
    events: usize,
    context_is_set: bool,
}

impl TransactionState {
    pub(super) fn checkpoint(&self) -> Checkpoint {
        Checkpoint {
            changes: self.changes.len(),
            events: self.events.len(),
            context_is_set: self.context_is_set,
        }
    }

    /// Forgets what a level did, once the database has rolled it back.
    ///
    /// Its rows in the outbox went with the rollback. This drops what is only in memory, so that no
    /// listener or eager handler hears of it, and lifts any poison, whose cause is gone too.
    pub(super) fn rewind(&mut self, checkpoint: Checkpoint) {
        self.changes.truncate(checkpoint.changes);
        self.events.truncate(checkpoint.events);
        self.context_is_set = checkpoint.context_is_set;
        self.health = Health::Unverified;
    }
}
