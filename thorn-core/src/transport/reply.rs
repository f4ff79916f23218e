//! What a transport reports about one attempt.

use std::time::Duration;

/// How an attempt ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Verdict {
    Accepted,
    /// The target is up, and did not want this delivery.
    Refused,
    /// The target answered with an error of its own.
    Errored,
    /// The target asked for less traffic.
    Overloaded,
    /// The target is gone for good.
    Gone,
    /// No answer could be had.
    Unreachable,
    TimedOut,
    /// It failed on this side, and may work later. That says nothing about the target.
    Local,
    /// Trying again cannot help.
    Hopeless,
}

pub(crate) struct Reply {
    pub verdict: Verdict,
    pub status: Option<u16>,
    pub error: Option<String>,
    pub response: Option<String>,
    pub retry_after: Option<Duration>,
}

impl Reply {
    pub const ACCEPTED: Self = Self {
        verdict: Verdict::Accepted,
        status: None,
        error: None,
        response: None,
        retry_after: None,
    };

    pub fn failure(verdict: Verdict, error: impl ToString) -> Self {
        Self { verdict, error: Some(error.to_string()), ..Self::ACCEPTED }
    }

    pub fn timed_out(after: Duration) -> Self {
        Self::failure(Verdict::TimedOut, format!("timed out after {after:?}"))
    }
}
