//! Extra request headers, from a subscription or an event. Their values count as secrets.

use std::collections::BTreeMap;
use std::fmt;

use reqwest::header::{HeaderMap, HeaderName, HeaderValue};
use serde::{Deserialize, Serialize};

use crate::error::{Error, Result};
use crate::text::cut;

const MAX_BYTES: usize = 16 * 1024;

/// Names that carry a signature or frame the request.
const RESERVED: [&str; 18] = [
    "hook-event",
    "hook-subscription",
    "hook-delivery",
    "hook-hmac",
    "webhook-id",
    "webhook-timestamp",
    "webhook-signature",
    "host",
    "content-type",
    "content-length",
    "transfer-encoding",
    "connection",
    "upgrade",
    "te",
    "trailer",
    "expect",
    "keep-alive",
    "proxy-authorization",
];

/// Header values by their lower-case names.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Headers(BTreeMap<String, String>);

impl Headers {
    /// Sets one header. It is checked when the event or subscription is stored.
    pub fn insert(&mut self, name: &str, value: String) {
        self.0.insert(name.to_ascii_lowercase(), value);
    }

    pub(crate) fn extend(&mut self, other: Self) {
        self.0.extend(other.0);
    }

    /// Fails if one of `names` is not there.
    pub(crate) fn keep_only(&mut self, names: &[String]) -> Result<()> {
        if let Some(missing) = names.iter().find(|name| !self.0.contains_key(*name)) {
            let reason = format!("no header {:?} is stored; give its value", cut(missing, 80));
            return Err(Error::invalid("keep_headers", reason));
        }
        self.0.retain(|name, _| names.contains(name));
        Ok(())
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(crate) fn names(&self) -> impl Iterator<Item = &String> {
        self.0.keys()
    }

    pub(crate) fn check(&self) -> Result<()> {
        if self.0.is_empty() {
            return Ok(());
        }
        if self.0.iter().map(|(name, value)| name.len() + value.len()).sum::<usize>() > MAX_BYTES {
            return Err(Error::invalid(
                "headers",
                format!("together they exceed {MAX_BYTES} bytes"),
            ));
        }
        self.add_to(&mut HeaderMap::new())
    }

    /// Puts the headers into `map`, marked as sensitive. Fails on one that may not be sent.
    pub(crate) fn add_to(&self, map: &mut HeaderMap) -> Result<()> {
        for (name, value) in &self.0 {
            let refuse = |fault| Error::invalid("headers", format!("{name:?} {fault}"));
            if RESERVED.contains(&name.as_str()) {
                return Err(refuse("is set by Thorn; choose another name"));
            }
            let name = HeaderName::try_from(name).map_err(|_| refuse("is not a header name"))?;
            let mut value = HeaderValue::try_from(value)
                .map_err(|_| refuse("has a line break or control character in its value"))?;
            value.set_sensitive(true);
            map.insert(name, value);
        }
        Ok(())
    }
}

impl fmt::Debug for Headers {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(self.names()).finish()
    }
}
