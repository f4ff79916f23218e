//! Fingerprints narrow the search for a repeated `subscribe`, without giving a URL's secrets away.

use std::collections::BTreeSet;

use super::SubscriptionLookup;
use crate::event::digest;

/// The low bits, which a subject replaces by its own. So the subscriptions of one URL to many
/// subjects lie side by side in the index, and each can still be found alone.
const SUBJECT_BITS: i64 = (1 << 24) - 1;

/// A hash of a tenant, an owner, a set of patterns and the label of a first target.
#[derive(Clone, Copy)]
pub(super) struct Fingerprint(i64);

impl Fingerprint {
    pub fn new(tenant: &str, owner: Option<&str>, patterns: BTreeSet<&str>, label: &str) -> Self {
        let patterns = Vec::from_iter(patterns).join(" ");
        Self(hash(&[tenant, owner.unwrap_or_default(), &patterns, label]))
    }

    /// What is stored for a subscription to this subject, or to any.
    pub fn of_subject(self, subject: Option<&str>) -> i64 {
        subject.map_or(self.0, |subject| self.0 & !SUBJECT_BITS | hash(&[subject]) & SUBJECT_BITS)
    }

    /// Finds the subscriptions whose subject does not differ from this one.
    pub fn lookup(self, subject: Option<&str>) -> SubscriptionLookup {
        let own = self.of_subject(subject);
        SubscriptionLookup::Fingerprints(match subject {
            Some(_) => [(own, own), (self.0, self.0)],
            None => [(own & !SUBJECT_BITS, own), (own, own | SUBJECT_BITS)],
        })
    }
}

fn hash(parts: &[&str]) -> i64 {
    u128::from_be_bytes(digest(parts)) as i64
}
