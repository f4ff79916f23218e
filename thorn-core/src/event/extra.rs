//! An event's `extra` column: the JSON that only an attempt reads.

use serde::{Deserialize, Serialize};

use super::context::Context;
use super::headers::Headers;
use super::limits::{MAX_NAME, MAX_TEXT, check_text};
use super::retry::Retry;
use crate::clock::Micros;
use crate::error::{Error, Result};

/// The parts of an event that fan-out never reads. Most events have none, and store NULL.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Extra {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub user: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub timestamp: Option<Micros>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub timeout: Option<Micros>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub retry: Option<Retry>,
    /// The `datacontenttype` that a CloudEvent came with, unless that was `application/json`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub content_type: Option<String>,
    #[serde(skip_serializing_if = "Headers::is_empty")]
    pub headers: Headers,
    #[serde(skip_serializing_if = "Context::is_empty")]
    pub context: Context,
}

impl Extra {
    /// Checks the parts, and gives the column's value.
    pub fn store(&self) -> Result<Option<String>> {
        self.check()?;
        if self.is_empty() {
            return Ok(None);
        }
        serde_json::to_string(self).map(Some).map_err(|error| Error::invalid("event", error))
    }

    fn check(&self) -> Result<()> {
        self.headers.check()?;
        if let Some(retry) = &self.retry {
            retry.check()?;
        }
        if let Some(user) = &self.user {
            check_text("user", user, MAX_TEXT)?;
        }
        if let Some(content_type) = &self.content_type {
            check_text("datacontenttype", content_type, MAX_NAME)?;
        }
        if self.timeout == Some(0) {
            return Err(Error::invalid("timeout", "it must be longer than zero"));
        }
        Ok(())
    }

    fn is_empty(&self) -> bool {
        let Self { user, timestamp, timeout, retry, content_type, headers, context } = self;
        user.is_none()
            && timestamp.is_none()
            && timeout.is_none()
            && retry.is_none()
            && content_type.is_none()
            && headers.is_empty()
            && context.is_empty()
    }

    pub fn load(stored: Option<&str>) -> Result<Self, String> {
        // The parser's own message is left out, since it may quote a header's value, which is
        // secret.
        stored.map_or_else(|| Ok(Self::default()), serde_json::from_str).map_err(|error| {
            format!("the event's `extra` column is unreadable at character {}", error.column())
        })
    }
}
