//! Subscriptions and targets as the tables hold them.
#![allow(missing_docs)]

use uuid::Uuid;

use super::breaker::CircuitBreaker;
use super::fingerprint::Fingerprint;
use super::{HANDLER, StoredOptions};
use crate::clock::Micros;
use crate::event::digest;

/// The tenant of a handler's subscription, which stands for all of them. No real tenant is empty.
pub const EVERY_TENANT: &str = "";

#[derive(Clone, Default)]
pub struct SubscriptionRow {
    pub id: SubscriptionId,
    /// The number of its last change, among those of all subscriptions.
    pub revision: i64,
    pub uuid: Uuid,
    pub tenant: String,
    pub owner: Option<String>,
    pub name: String,
    /// Whether Thorn has just made the name up, and so may choose another. It is not stored.
    pub is_name_provisional: bool,
    /// One or more, with spaces between them.
    pub pattern: String,
    /// See [`current_fingerprint`](Self::current_fingerprint).
    pub fingerprint: i64,
    pub enabled: bool,
    pub paused: bool,
    /// The row stays, without its secrets, for as long as the log has deliveries of it.
    pub deleted: bool,
    pub expires_at: Option<Micros>,
    /// The least time between two attempts to one target; 0 for no rate limit.
    pub spacing: Micros,
    /// All other choices, such as the subject and the format, as JSON.
    pub options: String,
    /// The secret and the extra headers as JSON, encrypted by the vault if a key is set.
    pub secrets: String,
    pub created_at: Micros,
    pub updated_at: Micros,
    /// Without the deleted ones. A target that is left out when the row is saved is deleted.
    pub targets: Vec<TargetRow>,
}

impl SubscriptionRow {
    /// What makes a subscription unique. A deleted one gives its name up.
    pub fn identity(&self) -> Option<[u8; 16]> {
        (!self.deleted)
            .then(|| SubscriptionLookup::identity(&self.tenant, self.owner.as_deref(), &self.name))
    }

    pub fn patterns(&self) -> impl Iterator<Item = &str> {
        self.pattern.split(' ')
    }

    /// What the `fingerprint` column should hold. In storage format 1 it left out the subject, and a
    /// deleted subscription kept it.
    pub fn current_fingerprint(&self) -> i64 {
        let Some(first) = self.targets.first().filter(|_| !self.deleted) else { return 0 };
        let subject = StoredOptions::load(self).ok().and_then(|options| options.subject);
        Fingerprint::new(
            &self.tenant,
            self.owner.as_deref(),
            self.patterns().collect(),
            &first.label,
        )
        .of_subject(subject.as_deref())
    }

    pub(super) fn has_expired(&self, now: Micros) -> bool {
        self.expires_at.is_some_and(|end| end <= now)
    }

    /// Replaces the random end of a provisional name.
    pub fn draw_another_name(&mut self) {
        let start = self.name.rsplit_once('~').map_or("", |(start, _)| start);
        self.name = with_random_end(start);
    }

    /// Turns the row into the tombstone of a deleted subscription.
    pub fn delete(&mut self) {
        self.deleted = true;
        self.secrets.clear();
        self.targets.clear();
        self.fingerprint = self.current_fingerprint();
    }
}

/// `start~xxxx`.
pub(super) fn with_random_end(start: &str) -> String {
    let end: String = std::iter::repeat_with(fastrand::alphanumeric).take(4).collect();
    format!("{start}~{end}")
}

#[derive(Clone, Default)]
pub struct TargetRow {
    pub id: TargetId,
    /// Which transport serves it: `webhook`, `email`, or `handler:` and a name.
    pub kind: String,
    /// The address without its secret parts.
    pub label: String,
    /// The whole address, encrypted by the vault if a key is set.
    pub address: String,
    /// Why Thorn disabled it.
    pub disabled: Option<String>,
    pub breaker: CircuitBreaker,
}

impl TargetRow {
    pub fn is_handler(&self) -> bool {
        self.kind.starts_with(HANDLER)
    }
}

/// How to find the subscriptions that an edit may apply to. Deleted ones are never found.
#[derive(Clone, Copy, Debug)]
pub enum SubscriptionLookup {
    Id(Uuid),
    /// By tenant, owner and name: see [`identity`](Self::identity).
    Identity([u8; 16]),
    /// By ranges of fingerprints. More may be found than match.
    Fingerprints([(i64, i64); 2]),
}

impl SubscriptionLookup {
    /// The digest that at most one subscription has.
    pub fn identity(tenant: &str, owner: Option<&str>, name: &str) -> [u8; 16] {
        digest(&[tenant, owner.unwrap_or_default(), name])
    }
}

/// `thorn_subscriptions.id`. Users never see it: their id is the UUID.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct SubscriptionId(pub i64);

impl SubscriptionId {
    /// The id of a subscription that has not been stored yet.
    pub const UNSAVED: Self = Self(0);
}

/// `thorn_targets.id`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct TargetId(pub i64);

impl TargetId {
    /// The id of a target that has not been stored yet.
    pub const UNSAVED: Self = Self(0);
}
