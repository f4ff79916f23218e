//! Subscribing again: finds the stored subscription that a new one repeats, so that it is updated
//! and not doubled.

use super::apply::expiry;
use super::fingerprint::Fingerprint;
use super::vault::Vault;
use super::{Origin, StoredOptions, Subscription, SubscriptionLookup, SubscriptionRow, TargetUrl};
use crate::clock::Micros;
use crate::error::{Error, Result};

/// A new subscription that has passed its checks and the address guard.
pub struct CheckedSubscription {
    pub(crate) requested: Subscription,
    pub(crate) targets: Vec<TargetUrl>,
    /// What to do if it repeats a stored one.
    pub on_repeat: OnRepeat,
}

/// What becomes of a new subscription that repeats a stored one.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum OnRepeat {
    /// It updates that one.
    Update,
    /// It is a conflict.
    Refuse,
    /// It is stored beside that one.
    Add,
}

impl Subscription {
    /// Whether to subscribe one of the two would update the other.
    pub(crate) fn is_stored_as_one_with(&self, other: &Self) -> bool {
        let is_repeat = match (&self.name, &other.name) {
            (Some(name), Some(other_name)) => name == other_name,
            _ => {
                self.addresses.first() == other.addresses.first()
                    && self.pattern_set() == other.pattern_set()
                    && self.one_subject().zip(other.one_subject()).is_none_or(|(a, b)| a == b)
            }
        };
        is_repeat
            && self.owner == other.owner
            && self.tenant_or_default() == other.tenant_or_default()
    }
}

impl CheckedSubscription {
    /// How to find the stored subscriptions that this one may repeat.
    pub(crate) fn lookup(&self) -> Result<SubscriptionLookup> {
        let Self { requested, targets, .. } = self;
        let (Some(patterns), Some(first)) = (requested.pattern_set(), targets.first()) else {
            return Err(Error::invalid(
                "subscription",
                "it needs a pattern and a target; start from `Subscription::webhook`",
            ));
        };
        let tenant = requested.tenant_or_default();
        let owner = requested.owner.as_deref();
        Ok(match &requested.name {
            Some(name) => {
                SubscriptionLookup::Identity(SubscriptionLookup::identity(tenant, owner, name))
            }
            None => Fingerprint::new(tenant, owner, patterns, &first.label())
                .lookup(self.requested.one_subject()),
        })
    }

    /// The row to store, given the rows that [`lookup`](Self::lookup) found.
    pub(crate) fn into_row(
        self,
        found: Vec<SubscriptionRow>,
        default_ttl_minutes: i64,
        vault: &Vault,
        now: Micros,
    ) -> Result<SubscriptionRow> {
        // Two cannot have one name, so that stays a conflict.
        let is_added = self.on_repeat == OnRepeat::Add && self.requested.name.is_none();
        let repeated = if is_added { None } else { self.find_repeated(found, vault)? };
        if let Some(stored) = repeated.as_ref().filter(|_| self.on_repeat != OnRepeat::Update) {
            let reason = format!("subscription {} has the same events and URL", stored.uuid);
            return Err(Error::Conflict(reason));
        }
        let Self { mut requested, targets, .. } = self;
        let mut row =
            repeated.unwrap_or_else(|| requested.blank_row(default_ttl_minutes, vault, now));
        if requested.origin == Origin::Call {
            requested.enabled.get_or_insert(true);
            let mut options = StoredOptions::load(&row)?;
            if requested.ttl_minutes.is_some() || row.has_expired(now) {
                row.expires_at = expiry(options.ttl_minutes, now);
            }
            options.generation += 1;
            options.store(&mut row);
        }
        requested.apply(&targets, &mut row, vault, now)?;
        Ok(row)
    }

    /// A name alone decides. Without one, the first target must be the same, and the subjects must
    /// not differ, since one URL often has a subscription for each of many subjects.
    fn find_repeated(
        &self,
        found: Vec<SubscriptionRow>,
        vault: &Vault,
    ) -> Result<Option<SubscriptionRow>> {
        let is_named = self.requested.name.is_some();
        let subject = self.requested.one_subject().filter(|_| !is_named);
        let mut same_subject = None;
        let mut compatible = None;
        for row in found {
            if !is_named && !self.is_alike(&row, vault)? {
                continue;
            }
            let stored_subject = StoredOptions::load(&row)?.subject;
            if stored_subject.as_deref() == subject {
                same_subject = Some(row);
            } else if stored_subject.is_none() || subject.is_none() {
                compatible = Some(row);
            }
        }
        Ok(same_subject.or(compatible))
    }

    /// Whether `row` has all that a fingerprint stands for, and the secret parts of the URL too.
    fn is_alike(&self, row: &SubscriptionRow, vault: &Vault) -> Result<bool> {
        let has_scope = row.tenant == self.requested.tenant_or_default()
            && row.owner == self.requested.owner
            && Some(row.patterns().collect()) == self.requested.pattern_set();
        match row.targets.first().filter(|_| has_scope) {
            Some(first) => Ok(vault.open(&first.address, row.uuid)? == self.targets[0].0.as_str()),
            None => Ok(false),
        }
    }
}
