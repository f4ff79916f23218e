//! Assert on events in your own tests, with no network and none of Thorn's tables.
//!
//! ```
//! # #[cfg(feature = "sqlite")] {
//! use diesel::prelude::*;
//! use thorn_diesel::prelude::*;
//!
//! let (thorn, events) = Thorn::builder().recording()?;
//! let conn = &mut SqliteConnection::establish(":memory:")?;
//! conn.test_transaction(|conn| {
//!     thorn.transaction(conn, |tx| Event::new("user.created").send(&["ada"], tx))
//! });
//! assert_eq!(events.assert_sent("user.created").data[0], "ada");
//! # }
//! # Ok::<_, Box<dyn std::error::Error>>(())
//! ```
//!
//! Inside Diesel's `test_transaction`, the end of `thorn.transaction`, or of a statement on
//! `thorn.on(conn)`, counts as the commit: events are recorded, and after-commit listeners and eager
//! handlers run. A model with `capture = triggers` is recorded for its hooked statements.
//!
//! A plain Diesel write to a hooked model has no events. [`PlainWriteDetector`] catches it.

mod plain_writes;
mod written_tables;

use std::sync::{MutexGuard, PoisonError};

use thorn_core::Received;

pub use self::plain_writes::{PlainWrite, PlainWriteDetector};
use crate::transaction::RecordedEvents;

/// The events that a [recording](crate::Builder::recording) `Thorn` has committed, oldest first.
#[derive(Clone, Debug, Default)]
pub struct Recorder(RecordedEvents);

impl Recorder {
    fn lock(&self) -> MutexGuard<'_, Vec<Received>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// The list that transactions add to.
    pub(crate) fn shared_events(&self) -> RecordedEvents {
        self.0.clone()
    }

    /// Returns the recorded events, oldest first.
    pub fn events(&self) -> Vec<Received> {
        self.lock().clone()
    }

    /// Returns the recorded events, oldest first, and forgets them.
    pub fn take(&self) -> Vec<Received> {
        std::mem::take(&mut self.lock())
    }

    /// Returns the names of the recorded events, oldest first.
    pub fn names(&self) -> Vec<String> {
        self.lock().iter().map(|event| event.name.clone()).collect()
    }

    /// Asserts that exactly one event has this name, and returns it.
    ///
    /// # Panics
    ///
    /// If there is no such event, or more than one.
    #[track_caller]
    pub fn assert_sent(&self, name: &str) -> Received {
        let mut named = self.events();
        named.retain(|event| event.name == name);
        assert!(
            named.len() == 1,
            "{name:?} was sent {} times, not once; the events are {:?}",
            named.len(),
            self.names()
        );
        named.remove(0)
    }

    /// Asserts that no event has this name.
    ///
    /// # Panics
    ///
    /// If there is such an event.
    #[track_caller]
    pub fn assert_not_sent(&self, name: &str) {
        let names = self.names();
        assert!(
            names.iter().all(|sent| sent != name),
            "{name:?} was sent; the events are {names:?}"
        );
    }

    /// Asserts that the events have exactly these names, in this order.
    ///
    /// # Panics
    ///
    /// If the names or their order differ.
    #[track_caller]
    pub fn assert_names(&self, names: &[&str]) {
        assert_eq!(
            self.names(),
            names,
            "the events that were sent (left) are not the expected ones (right)"
        );
    }
}
