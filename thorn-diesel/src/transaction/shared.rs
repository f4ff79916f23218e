//! What all transactions of one `Thorn` share.

use std::sync::{Arc, Mutex, PoisonError};

use thorn_core::internal::{Engine, EventEnvironment, EventOptions, NewEvent};
use thorn_core::{Clock, Context, Received};

use super::TransactionState;
use crate::capture::Capture;
use crate::listener::Listeners;

/// The events that a recording `Thorn` has committed, oldest first.
pub(crate) type RecordedEvents = Arc<Mutex<Vec<Received>>>;

pub(crate) struct Shared {
    pub engine: Arc<Engine>,
    pub capture: Arc<Capture>,
    pub options: Arc<EventOptions>,
    pub clock: Clock,
    pub listeners: Listeners,
    /// Set if the `Thorn` records events in memory, in place of storing them.
    pub recorded: Option<RecordedEvents>,
}

impl Shared {
    pub fn environment<'a>(&'a self, context: &'a Context) -> EventEnvironment<'a> {
        EventEnvironment { options: &self.options, context }
    }

    /// False if the `dispatcher` setting turns all events off.
    pub fn is_sending(&self) -> bool {
        self.engine.settings().is_sending()
    }

    pub fn is_recording(&self) -> bool {
        self.recorded.is_some()
    }

    /// Whether events go into Thorn's tables.
    pub fn is_storing(&self) -> bool {
        self.is_sending() && !self.is_recording()
    }

    /// Whether plain Diesel's writes can give events, through triggers.
    pub fn has_captured_models(&self) -> bool {
        !self.capture.models().is_empty()
    }

    /// Whether [`after_commit`](Self::after_commit) needs `event`: to record it, or for an eager
    /// handler.
    pub fn needs_after_commit(&self, event: &NewEvent) -> bool {
        self.is_recording() || self.engine.is_eager(&event.name)
    }

    /// Does all that waits for the commit of the transaction that `state` belongs to.
    pub async fn after_commit(&self, state: TransactionState) {
        // Thorn cannot see whether plain Diesel wrote to a captured table, so it assumes so.
        if state.has_stored || (self.has_captured_models() && self.is_storing()) {
            self.engine.wake();
        }
        if let Some(recorded) = &self.recorded {
            let events = state.events.iter().cloned().filter_map(Received::unstored);
            recorded.lock().unwrap_or_else(PoisonError::into_inner).extend(events);
        }
        if !state.changes.is_empty() {
            self.listeners.after_commit(&state.changes).await;
        }
        for event in state.events {
            self.engine.run_eager(event).await;
        }
    }
}
