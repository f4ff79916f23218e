//! What Thorn remembers of a transaction, for the code that runs at its end.

use thorn_core::internal::NewEvent;

use crate::listener::ModelChanges;

#[derive(Default)]
pub struct TransactionState {
    pub(crate) changes: Vec<ModelChanges>,
    /// The events that an eager handler or a recorder waits for.
    pub(crate) events: Vec<NewEvent>,
    /// Whether a worker has anything to find.
    pub(crate) has_stored: bool,
    /// Whether the triggers have been told the context.
    pub(crate) shared: bool,
    /// Why the innermost level must not commit: it may hold a row without its event.
    pub(crate) poison: Option<String>,
    /// Whether a statement may have failed since the last that is known to have succeeded.
    pub(crate) doubted: bool,
    /// Whether Thorn's outermost level is inside a transaction that someone else commits.
    pub(crate) foreign: bool,
    /// How many levels Thorn has open.
    pub(crate) levels: u32,
}

/// Where a level began.
#[derive(Clone, Copy, Default)]
pub(super) struct Checkpoint {
    changes: usize,
    events: usize,
    shared: bool,
}

impl TransactionState {
    pub(super) fn checkpoint(&self) -> Checkpoint {
        Checkpoint { changes: self.changes.len(), events: self.events.len(), shared: self.shared }
    }

    /// Forgets what a rolled-back level did.
    pub(super) fn rewind(&mut self, checkpoint: Checkpoint) {
        self.changes.truncate(checkpoint.changes);
        self.events.truncate(checkpoint.events);
        (self.shared, self.poison) = (checkpoint.shared, None);
    }
}
