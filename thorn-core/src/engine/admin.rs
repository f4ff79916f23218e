//! What the REST API and the `thorn` command need beyond the public methods of a `Thorn`.

use std::time::Duration;

use uuid::Uuid;

use super::{Engine, Preview};
use crate::broker::Queue;
use crate::bus::Handlers;
use crate::catalog::EventTypeInfo;
use crate::clock::{Micros, micros};
use crate::error::Result;
use crate::metrics::Metrics;
use crate::settings::Settings;
use crate::store::delivery::Delivery;
use crate::store::{
    Answers, Backlog, Period, Registry, RegistryEntry, RegistryKind, StatisticsScope, StoredToken,
};
use crate::subscription::{CheckedSubscription, Subscription, SubscriptionInfo};

/// A deferred handler that some process has stored.
pub struct StoredHandler {
    /// Its name.
    pub name: String,
    /// The keys that it takes.
    pub keys: Vec<String>,
    /// The id of the subscription under which its deliveries are listed.
    pub subscription: Uuid,
    /// How long ago a worker that has it was last running. `None` if none ever was.
    pub since_served: Option<Micros>,
}

impl From<RegistryEntry> for StoredToken {
    fn from(entry: RegistryEntry) -> Self {
        Self { digest: entry.name, caller: entry.detail, age: entry.age, expires_at: None }
    }
}

/// The operator's view of an engine. It is all that `thorn-server` sees of one.
#[derive(Clone, Copy)]
pub struct Admin<'a> {
    engine: &'a Engine,
}

impl Engine {
    /// The interface of `thorn-server`.
    pub fn admin(&self) -> Admin<'_> {
        Admin { engine: self }
    }
}

impl<'a> Admin<'a> {
    /// The settings.
    pub fn settings(self) -> &'a Settings {
        &self.engine.settings
    }

    /// What this process has done.
    pub fn metrics(self) -> &'a Metrics {
        &self.engine.metrics
    }

    /// The broker, if there is one.
    pub fn broker(self) -> Option<&'a dyn Queue> {
        self.engine.broker.as_deref()
    }

    /// The services of this process's worker or relay that have got nothing done for too long.
    pub fn stalled_services(self) -> Vec<&'static str> {
        let Engine { settings, health, .. } = self.engine;
        health.stalled(settings.lease.max(settings.poll_interval.saturating_mul(3)))
    }

    /// Fails unless the database answers and its tables are in this release's storage format.
    pub async fn check_schema(self) -> Result<()> {
        self.engine.stores.schema.check().await
    }

    /// Who holds a snapshot that is old enough to slow the workers down, and how to end it.
    pub async fn old_snapshot(self) -> Result<Option<String>> {
        self.engine.stores.schema.old_snapshot().await
    }

    /// The sequences of ids that are behind their tables, each with its fix.
    pub async fn sequence_faults(self) -> Result<Vec<String>> {
        self.engine.stores.schema.sequence_faults().await
    }

    /// Stores the handlers, event types and subscriptions that this process declares.
    pub async fn store_declarations(self) -> Result<()> {
        self.engine.store_declarations().await
    }

    /// Counts what is unfinished.
    pub async fn backlog(self, scope: StatisticsScope) -> Result<Backlog> {
        self.engine.stores.log.backlog(scope).await
    }

    /// The deliveries that ended in each of the last `count` periods of length `step`, oldest
    /// first.
    pub async fn timeline(
        self,
        scope: StatisticsScope,
        step: Micros,
        count: i64,
    ) -> Result<Vec<Period>> {
        self.engine.stores.log.timeline(scope, step, count).await
    }

    /// The same for one subscription, with how its targets have answered.
    pub async fn answers(self, subscription: Uuid, step: Micros, count: i64) -> Result<Answers> {
        self.engine.stores.log.answers(subscription, step, count).await
    }

    /// The request of a delivery. For a handler or a deleted target it is the bare payload.
    pub async fn preview(self, delivery: &Delivery) -> Result<Preview> {
        self.engine.preview(delivery).await
    }

    /// The first half of subscribing. It may wait for a host name to resolve, so a caller that
    /// holds a lock while it stores the subscription should do this before.
    pub async fn check_subscription(self, requested: Subscription) -> Result<CheckedSubscription> {
        self.engine.check_subscription(requested).await
    }

    /// The second half of subscribing.
    pub async fn store_subscription(
        self,
        checked: CheckedSubscription,
    ) -> Result<SubscriptionInfo> {
        self.engine.store_subscription(checked).await
    }

    /// One type of the catalog, if it is declared.
    pub async fn event_type(self, name: &str) -> Result<Option<EventTypeInfo>> {
        self.engine.event_type(name).await
    }

    /// Only what the operator has said of a type that is in the catalog.
    pub async fn declared_by_operator(self, name: &str) -> Result<Option<EventTypeInfo>> {
        self.engine.declared_by_operator(name).await
    }

    /// The deferred handlers that are stored, whether or not this process has them.
    pub async fn handlers(self) -> Result<Vec<StoredHandler>> {
        let served = self.registry().registered(RegistryKind::Handler, None).await?;
        let rows = self.engine.stores.subscriptions.handlers().await?;
        let handlers = rows.into_iter().map(|row| StoredHandler {
            keys: Handlers::stored_keys(&row),
            subscription: row.uuid,
            since_served: served.iter().find(|entry| entry.name == row.name).map(|entry| entry.age),
            name: row.name,
        });
        Ok(handlers.collect())
    }

    /// Stores a token's digest, and whom the token stands for.
    pub async fn store_token(self, digest: String, caller: String) -> Result<()> {
        self.registry().register(RegistryKind::Token, vec![(digest, caller)]).await
    }

    /// The same for a token that expires after `lifetime`. It gives the time of that.
    pub async fn store_expiring_token(
        self,
        digest: String,
        caller: String,
        lifetime: Duration,
    ) -> Result<Micros> {
        self.engine.stores.tokens.add(digest, caller, micros(lifetime)).await
    }

    /// The tokens that are valid: the permanent ones, and then those that expire.
    pub async fn tokens(self) -> Result<Vec<StoredToken>> {
        let permanent = self.registry().registered(RegistryKind::Token, None).await?;
        let expiring = self.engine.stores.tokens.unexpired(None).await?;
        Ok(permanent.into_iter().map(StoredToken::from).chain(expiring).collect())
    }

    /// The token with this digest, if it is valid.
    pub async fn find_token(self, digest: String) -> Result<Option<StoredToken>> {
        let permanent = self.registry().registered(RegistryKind::Token, Some(digest.clone()));
        match permanent.await?.pop() {
            Some(entry) => Ok(Some(entry.into())),
            None => Ok(self.engine.stores.tokens.unexpired(Some(digest)).await?.pop()),
        }
    }

    /// Deletes the token with this digest, and says whether this call was the one that did.
    pub async fn delete_token(self, digest: String) -> Result<bool> {
        Ok(self.engine.stores.tokens.take(digest.clone()).await?
            || self.registry().unregister(RegistryKind::Token, digest).await?)
    }

    fn registry(self) -> &'a dyn Registry {
        &*self.engine.stores.registry
    }
}
