//! Writes a checked [`Subscription`] into a stored row.

use uuid::Uuid;

use super::breaker::CircuitBreaker;
use super::check::{MAX_TTL_MINUTES, is_name_char};
use super::secret::Secret;
use super::vault::Vault;
use super::{
    StoredOptions, StoredSecrets, Subscription, SubscriptionLookup, SubscriptionRow, TargetId,
    TargetRow, TargetUrl,
};
use crate::clock::Micros;
use crate::error::{Error, Result};
use crate::event::DEFAULT_TENANT;
use crate::text::cut;

impl Subscription {
    pub(crate) fn tenant_or_default(&self) -> &str {
        self.tenant.as_deref().unwrap_or(DEFAULT_TENANT)
    }

    /// A row with the defaults, for [`apply`](Self::apply) to fill.
    pub(crate) fn blank_row(
        &self,
        ttl_minutes: i64,
        vault: &Vault,
        now: Micros,
    ) -> SubscriptionRow {
        let mut row = SubscriptionRow {
            uuid: Uuid::now_v7(),
            tenant: self.tenant_or_default().to_owned(),
            owner: self.owner.clone(),
            name: self.generated_name(),
            enabled: true,
            expires_at: expiry(ttl_minutes, now),
            created_at: now,
            ..SubscriptionRow::default()
        };
        StoredOptions { ttl_minutes, ..StoredOptions::default() }.store(&mut row);
        StoredSecrets {
            secret: Secret::generate().expose().to_owned(),
            ..StoredSecrets::default()
        }
        .store(&mut row, vault);
        row
    }

    /// `creator~owner~tenant~subject~xxxx`.
    fn generated_name(&self) -> String {
        let owner = self.owner.as_deref().unwrap_or("operator");
        let subject = self.subject.as_deref().filter(|subject| *subject != "*").unwrap_or("ALL");
        let creator = self.creator.as_deref().unwrap_or(owner);
        let parts =
            [cut(creator, 64), cut(owner, 64), cut(self.tenant_or_default(), 64), cut(subject, 40)];
        let suffix: String = std::iter::repeat_with(fastrand::alphanumeric).take(4).collect();
        format!("{}~{suffix}", parts.join("~").replace(|c| !is_name_char(c), "_"))
    }

    /// Overwrites what is set. Everything is sealed anew, so saving a row moves it to the current key.
    pub(crate) fn apply(
        self,
        targets: &[TargetUrl],
        row: &mut SubscriptionRow,
        vault: &Vault,
        now: Micros,
    ) -> Result<()> {
        fn set<T>(field: &mut T, value: Option<T>) {
            value.into_iter().for_each(|value| *field = value);
        }
        if self.tenant.is_some_and(|tenant| tenant != row.tenant) {
            return Err(Error::invalid("tenant", "it cannot change; make a new subscription"));
        }
        if self.owner.is_some() && self.owner != row.owner {
            return Err(Error::invalid("owner", "it cannot change; make a new subscription"));
        }
        set(&mut row.pattern, self.pattern);
        set(&mut row.name, self.name);
        set(&mut row.enabled, self.enabled);
        set(&mut row.paused, self.paused);

        let mut options = StoredOptions::load(row)?;
        set(&mut options.description, self.description);
        set(&mut options.subject, self.subject.map(|subject| Some(subject).filter(|s| s != "*")));
        set(&mut options.filter, self.filter);
        set(&mut options.format, self.format);
        set(&mut options.content_type, self.content_type.map(Some));
        set(&mut options.digest, self.digest);
        set(&mut options.signer, self.signer.map(Some));
        set(&mut options.unordered, self.ordered.map(|ordered| !ordered));
        set(&mut options.rate_limit, self.rate_limit);
        if let Some(minutes) = self.ttl_minutes.filter(|minutes| *minutes != options.ttl_minutes) {
            options.ttl_minutes = minutes;
            row.expires_at = expiry(minutes, now);
        }
        row.spacing =
            if options.rate_limit > 0.0 { (1e6 / options.rate_limit).ceil() as Micros } else { 0 };
        options.store(row);

        let mut secrets = StoredSecrets::load(row, vault)?;
        if let Some(secret) = self.secret.filter(|secret| secret.expose() != secrets.secret) {
            secrets.secret = secret.expose().to_owned();
            secrets.previous = Vec::new();
        }
        set(&mut secrets.headers, self.headers);
        secrets.store(row, vault);

        for target in &mut row.targets {
            target.address = vault.open(&target.address, row.uuid)?;
            if self.enabled == Some(true) && target.disabled.take().is_some() {
                target.breaker = CircuitBreaker::default();
            }
        }
        if !targets.is_empty() {
            row.targets = replace_targets(std::mem::take(&mut row.targets), targets);
        }
        for target in &mut row.targets {
            target.address = vault.seal(&target.address, row.uuid);
        }
        let label = row.targets.first().map_or("", |target| &target.label);
        row.fingerprint =
            SubscriptionLookup::fingerprint(&row.tenant, row.owner.as_deref(), &row.pattern, label);
        Ok(())
    }
}

pub(crate) fn expiry(ttl_minutes: i64, now: Micros) -> Option<Micros> {
    (ttl_minutes > 0).then(|| now + ttl_minutes.min(MAX_TTL_MINUTES) * 60_000_000)
}

/// A new address takes over the row of one that is dropped, so that after correcting a URL the
/// failed deliveries can be replayed to it.
fn replace_targets(stored: Vec<TargetRow>, wanted: &[TargetUrl]) -> Vec<TargetRow> {
    // A client that never saw a URL's secret parts sends its label back.
    let is_same = |row: &TargetRow, target: &TargetUrl| {
        [&row.address, &row.label].contains(&&target.0.to_string())
    };
    let (mut kept, mut dropped): (Vec<_>, Vec<_>) =
        stored.into_iter().partition(|row| wanted.iter().any(|target| is_same(row, target)));
    let mut place = |target: &TargetUrl| {
        if let Some(at) = kept.iter().position(|row| is_same(row, target)) {
            return kept.remove(at);
        }
        let reused = dropped.iter().position(|row| row.kind == target.kind());
        TargetRow {
            id: reused.map_or(TargetId::UNSAVED, |at| dropped.remove(at).id),
            kind: target.kind().to_owned(),
            label: target.label(),
            address: target.0.to_string(),
            ..TargetRow::default()
        }
    };
    wanted.iter().map(&mut place).collect()
}
