//! For how long a worker or a relay runs, and when it gives up on a database or broker that fails.

use std::time::Duration;

use crate::store::{Notifier, Wakeups};

/// In [`RunMode::UntilIdle`], this many failures in a row end the run. That takes some 15 s.
const MAX_FAILURES_IN_A_ROW: u32 = 12;

/// So do failures for this long, when each of them takes until its deadline.
const MAX_OUTAGE: Duration = Duration::from_secs(60);

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum RunMode {
    /// It waits for more work, and tries a failing database or broker again without end.
    UntilStopped,
    /// It returns when it finds no work.
    UntilIdle,
}

impl RunMode {
    /// Whether the run ends after so many failures in a row, which have taken `outage`.
    pub fn gives_up(self, failures: u32, outage: Duration) -> bool {
        self == Self::UntilIdle && (failures >= MAX_FAILURES_IN_A_ROW || outage >= MAX_OUTAGE)
    }

    /// A run that never waits for work has no need of a connection that listens for other
    /// processes.
    pub fn wakeups(self, notifier: &Notifier) -> Wakeups {
        match self {
            Self::UntilStopped => notifier.all_wakeups(),
            Self::UntilIdle => notifier.local_wakeups(),
        }
    }
}
