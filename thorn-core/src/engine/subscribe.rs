//! Making, changing and deleting subscriptions.

use std::time::Duration;

use tokio::sync::oneshot;
use uuid::Uuid;

use super::Engine;
use crate::clock::{Micros, micros};
use crate::error::{Error, Result};
use crate::store::SubscriptionEdit;
use crate::subscription::secret::{Secret, SigningKey};
use crate::subscription::vault::Vault;
use crate::subscription::{
    StoredOptions, StoredSecrets, Subscription, SubscriptionInfo, SubscriptionLookup,
    SubscriptionQuery, SubscriptionRow, TargetUrl, WEBHOOK, expiry,
};

/// The most old secrets that sign at once.
const MAX_PREVIOUS: usize = 4;

/// A new subscription that has passed its checks.
pub struct CheckedSubscription {
    wanted: Subscription,
    targets: Vec<TargetUrl>,
}

impl Engine {
    /// Stores a subscription, or updates the one that it repeats.
    ///
    /// A repeat has the same tenant and owner, and either the same name or, with no name, the same
    /// pattern and first target and no other subject.
    pub async fn subscribe(&self, wanted: Subscription) -> Result<SubscriptionInfo> {
        self.store_subscription(self.check_subscription(wanted).await?).await
    }

    /// The first half of [`subscribe`](Self::subscribe), which may wait for a name to resolve.
    pub(super) async fn check_subscription(
        &self,
        wanted: Subscription,
    ) -> Result<CheckedSubscription> {
        Ok(CheckedSubscription {
            targets: self.check_targets(&wanted, wanted.owner.clone()).await?,
            wanted,
        })
    }

    /// The second half.
    pub(super) async fn store_subscription(
        &self,
        CheckedSubscription { mut wanted, targets }: CheckedSubscription,
    ) -> Result<SubscriptionInfo> {
        let (Some(pattern), Some(first)) = (&wanted.pattern, targets.first()) else {
            return Err(Error::invalid(
                "subscription",
                "it needs a pattern and a target; start from `Subscription::webhook`",
            ));
        };
        let tenant = wanted.tenant_or_default();
        let owner = wanted.owner.as_deref();
        let lookup = match &wanted.name {
            Some(name) => {
                SubscriptionLookup::Identity(SubscriptionLookup::identity(tenant, owner, name))
            }
            None => SubscriptionLookup::Fingerprint(SubscriptionLookup::fingerprint(
                tenant,
                owner,
                pattern,
                &first.label(),
            )),
        };
        if !wanted.is_declared {
            wanted.enabled.get_or_insert(true);
        }
        let default_ttl = self.settings.subscription_ttl_minutes;
        let vault = self.vault.clone();
        let edit = move |found: Vec<SubscriptionRow>, now| {
            let mut repeats = Vec::new();
            for row in found {
                if wanted.name.is_some() || has_first_target(&row, &targets[0], &vault)? {
                    repeats.push((StoredOptions::load(&row)?.subject, row));
                }
            }
            // One URL often has a subscription for each of many subjects.
            let subject =
                wanted.subject.as_ref().filter(|subject| *subject != "*" && wanted.name.is_none());
            repeats.retain(|(own, _)| {
                own.as_ref().zip(subject).is_none_or(|(own, subject)| own == subject)
            });
            let repeated = repeats
                .into_iter()
                .max_by_key(|(own, _)| own.as_ref() == subject)
                .map(|(_, row)| row);
            let mut row = repeated.unwrap_or_else(|| wanted.blank_row(default_ttl, &vault, now));
            if !wanted.is_declared
                && (wanted.ttl_minutes.is_some() || row.expires_at.is_some_and(|end| end <= now))
            {
                row.expires_at = expiry(StoredOptions::load(&row)?.ttl_minutes, now);
            }
            wanted.apply(&targets, &mut row, &vault, now).map(|()| row)
        };
        SubscriptionInfo::new(self.save(lookup, Box::new(edit)).await?, &self.vault)
    }

    /// Applies `changes` to one subscription.
    pub async fn update_subscription(
        &self,
        id: Uuid,
        changes: Subscription,
    ) -> Result<SubscriptionInfo> {
        let stored = self.stores.subscriptions.list(SubscriptionQuery::new().id(id)).await?;
        let targets = self.check_targets(&changes, require_one(stored, id)?.owner).await?;
        let row =
            self.edit(id, move |row, vault, now| changes.apply(&targets, row, vault, now)).await?;
        SubscriptionInfo::new(row, &self.vault)
    }

