//! What a transport reports about one attempt.

use std::time::Duration;

use crate::resources::{is_exhaustion, is_out_of_files};

/// How an attempt ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum ResultKind {
    /// The target took the delivery.
    Accepted,
    /// The target is up, and did not want this delivery.
    Refused,
    /// The target answered with an error of its own.
    ServerError,
    /// The target asked for less traffic.
    Overloaded,
    /// The target is gone for good.
    Gone,
    /// No connection to the target could be made.
    Unreachable,
    /// The target closed the connection without an answer.
    Dropped,
    /// The answer did not come in time.
    TimedOut,
    /// It failed on this side, and may work later. That says nothing about the target.
    LocalError,
    /// Trying again cannot help.
    PermanentError,
    /// This process could not open a connection to anywhere. That is not counted as an attempt.
    NoResources,
}

impl ResultKind {
    /// Whose fault it is that a connection could not be made.
    pub fn of_connection_error(error: &(dyn std::error::Error + 'static)) -> Self {
        if is_exhaustion(error) || is_out_of_files() {
            Self::NoResources
        } else {
            Self::Unreachable
        }
    }
}

/// The result of one attempt. All but `kind` and `retry_after` goes into the delivery log.
pub(crate) struct AttemptResult {
    pub kind: ResultKind,
    pub status: Option<u16>,
    pub error: Option<String>,
    pub response: Option<String>,
    /// The pause that the target asked for.
    pub retry_after: Option<Duration>,
}

impl AttemptResult {
    pub const ACCEPTED: Self = Self {
        kind: ResultKind::Accepted,
        status: None,
        error: None,
        response: None,
        retry_after: None,
    };

    pub fn failure(kind: ResultKind, error: impl ToString) -> Self {
        Self { kind, error: Some(error.to_string()), ..Self::ACCEPTED }
    }

    pub fn timed_out(after: Duration) -> Self {
        Self::failure(ResultKind::TimedOut, format!("timed out after {after:?}"))
    }
}
