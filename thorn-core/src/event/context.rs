//! What the application knows about the request behind a write.

use std::collections::BTreeMap;
use std::fmt::Display;

use serde::{Deserialize, Serialize};

/// Who is writing, and on behalf of which request.
///
/// Attach it with `thorn.on(conn).context(..)`. Listeners and handlers can read it, and events take
/// their tenant and user from it unless they name their own.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Context {
    /// The user who made the request.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub user: Option<String>,
    /// The tenant that the request belongs to.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tenant: Option<String>,
    /// The request's URI.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub uri: Option<String>,
    /// The parameters of the route that matched.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub params: BTreeMap<String, String>,
    /// The request's trace id. One in the W3C `traceparent` form is passed on to receivers.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub trace_id: Option<String>,
    /// Anything else, such as the client's address.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub values: BTreeMap<String, String>,
}

impl Context {
    /// An empty context.
    pub const fn new() -> Self {
        Self {
            user: None,
            tenant: None,
            uri: None,
            params: BTreeMap::new(),
            trace_id: None,
            values: BTreeMap::new(),
        }
    }

    /// Sets the user.
    #[must_use]
    pub fn user(mut self, user: impl Display) -> Self {
        self.user = Some(user.to_string());
        self
    }

    /// Sets the tenant.
    #[must_use]
    pub fn tenant(mut self, tenant: impl Display) -> Self {
        self.tenant = Some(tenant.to_string());
        self
    }

    /// Sets the URI.
    #[must_use]
    pub fn uri(mut self, uri: impl Display) -> Self {
        self.uri = Some(uri.to_string());
        self
    }

    /// Adds a route parameter.
    #[must_use]
    pub fn param(mut self, name: impl Into<String>, value: impl Display) -> Self {
        self.params.insert(name.into(), value.to_string());
        self
    }

    /// Sets the trace id. One in the W3C `traceparent` form is passed on to receivers.
    #[must_use]
    pub fn trace_id(mut self, trace_id: impl Display) -> Self {
        self.trace_id = Some(trace_id.to_string());
        self
    }

    /// Adds any other value under a name of your choice, such as the client's address.
    #[must_use]
    pub fn value(mut self, name: impl Into<String>, value: impl Display) -> Self {
        self.values.insert(name.into(), value.to_string());
        self
    }

    #[doc(hidden)]
    pub fn is_empty(&self) -> bool {
        *self == Self::new()
    }

    /// The trace id, if it has the shape of a `traceparent` header.
    pub(crate) fn traceparent(&self) -> Option<&str> {
        self.trace_id.as_deref().filter(|id| {
            id.split('-').map(str::len).eq([2, 32, 16, 2])
                && id.bytes().all(|b| matches!(b, b'0'..=b'9' | b'a'..=b'f' | b'-'))
        })
    }
}
