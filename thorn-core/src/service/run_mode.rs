//! For how long a worker or a relay runs, and when it gives up on a database or broker that fails.

use crate::store::{Notifier, Wakeups};

/// In [`RunMode::UntilIdle`], this many failures in a row end the run. That takes some 15 s.
pub(crate) const MAX_FAILURES_IN_A_ROW: u32 = 12;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum RunMode {
    /// It waits for more work, and tries a failing database or broker again without end.
    UntilStopped,
    /// It returns when it finds no work.
    UntilIdle,
}

impl RunMode {
    /// A run that never waits for work has no need of a connection that listens for other
    /// processes.
    pub fn wakeups(self, notifier: &Notifier) -> Wakeups {
        match self {
            Self::UntilStopped => notifier.all_wakeups(),
            Self::UntilIdle => notifier.local_wakeups(),
        }
    }
}
