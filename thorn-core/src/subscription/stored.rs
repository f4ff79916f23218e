//! The two JSON columns of a subscription. A field that is added here needs no migration.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::vault::Vault;
use super::{Digest, Format, Signer, SubscriptionRow};
use crate::clock::Micros;
use crate::error::{Error, Result};
use crate::event::headers::Headers;

#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct StoredOptions {
    pub description: String,
    pub subject: Option<String>,
    pub filter: BTreeMap<String, Value>,
    pub format: Format,
    pub content_type: Option<String>,
    pub digest: Digest,
    pub signer: Option<Signer>,
    pub unordered: bool,
    pub rate_limit: f64,
    pub ttl_minutes: i64,
}

impl StoredOptions {
    pub fn load(row: &SubscriptionRow) -> Result<Self> {
        serde_json::from_str(&row.options).map_err(|_| unreadable(row, "options"))
    }

    pub fn store(&self, row: &mut SubscriptionRow) {
        row.options = serde_json::json!(self).to_string();
    }
}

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
