//! Migrations, subscriptions, the delivery log and triggers, each as a blocking and an async method.

use std::time::{Duration, SystemTime};

use thorn_core::{
    Attempt, Catalog, Delivery, DeliveryQuery, Erased, Erasure, EventType, EventTypeInfo, Replay,
    Replayed, Secret, Subscription, SubscriptionInfo, SubscriptionQuery,
};
use uuid::Uuid;

use super::Thorn;
use crate::connection::wait;
use crate::error::Result;
use crate::store::{Migration, ParkedChange, changes};

/// Writes each method once, and gives it in both forms.
macro_rules! twins {
    ($(
        $(#[$doc:meta])*
        fn $name:ident / $twin:ident(&$this:ident $(, $argument:ident: $type:ty)*) -> $output:ty
        $body:block
    )*) => {
        impl Thorn {$(
            $(#[$doc])*
            pub fn $name(&self $(, $argument: $type)*) -> Result<$output> {
                wait(self.$twin($($argument),*))
            }

            #[doc = concat!("The async twin of [`", stringify!($name), "`](Self::", stringify!($name), ").")]
            pub async fn $twin(&$this $(, $argument: $type)*) -> Result<$output> {
                Ok($body?)
            }
        )*}
    };
}

twins! {
    /// Creates or upgrades Thorn's tables. Any number of processes may call it at once.
    fn migrate / migrate_async(&self) -> () {
        self.engine().stores().schema.migrate().await?;
        self.engine().store_declarations().await
    }

    /// Stores a subscription, or updates the one that it repeats.
    ///
    /// A repeat has the same tenant and owner, and the same name or, with no name, the same patterns
    /// and URL and no other subject.
    fn subscribe / subscribe_async(&self, subscription: Subscription) -> SubscriptionInfo {
        self.engine().subscribe(subscription).await
    }

    /// Changes what is set in `changes`, which start from [`Subscription::changes`].
    fn update_subscription / update_subscription_async(&self, id: Uuid, changes: Subscription)
        -> SubscriptionInfo
    {
        self.engine().update_subscription(id, changes).await
    }

    /// Replaces a subscription's secret. For `overlap`, requests are signed with the old one too.
    fn rotate_secret / rotate_secret_async(&self, id: Uuid, secret: Secret, overlap: Duration)
        -> SubscriptionInfo
    {
        self.engine().rotate_secret(id, secret, overlap).await
    }

    /// Deletes a subscription, with its backlog.
    fn unsubscribe / unsubscribe_async(&self, id: Uuid) -> () {
        self.engine().unsubscribe(id).await
    }

    /// Sends the event `thorn.test` to one subscription alone, and gives its id.
    fn send_test / send_test_async(&self, subscription: Uuid) -> Uuid {
        self.engine().send_test(subscription).await
    }

    /// Sends the catalog's example of an event type to one subscription alone, and gives its id. The
    /// request has the header `Hook-Test: true`.
    ///
    /// It fails if the type has no example, or is internal and the subscription has an owner.
    fn send_example / send_example_async(&self, subscription: Uuid, event_type: &str) -> Uuid {
        self.engine().send_example(subscription, event_type).await
    }

    /// The event types that applications and the operator have declared, the internal ones too.
    fn catalog / catalog_async(&self) -> Catalog {
        self.engine().catalog().await
    }

    /// Adds a type to the catalog, in place of what an earlier call has said of it.
    ///
    /// What a builder declares under the same name stays, except for its description and example. If
    /// the type is internal, the deliveries of it that are pending for owners are cancelled.
    fn declare_event_type / declare_event_type_async(&self, event_type: EventType) -> EventTypeInfo {
        self.engine().declare_event_type(event_type).await
    }

    /// Takes a type out of the catalog, which then no longer keeps it from owners. An application that
    /// still has it declares it again when it starts.
    fn remove_event_type / remove_event_type_async(&self, name: &str) -> () {
        self.engine().remove_event_type(name).await
    }

    /// Lists subscriptions, oldest first.
    fn subscriptions / subscriptions_async(&self, query: SubscriptionQuery) -> Vec<SubscriptionInfo> {
        self.engine().subscriptions(query).await
    }

    /// Lists deliveries, newest first.
    fn deliveries / deliveries_async(&self, query: DeliveryQuery) -> Vec<Delivery> {
        self.engine().stores().log.deliveries(query).await
    }

    /// Lists a delivery's attempts, oldest first.
    fn attempts / attempts_async(&self, delivery: Uuid) -> Vec<Attempt> {
        self.engine().stores().log.attempts(delivery).await
    }

    /// Makes a finished delivery pending again, with a fresh set of retries, or makes its next
    /// retry due now.
    fn replay / replay_async(&self, delivery: Uuid) -> () {
        self.engine().replay(delivery).await
    }

    /// Replays a subscription's deliveries that failed at or after `since`, makes its retries due
    /// now, and counts both.
    fn replay_failed / replay_failed_async(&self, subscription: Uuid, since: SystemTime) -> u64 {
        let replayed = self.engine().replay_subscription(subscription, Replay::new().since(since));
        replayed.await.map(|replayed| replayed.total())
    }

    /// Sends a subscription its failed deliveries again, and if `replay` says so the events that it
    /// has missed. An owner never gets an event that they could not have received.
    ///
    /// It fails with a conflict while the subscription is disabled. It works in batches, and if it is
    /// cut short, a second call does the rest.
    fn replay_subscription / replay_subscription_async(&self, subscription: Uuid, replay: Replay)
        -> Replayed
    {
        self.engine().replay_subscription(subscription, replay).await
    }

    /// Cancels a pending delivery, and lets the next of its series go ahead.
    ///
    /// It fails with a conflict if the delivery has finished, or a worker is attempting it.
    fn cancel / cancel_async(&self, delivery: Uuid) -> () {
        self.engine().cancel(delivery).await
    }

    /// Cancels all of a subscription's pending deliveries, and counts them.
    ///
    /// One that a worker has already claimed may still arrive, but is not retried.
    fn cancel_pending / cancel_pending_async(&self, subscription: Uuid) -> u64 {
        self.engine().cancel_pending(subscription).await
    }

    /// Erases the payloads, contexts and recorded answers of the events that have committed so far.
    ///
    /// Their pending deliveries are cancelled, and none can be replayed. The log keeps that each
    /// delivery happened. It works in batches, and if it is cut short, a second call does the rest.
    fn erase / erase_async(&self, erasure: Erasure) -> Erased {
        self.engine().erase(erasure).await
    }

    /// Deletes a stored handler, with its backlog. A process that still has it stores it again when
    /// it starts.
    fn retire_handler / retire_handler_async(&self, name: &str) -> () {
        self.engine().retire_handler(name).await
    }

    /// Installs or renews the triggers of the registered models that have `capture = triggers`.
    fn install_triggers / install_triggers_async(&self) -> () {
        let capture = self.shared.capture.clone();
        self.store.without_deadline(async move |conn| capture.install(conn).await).await
    }

    /// Removes the triggers of a table that no release captures any more. `table` is its name in Rust.
    ///
    /// If this `Thorn` has its hooked model, by `.model::<M>()`, workers convert the changes that still
    /// wait. Otherwise those are parked.
    fn remove_triggers / remove_triggers_async(&self, table: &str) -> () {
        let (capture, table) = (self.shared.capture.clone(), table.to_owned());
        self.store.without_deadline(async move |conn| capture.remove(conn, &table).await).await
    }

    /// The SQL of the triggers, for a migration of your own that runs after Thorn's.
    fn trigger_migration / trigger_migration_async(&self) -> Migration {
        let capture = self.shared.capture.clone();
        self.store.write(async move |conn| capture.migration(conn.session).await).await
    }

    /// What is wrong with trigger capture, such as a table that has drifted, each fault with its fix.
    ///
    /// The [`trigger_limits`](Self::trigger_limits) are among them, until the builder
    /// [accepts](super::Builder::accept_trigger_limits) those.
    fn check_triggers / check_triggers_async(&self) -> Vec<String> {
        let mut faults = self.engine().stores().schema.capture_faults().await?;
        if !self.accepts_trigger_limits {
            faults.extend(self.trigger_limits_async().await?);
        }
        Ok::<_, thorn_core::Error>(faults)
    }

    /// The writes to captured tables for which the server runs no trigger. On MySQL and MariaDB those
    /// are `TRUNCATE` and each foreign key that cascades.
    fn trigger_limits / trigger_limits_async(&self) -> Vec<String> {
        let capture = self.shared.capture.clone();
        self.store.write(async move |conn| capture.find_limits(conn).await).await
    }

    /// Lists the first 1,000 saved changes that gave an error instead of events.
    fn parked_changes / parked_changes_async(&self) -> Vec<ParkedChange> {
        self.store.write(async |conn| changes::parked(conn, 1000).await).await
    }

    /// Lets workers try one parked change again.
    fn retry_parked_change / retry_parked_change_async(&self, id: i64) -> () {
        let id = changes::ChangeId(id);
        let unparked = self.store.write(async move |conn| changes::unpark(conn, id).await);
        unparked.await.inspect(|()| self.engine().wake())
    }

    /// Lets workers try all parked changes again, and counts them.
    fn retry_parked_changes / retry_parked_changes_async(&self) -> usize {
        self.store.write(changes::unpark_all).await.inspect(|_| self.engine().wake())
    }

    /// Deletes a parked change, whose events are then never sent.
    fn discard_parked_change / discard_parked_change_async(&self, id: i64) -> () {
        let id = changes::ChangeId(id);
        self.store.write(async move |conn| changes::delete_parked(conn, id).await).await
    }

    /// Deletes all parked changes, and counts them.
    fn discard_parked_changes / discard_parked_changes_async(&self) -> usize {
        self.store.write(changes::delete_all_parked).await
    }
}

impl Thorn {
    /// A page of the parked changes, for `thorn-server`.
    #[doc(hidden)]
    pub async fn parked_changes_after(
        &self,
        after: Option<i64>,
        limit: usize,
    ) -> Result<Vec<ParkedChange>> {
        Ok(self
            .store
            .write(async move |conn| changes::parked_after(conn, after, limit).await)
            .await?)
    }
}
