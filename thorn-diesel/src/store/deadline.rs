//! The deadline of one call to the store, as the code that runs the call sees it.

use std::time::Duration;

use thorn_core::Error as ThornError;
use tokio::sync::watch;

/// How long a call may take, and whether its caller has given up on it.
pub(crate) struct Deadline {
    pub(super) timeout: Duration,
    abandoned: watch::Receiver<bool>,
}

/// Tells a running call that nobody waits for it any more.
pub(super) struct Abandon(watch::Sender<bool>);

impl Deadline {
    pub(super) fn new(timeout: Duration) -> (Self, Abandon) {
        let (abandon, abandoned) = watch::channel(false);
        (Self { timeout, abandoned }, Abandon(abandon))
    }

    /// Fails if the call has been abandoned.
    pub(super) fn check(&self) -> Result<(), ThornError> {
        if *self.abandoned.borrow() { Err(no_answer(self.timeout)) } else { Ok(()) }
    }

    /// Completes when the call is abandoned.
    pub(super) async fn passed(&self) -> ThornError {
        if self.abandoned.clone().wait_for(|abandoned| *abandoned).await.is_err() {
            std::future::pending().await
        }
        no_answer(self.timeout)
    }
}

impl Abandon {
    pub fn signal(self) {
        self.0.send_replace(true);
    }
}

/// The server's own limit on a statement, a lock or a silent client, for calls with this `timeout`.
///
/// It is a little longer, so that the caller always hears of a wait as a missed deadline, and never
/// takes it for a statement that was refused.
pub(super) fn server_limit(timeout: Duration) -> Duration {
    timeout + Duration::from_secs(1)
}

pub(super) fn no_answer(timeout: Duration) -> ThornError {
    let reason =
        format!("no answer within {timeout:?}; if it is only slow, raise THORN_DATABASE_TIMEOUT");
    ThornError::Store(reason.into())
}
