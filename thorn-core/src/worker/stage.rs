//! One kind of call to the store, of which a worker has at most one under way.

use std::time::Duration;

use tokio::time::Instant;

use crate::error::Result;
use crate::store::{StoreFuture, WakeReason};

const FIRST_BACKOFF: Duration = Duration::from_millis(50);
const LONGEST_BACKOFF: Duration = Duration::from_secs(2);

pub(super) struct Stage<T> {
    name: &'static str,
    call: Option<StoreFuture<T>>,
    /// Why another call should be made, if one should.
    wanted: Option<WakeReason>,
    /// Failures in a row.
    pub failures: u32,
    /// The end of the wait after a failure.
    pub resume_at: Option<Instant>,
}

impl<T> Stage<T> {
    pub fn new(name: &'static str) -> Self {
        Self { name, call: None, wanted: None, failures: 0, resume_at: None }
    }

    /// Asks for a call that begins after this moment.
    pub fn want(&mut self, reason: WakeReason) {
        if self.wanted != Some(WakeReason::Notified) {
            self.wanted = Some(reason);
        }
    }

    pub fn is_running(&self) -> bool {
        self.call.is_some()
    }

    /// Whether no call is under way, and none is wanted.
    pub fn is_settled(&self) -> bool {
        self.call.is_none() && self.wanted.is_none()
    }

    /// Begins a call, if one is wanted and may begin.
    pub fn start(&mut self, call: impl FnOnce(WakeReason) -> StoreFuture<T>) {
        self.resume_at = self.resume_at.filter(|at| *at > Instant::now());
        if self.call.is_none() && self.resume_at.is_none() {
            self.call = self.wanted.take().map(call);
        }
    }

    /// Waits for the call under way, or for ever. A failure is logged, and the call wanted again.
    pub async fn finish(&mut self) -> Result<T> {
        let result = match &mut self.call {
            Some(call) => call.await,
            None => std::future::pending().await,
        };
        self.call = None;
        match &result {
            Ok(_) if self.failures > 0 => {
                tracing::info!(stage = self.name, "the database is back");
                self.failures = 0;
            }
            Ok(_) => {}
            Err(error) => {
                let wait = (FIRST_BACKOFF * (1 << self.failures.min(8))).min(LONGEST_BACKOFF);
                tracing::warn!(
                    stage = self.name,
                    error = error.to_string(),
                    ?wait,
                    "trying the database again"
                );
                self.failures += 1;
                self.resume_at = Some(Instant::now() + wait);
                self.want(WakeReason::Poll);
            }
        }
        result
    }
}
