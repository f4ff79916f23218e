//! What the services of a worker and of a relay have in common.

mod run_mode;

pub(crate) use self::run_mode::{MAX_FAILURES_IN_A_ROW, RunMode};
