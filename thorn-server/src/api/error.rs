//! Errors as responses, in the shapes that clients of Python Thorn know.

use std::collections::BTreeMap;

use axum::Json;
use axum::http::StatusCode;
use axum::http::header::WWW_AUTHENTICATE;
use axum::response::{IntoResponse, Response};
use serde_json::{Value, json};
use thorn_diesel::{Error, ThornError};

use super::advice::reword_for;
use crate::caller::Caller;
use crate::event_input::InvalidEvent;

pub(super) struct ApiError {
    status: StatusCode,
    body: Value,
}

impl ApiError {
    /// `{"detail": …}`.
    pub fn new(status: StatusCode, detail: impl ToString) -> Self {
        Self { status, body: json!({ "detail": detail.to_string() }) }
    }

    /// `{"field": ["message"]}`.
    pub fn field(field: &str, reason: impl ToString) -> Self {
        BTreeMap::from([(field.to_owned(), reason.to_string())]).into()
    }

    /// A fault of the body as a whole.
    pub fn body(reason: impl ToString) -> Self {
        Self::field("non_field_errors", reason)
    }

    /// The same for what does not exist and what is someone else's.
    pub fn not_found() -> Self {
        Self::new(StatusCode::NOT_FOUND, "Not found.")
    }

    pub fn unauthenticated() -> Self {
        Self::new(StatusCode::UNAUTHORIZED, "Valid credentials were not provided.")
    }

    pub fn forbidden(reason: &str) -> Self {
        Self::new(StatusCode::FORBIDDEN, reason)
    }

    pub fn with_field_renamed(mut self, name: &str, new_name: &str) -> Self {
        if let Some(reasons) = self.body.as_object_mut().and_then(|fields| fields.remove(name)) {
            self.body[new_name] = reasons;
        }
        self
    }

    /// The error without advice that `caller` cannot follow.
    pub fn worded_for(mut self, caller: &Caller) -> Self {
        for value in self.body.as_object_mut().into_iter().flat_map(|fields| fields.values_mut()) {
            match value {
                Value::Array(reasons) => reasons.iter_mut().for_each(|one| reword_for(caller, one)),
                detail => reword_for(caller, detail),
            }
        }
        self
    }

    /// The cause goes to the log, since the caller may be a stranger.
    pub fn unavailable(cause: impl ToString) -> Self {
        tracing::error!(error = cause.to_string(), "a request failed");
        Self::new(
            StatusCode::SERVICE_UNAVAILABLE,
            "The request could not be carried out. Try again; the operator's log has the cause.",
        )
    }
}

impl From<BTreeMap<String, String>> for ApiError {
    fn from(faults: BTreeMap<String, String>) -> Self {
        let body = faults.into_iter().map(|(field, reason)| (field, json!([reason]))).collect();
        Self { status: StatusCode::BAD_REQUEST, body }
    }
}

impl From<InvalidEvent> for ApiError {
    fn from(InvalidEvent { field, reason }: InvalidEvent) -> Self {
        match field {
            Some(field) => Self::field(&field, reason),
            None => Self::body(reason),
        }
    }
}

impl From<ThornError> for ApiError {
    fn from(error: ThornError) -> Self {
        match error {
            ThornError::Invalid { field: "secret", reason, .. } => {
                Self::field("hmac_secret", reason)
            }
            ThornError::Invalid { field, reason, .. } => Self::field(field, reason),
            ThornError::Refused { reason, .. } => Self::field("url", reason),
            ThornError::NotFound(_) => Self::not_found(),
            ThornError::Conflict(reason) => Self::new(StatusCode::CONFLICT, reason),
            other => Self::unavailable(other),
        }
    }
}

impl From<Error> for ApiError {
    fn from(error: Error) -> Self {
        match error {
            Error::Thorn(error) => error.into(),
            other => Self::unavailable(other),
        }
    }
}

impl IntoResponse for ApiError {
    fn into_response(self) -> Response {
        let challenge =
            (self.status == StatusCode::UNAUTHORIZED).then_some([(WWW_AUTHENTICATE, "Bearer")]);
        (self.status, challenge, Json(self.body)).into_response()
    }
}
