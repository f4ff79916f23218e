//! Stored subscriptions, as users read them.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::time::{Duration, SystemTime};

use serde::{Serialize, Serializer};
use serde_json::Value;
use uuid::Uuid;

use super::secret::Secret;
use super::vault::Vault;
use super::{Digest, Format, JSON, Signer, StoredOptions, StoredSecrets, SubscriptionRow};
use crate::clock::{as_rfc3339, duration, from_micros};
use crate::error::Result;

/// A stored subscription. Serialising it leaves the secret out.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct SubscriptionInfo {
    /// The id in its requests' `Hook-Subscription` header.
    pub id: Uuid,
    /// Its name, unique for its tenant and owner.
    pub name: String,
    /// Its tenant.
    pub tenant: String,
    /// Its owner, or `None` if it is the operator's.
    pub owner: Option<String>,
    /// What it is for.
    pub description: String,
    /// The first of its `patterns`.
    pub pattern: String,
    /// The events that it takes.
    pub patterns: Vec<String>,
    /// The subject that it takes, or `*`.
    pub subject: String,
    /// The values that a payload must have.
    pub filter: BTreeMap<String, Value>,
    /// Where its events go.
    pub targets: Vec<TargetInfo>,
    /// The shape of its requests' bodies.
    pub format: Format,
    /// Their encoding.
    pub content_type: String,
    /// The secret that signs them.
    #[serde(skip)]
    pub secret: Secret,
    /// The digest of their `Hook-HMAC` header.
    pub digest: Digest,
    /// Its own signer of that header.
    pub signer: Option<Signer>,
    /// The names of its extra headers.
    pub headers: Vec<String>,
    /// Whether an event waits for the earlier ones of its series.
    pub ordered: bool,
    /// The most attempts a second to each target, or 0.
    pub rate_limit: f64,
    /// How long one attempt may take, if it has a timeout of its own.
    #[serde(serialize_with = "as_seconds")]
    pub timeout: Option<Duration>,
    /// The wait before each retry, if it has a schedule of its own.
    #[serde(serialize_with = "each_as_seconds")]
    pub retry_schedule: Option<Vec<Duration>>,
    /// Whether it gets new events.
    pub enabled: bool,
    /// Whether its deliveries are collected instead of attempted.
    pub paused: bool,
    /// The life that it was given; 0 or less is no end.
    pub ttl_minutes: i64,
    /// When it expires.
    #[serde(serialize_with = "as_rfc3339")]
    pub expiry: Option<SystemTime>,
    /// When it was made.
    #[serde(serialize_with = "as_rfc3339")]
    pub created_at: SystemTime,
    /// When it last changed.
    #[serde(serialize_with = "as_rfc3339")]
    pub updated_at: SystemTime,
}

fn as_seconds<S: Serializer>(span: &Option<Duration>, serializer: S) -> Result<S::Ok, S::Error> {
    span.as_ref().map(Duration::as_secs_f64).serialize(serializer)
}

fn each_as_seconds<S: Serializer>(
    spans: &Option<Vec<Duration>>,
    serializer: S,
) -> Result<S::Ok, S::Error> {
    let seconds = |spans: &Vec<Duration>| Vec::from_iter(spans.iter().map(Duration::as_secs_f64));
    spans.as_ref().map(seconds).serialize(serializer)
}

/// One address of a stored subscription.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct TargetInfo {
    /// The URL with `***` for its credentials and its query.
    pub url: String,
    /// The whole URL.
    #[serde(skip)]
    pub address: Secret,
    /// Why Thorn disabled it, if it did.
    pub disabled: Option<String>,
    /// Its first failure since its last success.
    #[serde(serialize_with = "as_rfc3339")]
    pub failing_since: Option<SystemTime>,
    #[doc(hidden)]
    #[serde(skip)]
    pub is_down: bool,
}

impl SubscriptionInfo {
    /// Like [`new`](Self::new), for a list. A subscription that cannot be read or decrypted must
    /// not fail the list, so it is shown with no secrets, and with the reason on each of its
    /// targets.
    pub(crate) fn listed(mut row: SubscriptionRow, vault: &Vault) -> Result<Self> {
        let unreadable = match Self::new(row.clone(), vault) {
            Ok(info) => return Ok(info),
            Err(error) => error.to_string(),
        };
        if StoredOptions::load(&row).is_err() {
            row.options = "{}".to_owned();
        }
        row.secrets = "{}".to_owned();
        for target in &mut row.targets {
            target.address = target.label.clone();
            target.disabled = Some(unreadable.clone());
        }
        Self::new(row, vault)
    }

