//! Writes a checked [`Subscription`] into a stored row.

use std::collections::BTreeSet;

use uuid::Uuid;

use super::breaker::CircuitBreaker;
use super::check::{MAX_TTL_MINUTES, is_name_char};
use super::row::with_random_end;
use super::secret::Secret;
use super::vault::Vault;
use super::{
    Origin, StoredOptions, StoredSecrets, Subscription, SubscriptionRow, TargetId, TargetRow,
    TargetUrl,
};
use crate::clock::{Micros, micros};
use crate::error::{Error, Result};
use crate::event::DEFAULT_TENANT;
use crate::text::cut;

impl Subscription {
    pub(crate) fn tenant_or_default(&self) -> &str {
        self.tenant.as_deref().unwrap_or(DEFAULT_TENANT)
    }

    /// The subject that it names, unless it takes them all.
    pub(super) fn one_subject(&self) -> Option<&str> {
        self.subject.as_deref().filter(|subject| *subject != "*")
    }

    /// Its patterns, whose order makes no difference.
    pub(super) fn pattern_set(&self) -> Option<BTreeSet<&str>> {
        Some(self.patterns.as_ref()?.iter().map(String::as_str).collect())
    }

    /// Whether it sets something that decides which events `stored` takes.
    pub(crate) fn affects_routing(&self, stored: &SubscriptionRow) -> bool {
        // A new address enables a target that Thorn has disabled.
        let has_disabled_target = stored.targets.iter().any(|target| target.disabled.is_some());
        (has_disabled_target && !self.addresses.is_empty())
            || self.patterns.is_some()
            || self.subject.is_some()
            || self.filter.is_some()
            || self.enabled.is_some()
            || self.ordered.is_some()
            || self.ttl_minutes.is_some()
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
            is_name_provisional: self.name.is_none(),
            enabled: true,
            expires_at: expiry(ttl_minutes, now),
            created_at: now,
            ..SubscriptionRow::default()
        };
        StoredOptions { ttl_minutes, generation: 1, ..StoredOptions::default() }.store(&mut row);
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
        let subject = self.one_subject().unwrap_or("ALL");
        let creator = self.creator.as_deref().unwrap_or(owner);
        let parts =
            [cut(creator, 64), cut(owner, 64), cut(self.tenant_or_default(), 64), cut(subject, 40)];
        with_random_end(&parts.join("~").replace(|c| !is_name_char(c), "_"))
    }

    /// Overwrites what is set. `targets` are the result of [`check`](Self::check).
    ///
    /// It leaves the secrets and addresses encrypted with the current key.
    pub(crate) fn apply(
        mut self,
        targets: &[TargetUrl],
        row: &mut SubscriptionRow,
        vault: &Vault,
        now: Micros,
    ) -> Result<()> {
        self.apply_columns(row)?;
        self.apply_options(row, now)?;
        self.apply_secrets(row, vault)?;
        self.apply_targets(targets, row, vault)?;
        row.fingerprint = row.current_fingerprint();
        Ok(())
    }

    fn apply_columns(&mut self, row: &mut SubscriptionRow) -> Result<()> {
        if self.tenant.as_ref().is_some_and(|tenant| *tenant != row.tenant) {
            return Err(Error::invalid("tenant", "it cannot change; make a new subscription"));
        }
        if self.owner.is_some() && self.owner != row.owner {
            return Err(Error::invalid("owner", "it cannot change; make a new subscription"));
        }
        overwrite(&mut row.pattern, self.patterns.take().map(|patterns| patterns.join(" ")));
        overwrite(&mut row.name, self.name.take());
        overwrite(&mut row.enabled, self.enabled);
        overwrite(&mut row.paused, self.paused);
        Ok(())
    }

    /// Writes the `options` column, and the two columns that follow from it.
    fn apply_options(&mut self, row: &mut SubscriptionRow, now: Micros) -> Result<()> {
        let mut options = StoredOptions::load(row)?;
        overwrite(&mut options.description, self.description.take());
        if let Some(subject) = self.subject.take() {
            let subject = (subject != "*").then_some(subject);
            // The end of its old subject says nothing of the new one.
            if subject != options.subject {
                options.generation += 1;
                if row.has_expired(now) {
                    row.expires_at = expiry(options.ttl_minutes, now);
                }
            }
            options.subject = subject;
        }
        // `thorn.toml` gives the same filter at each start, which is not to save it anew.
        if let Some(filter) = self.filter.take()
            && (self.origin == Origin::Call || filter != options.filter)
        {
            options.filter_falls_back = !filter.is_empty();
            options.filter = filter;
        }
        overwrite(&mut options.format, self.format);
        overwrite(&mut options.content_type, self.content_type.take().map(Some));
        overwrite(&mut options.digest, self.digest);
        overwrite(&mut options.signer, self.signer.map(Some));
        overwrite(&mut options.unordered, self.ordered.map(|ordered| !ordered));
        overwrite(&mut options.rate_limit, self.rate_limit);
        overwrite(&mut options.timeout, self.timeout.map(|own| own.map(micros)));
        if let Some(own) = self.retry_schedule.take() {
            options.retry_schedule = own.map(|waits| waits.into_iter().map(micros).collect());
        }
        if let Some(minutes) = self.ttl_minutes
            && minutes != options.ttl_minutes
        {
            options.ttl_minutes = minutes;
            row.expires_at = expiry(minutes, now);
        }
        row.spacing =
            if options.rate_limit > 0.0 { (1e6 / options.rate_limit).ceil() as Micros } else { 0 };
        options.store(row);
        Ok(())
    }

    fn apply_secrets(&mut self, row: &mut SubscriptionRow, vault: &Vault) -> Result<()> {
        let mut secrets = StoredSecrets::load(row, vault)?;
        // Unlike a rotation, setting another secret stops the old ones from signing at once.
        if let Some(secret) = &self.secret
            && secret.expose() != secrets.secret
        {
            secrets.secret = secret.expose().to_owned();
            secrets.previous.clear();
        }
        if let Some(given) = self.headers.take() {
            secrets.headers.keep_only(&self.kept_headers)?;
            secrets.headers.extend(given);
            secrets.headers.check()?;
        }
        secrets.store(row, vault);
        Ok(())
    }

    fn apply_targets(
        &self,
        targets: &[TargetUrl],
        row: &mut SubscriptionRow,
        vault: &Vault,
    ) -> Result<()> {
        let stored = Vec::from_iter(row.targets.iter().map(|target| target.address.clone()));
        for target in &mut row.targets {
            target.address = vault.open(&target.address, row.uuid)?;
            if self.enabled == Some(true) && target.disabled.is_some() {
                target.disabled = None;
                target.breaker = CircuitBreaker::default();
            }
        }
        if !targets.is_empty() {
            row.targets = replace_targets(std::mem::take(&mut row.targets), targets);
        }
        // An address that stays keeps its stored text, by which the answers in flight are known to be
        // its own.
        for target in &mut row.targets {
            let same =
                stored.iter().find(|old| vault.is_sealed_from(old, &target.address, row.uuid));
            target.address = same.cloned().unwrap_or_else(|| vault.seal(&target.address, row.uuid));
        }
        Ok(())
    }
}

fn overwrite<T>(field: &mut T, value: Option<T>) {
    if let Some(value) = value {
        *field = value;
    }
}

/// When a subscription with this life, counted from `now`, ends. 0 or less is never.
pub(super) fn expiry(ttl_minutes: i64, now: Micros) -> Option<Micros> {
    (ttl_minutes > 0).then(|| now + ttl_minutes.min(MAX_TTL_MINUTES) * 60_000_000)
}

/// A new address takes over the row of one that is dropped, so that after correcting a URL the
/// failed deliveries can be replayed to it.
fn replace_targets(stored: Vec<TargetRow>, wanted: &[TargetUrl]) -> Vec<TargetRow> {
    // A client that was shown a URL with `***` for its secret parts sends that label back, and
    // means the stored address.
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
