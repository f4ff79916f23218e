//! Whether consuming works, as far as a [`Queue`](super::Queue)'s calls to its inbox show it.
//!
//! A consumer that fails is started again, so only a sign that comes later than its failures did
//! counts as a recovery.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use crate::service::{Health, Progress};

pub(super) struct ConsumerHealth {
    /// It waits from a failure until the consumer is seen to stay connected.
    connection: Arc<Progress>,
    /// It waits from the start of a call of `store` until one succeeds.
    storing: Arc<Progress>,
    /// Whether `share` has been called since the last failure.
    has_shared: AtomicBool,
}

impl ConsumerHealth {
    pub fn new(health: &Health) -> Self {
        Self {
            connection: health.watch("consuming"),
            storing: health.watch("consuming"),
            has_shared: AtomicBool::new(false),
        }
    }

    /// Returns for how long it has been failing.
    pub fn note_failure(&self) -> Duration {
        self.has_shared.store(false, SeqCst);
        self.connection.note_waiting();
        self.connection.waited()
    }

    /// The first call comes before the consumer has opened any queue, so it shows nothing.
    pub fn note_share(&self) {
        if self.has_shared.swap(true, SeqCst) {
            self.connection.note_progress();
        }
    }

    pub fn note_storing(&self) {
        self.storing.note_waiting();
    }

    pub fn note_working(&self) {
        self.connection.note_progress();
        self.storing.note_progress();
    }
}