    /// Replaces a subscription's secret, and lets the old one sign too for `overlap`.
    pub async fn rotate_secret(
        &self,
        id: Uuid,
        secret: Secret,
        overlap: Duration,
    ) -> Result<SubscriptionInfo> {
        SigningKey::new(&secret)?;
        let rotate = move |row: &mut SubscriptionRow, vault: &Vault, now: Micros| {
            let mut secrets = StoredSecrets::load(row, vault)?;
            let old = std::mem::replace(&mut secrets.secret, secret.expose().to_owned());
            // A second rotation must not cut the first one's overlap short, unless it has none itself.
            secrets.previous.extend((old != secrets.secret).then(|| (old, now + micros(overlap))));
            secrets.previous.retain(|(_, until)| *until > now && !overlap.is_zero());
            if secrets.previous.len() > MAX_PREVIOUS {
                return Err(Error::Conflict(format!(
                    "{MAX_PREVIOUS} old secrets still sign; wait, or rotate with an overlap of 0"
                )));
            }
            secrets.store(row, vault);
            Ok(())
        };
        SubscriptionInfo::new(self.edit(id, rotate).await?, &self.vault)
    }

    /// Deletes a subscription at once. Workers remove its backlog in small batches.
    pub async fn unsubscribe(&self, id: Uuid) -> Result<()> {
        let delete = |row: &mut SubscriptionRow, _: &Vault, _| {
            row.delete();
            Ok(())
        };
        self.edit(id, delete).await.map(drop)
    }

    /// The subscriptions that match, oldest first.
    pub async fn subscriptions(&self, query: SubscriptionQuery) -> Result<Vec<SubscriptionInfo>> {
        let rows = self.stores.subscriptions.list(query).await?;
        rows.into_iter().map(|row| SubscriptionInfo::listed(row, &self.vault)).collect()
    }

    async fn edit(
        &self,
        id: Uuid,
        edit: impl FnOnce(&mut SubscriptionRow, &Vault, Micros) -> Result<()> + Send + 'static,
    ) -> Result<SubscriptionRow> {
        let vault = self.vault.clone();
        let edit_found = move |found, now| {
            let mut row = require_one(found, id)?;
            edit(&mut row, &vault, now).map(|()| row)
        };
        self.save(SubscriptionLookup::Id(id), Box::new(edit_found)).await
    }

    async fn save(
        &self,
        lookup: SubscriptionLookup,
        edit: SubscriptionEdit,
    ) -> Result<SubscriptionRow> {
        // Resuming a subscription makes its deliveries due.
        self.stores.subscriptions.save(lookup, edit).await.inspect(|_| self.wake())
    }

    /// Checks `wanted`, and passes its targets through the address guard.
    async fn check_targets(
        &self,
        wanted: &Subscription,
        owner: Option<String>,
    ) -> Result<Vec<TargetUrl>> {
        let targets = wanted.check()?;
        wanted.content_type.as_deref().map(|name| self.codecs.get(name)).transpose()?;
        let refuse = |target: &TargetUrl, reason| Error::Refused { url: target.label(), reason };
        if let Some(mailbox) = targets.iter().find(|target| target.kind() != WEBHOOK)
            && owner.is_some()
            && !self.settings.owner_email
        {
            let reason = "owners may not add email targets; the operator can allow it with \
                          THORN_OWNER_EMAIL=true";
            return Err(refuse(mailbox, reason.to_owned()));
        }
        let guard = self.guard.clone();
        let check = move || {
            for target in targets.iter().filter(|target| target.kind() == WEBHOOK) {
                guard
                    .check_new(&target.0, owner.as_deref())
                    .map_err(|reason| refuse(target, reason))?;
            }
            Ok(targets)
        };
        // Resolving blocks, and the caller may be a task of any runtime, or of none.
        let (done, checked) = oneshot::channel();
        std::thread::Builder::new()
            .spawn(move || done.send(check()).ok())
            .map_err(|error| Error::Store(error.into()))?;
        checked
            .await
            .map_err(|_| Error::invalid("url", "a validator or resolver panicked on it"))?
    }
}

pub(super) fn require_one(found: Vec<SubscriptionRow>, id: Uuid) -> Result<SubscriptionRow> {
    found.into_iter().next().ok_or_else(|| Error::NotFound(format!("subscription {id}")))
}

fn has_first_target(row: &SubscriptionRow, target: &TargetUrl, vault: &Vault) -> Result<bool> {
    let address =
        row.targets.first().map(|first| vault.open(&first.address, row.uuid)).transpose()?;
    Ok(address.as_deref() == Some(target.0.as_str()))
}
