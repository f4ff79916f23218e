//! Subscribing again: finds the stored subscription that a new one repeats, so that it is updated
//! and not doubled.

use super::apply::expiry;
use super::vault::Vault;
use super::{Origin, StoredOptions, Subscription, SubscriptionLookup, SubscriptionRow, TargetUrl};
use crate::clock::Micros;
use crate::error::{Error, Result};

/// A new subscription that has passed its checks and the address guard.
pub struct CheckedSubscription {
    pub(crate) requested: Subscription,
    pub(crate) targets: Vec<TargetUrl>,
}

impl CheckedSubscription {
    /// How to find the stored subscriptions that this one may repeat.
    pub(crate) fn lookup(&self) -> Result<SubscriptionLookup> {
        let Self { requested, targets } = self;
        let (Some(pattern), Some(first)) = (&requested.pattern, targets.first()) else {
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
            None => SubscriptionLookup::Fingerprint(SubscriptionLookup::fingerprint(
                tenant,
                owner,
                pattern,
                &first.label(),
            )),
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
        let repeated = self.find_repeated(found, vault)?;
        let Self { mut requested, targets } = self;
        let mut row =
            repeated.unwrap_or_else(|| requested.blank_row(default_ttl_minutes, vault, now));
        if requested.origin == Origin::Call {
            requested.enabled.get_or_insert(true);
            let has_expired = row.expires_at.is_some_and(|end| end <= now);
            if requested.ttl_minutes.is_some() || has_expired {
                row.expires_at = expiry(StoredOptions::load(&row)?.ttl_minutes, now);
            }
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
        let subject =
            self.requested.subject.as_ref().filter(|subject| !is_named && *subject != "*");
        let mut same_subject = None;
        let mut compatible = None;
        for row in found {
            // A fingerprint leaves out the secret parts of a URL, so the whole address is compared.
            if !is_named && !has_first_target(&row, &self.targets[0], vault)? {
                continue;
            }
            let stored_subject = StoredOptions::load(&row)?.subject;
            if stored_subject.as_ref() == subject {
                same_subject = Some(row);
            } else if stored_subject.is_none() || subject.is_none() {
                compatible = Some(row);
            }
        }
        Ok(same_subject.or(compatible))
    }
}

fn has_first_target(row: &SubscriptionRow, target: &TargetUrl, vault: &Vault) -> Result<bool> {
    match row.targets.first() {
        Some(first) => Ok(vault.open(&first.address, row.uuid)? == target.0.as_str()),
        None => Ok(false),
    }
}