    /// Whether a [search](SubscriptionQuery::search) for `text` finds it.
    pub(crate) fn mentions(&self, text: &str) -> bool {
        let text = text.trim().to_lowercase();
        let id = self.id.to_string();
        [&id, &self.name, &self.description, &self.subject]
            .into_iter()
            .chain(&self.owner)
            .chain(&self.patterns)
            .chain(self.targets.iter().map(|target| &target.url))
            .any(|field| field.to_lowercase().contains(&text))
    }

    pub(crate) fn new(row: SubscriptionRow, vault: &Vault) -> Result<Self> {
        let options = StoredOptions::load(&row)?;
        let secrets = StoredSecrets::load(&row, vault)?;
        let patterns = Vec::from_iter(row.patterns().map(str::to_owned));
        let targets = row.targets.into_iter().map(|target| {
            Ok(TargetInfo {
                address: vault.open(&target.address, row.uuid)?.into(),
                url: target.label,
                disabled: target.disabled,
                is_down: target.breaker.is_dead(),
                failing_since: target.breaker.failing_since.map(from_micros),
            })
        });
        Ok(Self {
            id: row.uuid,
            targets: targets.collect::<Result<_>>()?,
            name: row.name,
            tenant: row.tenant,
            owner: row.owner,
            description: options.description,
            pattern: patterns.first().cloned().unwrap_or_default(),
            patterns,
            subject: options.subject.unwrap_or_else(|| "*".to_owned()),
            filter: options.filter,
            format: options.format,
            content_type: options.content_type.unwrap_or_else(|| JSON.to_owned()),
            secret: secrets.secret.into(),
            digest: options.digest,
            signer: options.signer,
            headers: secrets.headers.names().cloned().collect(),
            ordered: !options.unordered,
            rate_limit: options.rate_limit,
            timeout: options.timeout.map(duration),
            retry_schedule: options
                .retry_schedule
                .map(|waits| waits.into_iter().map(duration).collect()),
            enabled: row.enabled,
            paused: row.paused,
            ttl_minutes: options.ttl_minutes,
            expiry: row.expires_at.map(from_micros),
            created_at: from_micros(row.created_at),
            updated_at: from_micros(row.updated_at),
        })
    }
}

/// Which subscriptions to list. It starts as all of them.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
#[must_use]
pub struct SubscriptionQuery {
    #[doc(hidden)]
    pub id: Option<Uuid>,
    #[doc(hidden)]
    pub tenant: Option<String>,
    #[doc(hidden)]
    pub owner: Option<String>,
    #[doc(hidden)]
    pub name: Option<String>,
    #[doc(hidden)]
    pub search: Option<String>,
    #[doc(hidden)]
    pub after: Option<Uuid>,
    #[doc(hidden)]
    pub limit: Option<usize>,
}

impl SubscriptionQuery {
    /// All subscriptions.
    pub fn new() -> Self {
        Self::default()
    }

    /// Only the one with this id.
    pub fn id(mut self, id: Uuid) -> Self {
        self.id = Some(id);
        self
    }

    /// Only this tenant's.
    pub fn tenant(mut self, tenant: impl Display) -> Self {
        self.tenant = Some(tenant.to_string());
        self
    }

    /// Only this owner's.
    pub fn owner(mut self, owner: impl Display) -> Self {
        self.owner = Some(owner.to_string());
        self
    }

    /// Only those with this name.
    pub fn name(mut self, name: impl Into<String>) -> Self {
        self.name = Some(name.into());
        self
    }

    /// Only those that have this text, in any case, in their id, name, description, owner, patterns,
    /// subject or shown URLs.
    pub fn search(mut self, text: impl Into<String>) -> Self {
        self.search = Some(text.into());
        self
    }

    /// Only those after the subscription with this id, which was the last of the previous page.
    pub fn after(mut self, last: Uuid) -> Self {
        self.after = Some(last);
        self
    }

    /// At most this many.
    pub fn limit(mut self, limit: usize) -> Self {
        self.limit = Some(limit);
        self
    }
}
