//! Making, changing and deleting subscriptions.

use std::collections::BTreeSet;
use std::time::Duration;

use tokio::sync::oneshot;
use uuid::Uuid;

use super::Engine;
use crate::clock::Micros;
use crate::error::{Error, Result};
use crate::store::SubscriptionEdit;
use crate::subscription::secret::{Secret, SigningKey};
use crate::subscription::vault::Vault;
use crate::subscription::{
    CheckedSubscription, OnRepeat, StoredSecrets, Subscription, SubscriptionInfo,
    SubscriptionLookup, SubscriptionQuery, SubscriptionRow, TargetUrl, WEBHOOK,
};

const SEARCH_PAGE: usize = 500;

impl Engine {
    /// Stores a subscription, or updates the one that it repeats.
    ///
    /// A repeat has the same tenant and owner, and either the same name or, with no name, the same
    /// patterns and first target and no other subject.
    pub async fn subscribe(&self, requested: Subscription) -> Result<SubscriptionInfo> {
        self.store_subscription(self.check_subscription(requested).await?).await
    }

    /// The same for many, as one change that reads each tenant's backlog once.
    pub(super) async fn subscribe_all(&self, requested: &[Subscription]) -> Result<()> {
        for tenant in BTreeSet::from_iter(requested.iter().map(Subscription::tenant_or_default)) {
            self.stores.subscriptions.pin_backlog(tenant.to_owned()).await?;
        }
        for subscription in requested {
            self.save_checked(self.check_subscription(subscription.clone()).await?).await?;
        }
        Ok(())
    }

    /// The first half of [`subscribe`](Self::subscribe), which may wait for a name to resolve.
    pub(super) async fn check_subscription(
        &self,
        requested: Subscription,
    ) -> Result<CheckedSubscription> {
        let targets = self.check_targets(&requested, requested.owner.clone()).await?;
        Ok(CheckedSubscription { requested, targets, on_repeat: OnRepeat::Update })
    }

    /// The second half of [`subscribe`](Self::subscribe).
    pub(super) async fn store_subscription(
        &self,
        checked: CheckedSubscription,
    ) -> Result<SubscriptionInfo> {
        let tenant = checked.requested.tenant_or_default().to_owned();
        self.stores.subscriptions.pin_backlog(tenant).await?;
        self.save_checked(checked).await
    }

    /// The backlog of its tenant must have been pinned.
    async fn save_checked(&self, checked: CheckedSubscription) -> Result<SubscriptionInfo> {
        let lookup = checked.lookup()?;
        let default_ttl = self.settings.subscription_ttl_minutes;
        let vault = self.vault.clone();
        let edit = move |found, now| checked.into_row(found, default_ttl, &vault, now);
        SubscriptionInfo::new(self.save(lookup, Box::new(edit)).await?, &self.vault)
    }

    /// Applies `changes` to one subscription.
    pub async fn update_subscription(
        &self,
        id: Uuid,
        changes: Subscription,
    ) -> Result<SubscriptionInfo> {
        let stored = self.stores.subscriptions.list(SubscriptionQuery::new().id(id)).await?;
        let stored = require_one(stored, id)?;
        let targets = self.check_targets(&changes, stored.owner.clone()).await?;
        if changes.affects_routing(&stored) {
            self.stores.subscriptions.pin_backlog(stored.tenant).await?;
        }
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
            secrets.rotate(&secret, overlap, now)?;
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
        match query.search.clone() {
            Some(text) => self.search(query, &text).await,
            None => self.list(query).await,
        }
    }

    /// No statement can look into a description, so the subscriptions are read page by page.
    async fn search(&self, query: SubscriptionQuery, text: &str) -> Result<Vec<SubscriptionInfo>> {
        let wanted = query.limit.unwrap_or(usize::MAX);
        let mut query = query.limit(SEARCH_PAGE);
        let mut found = Vec::new();
        while found.len() < wanted {
            let page = self.list(query.clone()).await?;
            query.after = page.get(SEARCH_PAGE - 1).map(|last| last.id);
            found.extend(page.into_iter().filter(|info| info.mentions(text)));
            if query.after.is_none() {
                break;
            }
        }
        found.truncate(wanted);
        Ok(found)
    }

    async fn list(&self, query: SubscriptionQuery) -> Result<Vec<SubscriptionInfo>> {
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
        // Workers are woken, since the edit may have resumed a subscription whose deliveries are
        // due.
        self.stores.subscriptions.save(lookup, edit).await.inspect(|_| self.wake())
    }

    /// Checks `requested`, and passes its targets through the address guard.
    async fn check_targets(
        &self,
        requested: &Subscription,
        owner: Option<String>,
    ) -> Result<Vec<TargetUrl>> {
        let targets = requested.check()?;
        let origin = self.settings.origin;
        if owner.is_some() {
            self.settings
                .owner_limits()
                .check(requested)
                .map_err(|error| origin.complete_advice_in(error))?;
        }
        if let Some(content_type) = &requested.content_type {
            self.codecs.get(content_type)?;
        }
        let refuse = |target: &TargetUrl, reason| Error::Refused { url: target.label(), reason };
        if let Some(mailbox) = targets.iter().find(|target| target.kind() != WEBHOOK)
            && owner.is_some()
            && !self.settings.owner_email
        {
            let reason = "owners may not add email targets; the operator can allow it with \
                          THORN_OWNER_EMAIL=true";
            return Err(refuse(mailbox, origin.complete_advice(reason.to_owned())));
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
        run_guard_on_thread(check).await
    }
}

/// The guard blocks while it resolves a name. It gets a plain thread, since the caller may be a
/// task of any runtime, or of none.
async fn run_guard_on_thread<T: Send + 'static>(
    check: impl FnOnce() -> Result<T> + Send + 'static,
) -> Result<T> {
    let (done, checked) = oneshot::channel();
    std::thread::Builder::new()
        .spawn(move || done.send(check()).ok())
        .map_err(|error| Error::Store(error.into()))?;
    checked.await.map_err(|_| Error::invalid("url", "a validator or resolver panicked on it"))?
}

/// The subscription that a search by `id` found.
pub(super) fn require_one(found: Vec<SubscriptionRow>, id: Uuid) -> Result<SubscriptionRow> {
    found.into_iter().next().ok_or_else(|| Error::NotFound(format!("subscription {id}")))
}
