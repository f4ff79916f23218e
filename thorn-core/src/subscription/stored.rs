//! The two JSON columns of a subscription. A field that is added here needs no migration.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::secret::Secret;
use super::vault::Vault;
use super::{Digest, Format, Signer, SubscriptionRow};
use crate::clock::{Micros, micros};
use crate::error::{Error, Result};
use crate::event::headers::Headers;

/// The most old secrets that sign at once.
const MAX_PREVIOUS: usize = 4;

/// The `options` column: the choices that no statement needs to read.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct StoredOptions {
    pub description: String,
    /// `None` takes every subject.
    pub subject: Option<String>,
    pub filter: BTreeMap<String, Value>,
    /// Whether a path of the filter is also tried without its leading `data.`. A filter that was saved
    /// without this keeps its meaning.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub filter_falls_back: bool,
    pub format: Format,
    pub content_type: Option<String>,
    pub digest: Digest,
    pub signer: Option<Signer>,
    pub unordered: bool,
    pub rate_limit: f64,
    pub ttl_minutes: i64,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub timeout: Option<Micros>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub retry_schedule: Option<Vec<Micros>>,
    /// Rises when it is subscribed again or gets another subject. The end of a subject spares the
    /// later generations. 0 only in a subscription that storage format 1 made.
    pub generation: u64,
}

impl StoredOptions {
    pub fn load(row: &SubscriptionRow) -> Result<Self> {
        serde_json::from_str(&row.options).map_err(|_| unreadable(row, "options"))
    }

    pub fn store(&self, row: &mut SubscriptionRow) {
        row.options = serde_json::json!(self).to_string();
    }
}

/// The `secrets` column, which the vault encrypts.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct StoredSecrets {
    pub secret: String,
    /// The secrets before rotations, oldest first, and until when each also signs.
    pub previous: Vec<(String, Micros)>,
    pub headers: Headers,
}

impl StoredSecrets {
    pub fn load(row: &SubscriptionRow, vault: &Vault) -> Result<Self> {
        serde_json::from_str(&vault.open(&row.secrets, row.uuid)?)
            .map_err(|_| unreadable(row, "secrets"))
    }

    /// Makes `secret` the current one, and lets the one before it sign too for `overlap`.
    ///
    /// The secrets of earlier rotations sign until their own overlaps end. An overlap of zero ends
    /// them all at once.
    pub fn rotate(&mut self, secret: &Secret, overlap: Duration, now: Micros) -> Result<()> {
        let old = std::mem::replace(&mut self.secret, secret.expose().to_owned());
        if old != self.secret {
            self.previous.push((old, now + micros(overlap)));
        }
        self.previous.retain(|(_, until)| *until > now && !overlap.is_zero());
        if self.previous.len() > MAX_PREVIOUS {
            return Err(Error::Conflict(format!(
                "{MAX_PREVIOUS} old secrets still sign; wait, or rotate with an overlap of 0"
            )));
        }
        Ok(())
    }

    pub fn store(&self, row: &mut SubscriptionRow, vault: &Vault) {
        row.secrets = vault.seal(&serde_json::json!(self).to_string(), row.uuid);
    }
}

fn unreadable(row: &SubscriptionRow, column: &str) -> Error {
    Error::Conflict(format!(
        "the {column} of subscription {} are unreadable; delete it and subscribe again",
        row.uuid
    ))
}
