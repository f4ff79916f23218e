//! Turns a target's HTTP response into an [`AttemptResult`].

use std::time::SystemTime;

use reqwest::Response;
use reqwest::header::RETRY_AFTER;
use tokio::time::{Instant, timeout_at};

use super::retry_after::retry_after;
use super::{AttemptResult, ResultKind};

/// How much of a response's body is kept for the log.
const KEPT_BYTES: usize = 1024;

/// How much of it is read. Reading to the end is what lets the connection be used again.
const READ_BYTES: usize = 64 * 1024;

/// The status alone decides how the attempt ended. A body that is cut short changes nothing.
pub(super) async fn read_response(response: Response, deadline: Instant) -> AttemptResult {
    let status = response.status();
    let kind = match status.as_u16() {
        200..=299 => ResultKind::Accepted,
        410 => ResultKind::Gone,
        429 | 502 | 504 => ResultKind::Overloaded,
        500.. => ResultKind::ServerError,
        _ => ResultKind::Refused,
    };
    let error = match kind {
        ResultKind::Accepted => None,
        _ if status.is_redirection() => {
            Some(format!("the target answered {status}; redirects are not followed"))
        }
        _ => Some(format!("the target answered {status}")),
    };
    let asked = response.headers().get(RETRY_AFTER).and_then(|value| value.to_str().ok());
    let retry_after = asked.and_then(|value| retry_after(value, SystemTime::now()));
    let response = start_of_body(response, deadline).await;
    AttemptResult { kind, status: Some(status.as_u16()), error, response, retry_after }
}

async fn start_of_body(mut response: Response, deadline: Instant) -> Option<String> {
    let mut kept = Vec::new();
    let mut seen = 0;
    while seen < READ_BYTES
        && let Ok(Ok(Some(chunk))) = timeout_at(deadline, response.chunk()).await
    {
        kept.extend(chunk.iter().take(KEPT_BYTES - kept.len()));
        seen += chunk.len();
    }
    (!kept.is_empty()).then(|| String::from_utf8_lossy(&kept).into_owned())
}
