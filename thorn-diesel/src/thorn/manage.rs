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
            ///
            /// # Errors
            ///
            /// The same as for the blocking method.
            pub async fn $twin(&$this $(, $argument: $type)*) -> Result<$output> {
                Ok($body?)
            }
        )*}
    };
}

twins! {
    /// Creates or upgrades Thorn's tables. Any number of processes may call it at once.
    ///
    /// It also stores the handlers and event types of the builder, and the subscriptions of
    /// `thorn.toml`.
    ///
    /// # Errors
    ///
    /// - `ThornError::Invalid` if Thorn has no tables yet, and the database's encoding cannot hold
    ///   all text.
    /// - `ThornError::Schema` if a newer release of Thorn wrote the tables.
    /// - `ThornError::Store` if the database cannot be reached, or refuses a statement.
    /// - Those of [`subscribe`](Self::subscribe), for a subscription in `thorn.toml`.
    fn migrate / migrate_async(&self) -> () {
        self.engine().stores().schema.migrate().await?;
        self.engine().store_declarations().await
    }

    /// Subscribes a URL or a mailbox to events, and returns the subscription with its id and
    /// secret.
    ///
    /// Subscribing twice updates the stored subscription. Two count as the same if they have the
    /// same tenant and owner, and the same name. With no name, they must have the same patterns and
    /// first URL, and must not name different subjects.
    ///
    /// ```
    /// use thorn_diesel::{Error, Secret, Subscription, Thorn};
    ///
    /// fn add_webhook(thorn: &Thorn, customer: i32, url: &str) -> Result<Secret, Error> {
    ///     let stored = thorn.subscribe(Subscription::webhook("order.*", url).owner(customer))?;
    ///     Ok(stored.secret)
    /// }
    /// ```
    ///
    /// # Errors
    ///
    /// - `ThornError::Invalid` if there is no pattern or no target, or a value is outside the
    ///   limits that the methods of [`Subscription`] give.
    /// - `ThornError::Refused` if a URL leads to an address or port that the settings do not allow,
    ///   such as `localhost`, or breaks `https_only`, or a [validator](super::Builder::validator)
    ///   refuses it. An owner's mailbox is refused unless `owner_email` is set.
    /// - `ThornError::Setting` if the stored subscription is encrypted with a key that this process
    ///   lacks, and `ThornError::Conflict` if its row is damaged.
    /// - The [shared errors](Thorn#errors).
    fn subscribe / subscribe_async(&self, subscription: Subscription) -> SubscriptionInfo {
        self.engine().subscribe(subscription).await
    }

    /// Changes a stored subscription, and returns it.
    ///
    /// Start `changes` from [`Subscription::changes`]. What it does not set stays as it is.
    ///
    /// # Errors
    ///
    /// - `ThornError::NotFound` if no subscription has this id.
    /// - `ThornError::Invalid` if `changes` has another tenant or owner, or a name that is taken.
    /// - Those of [`subscribe`](Self::subscribe), though no pattern or target is needed.
    fn update_subscription / update_subscription_async(&self, id: Uuid, changes: Subscription)
        -> SubscriptionInfo
    {
        self.engine().update_subscription(id, changes).await
    }

    /// Replaces a subscription's signing secret, and returns the subscription.
    ///
    /// For the time `overlap`, requests are signed with the old secret too, so that the receiver
    /// can change over.
    ///
    /// # Errors
    ///
    /// - `ThornError::NotFound` if no subscription has this id.
    /// - `ThornError::Invalid` if `secret` is not a [valid secret](Secret).
    /// - `ThornError::Conflict` if four old secrets still sign, or the stored row is damaged. An
    ///   `overlap` of zero ends all old secrets.
    /// - `ThornError::Setting` if the subscription is encrypted with a key that this process lacks.
    /// - The [shared errors](Thorn#errors).
    fn rotate_secret / rotate_secret_async(&self, id: Uuid, secret: Secret, overlap: Duration)
        -> SubscriptionInfo
    {
        self.engine().rotate_secret(id, secret, overlap).await
    }

    /// Deletes a subscription, with the deliveries that still wait for it.
    ///
    /// # Errors
    ///
    /// `ThornError::NotFound` if no subscription has this id, and the
    /// [shared errors](Thorn#errors).
    fn unsubscribe / unsubscribe_async(&self, id: Uuid) -> () {
        self.engine().unsubscribe(id).await
    }

    /// Sends the event `thorn.test` to one subscription alone, and returns the event's id.
    ///
    /// A worker delivers it like any other. Look for the result with
    /// [`deliveries`](Self::deliveries).
    ///
    /// # Errors
    ///
    /// - `ThornError::NotFound` if no subscription has this id.
    /// - `ThornError::Conflict` if the subscription is disabled, or all of its targets are.
    /// - The [shared errors](Thorn#errors).
    fn send_test / send_test_async(&self, subscription: Uuid) -> Uuid {
        self.engine().send_test(subscription).await
    }

    /// Sends an event type's example to one subscription alone, and returns the event's id.
    ///
    /// The example comes from the [catalog](Self::catalog). The request has the header
    /// `Hook-Test: true`.
    ///
    /// # Errors
    ///
    /// - `ThornError::Invalid` if the type is not in the catalog, has no example, or is internal
    ///   while the subscription has an owner.
    /// - Those of [`send_test`](Self::send_test).
    fn send_example / send_example_async(&self, subscription: Uuid, event_type: &str) -> Uuid {
        self.engine().send_example(subscription, event_type).await
    }

    /// Lists the event types that applications and the operator have declared, the internal ones
    /// too.
    ///
    /// Call [`Catalog::for_owners`] before you show the list to customers.
    ///
    /// # Errors
    ///
    /// Only the [shared errors](Thorn#errors).
    fn catalog / catalog_async(&self) -> Catalog {
        self.engine().catalog().await
    }

    /// Adds a type to the catalog, in place of what an earlier call has said of it.
    ///
    /// What a builder declares under the same name stays, except for its description and example.
    /// If the type is internal, the deliveries of it that are pending for owners are cancelled.
    ///
    /// # Errors
    ///
    /// - `ThornError::Invalid` if the name, description, schema or example breaks a rule of
    ///   [`EventType`], or an application has declared another schema for this type.
    /// - The [shared errors](Thorn#errors).
    fn declare_event_type / declare_event_type_async(&self, event_type: EventType) -> EventTypeInfo {
        self.engine().declare_event_type(event_type).await
    }

    /// Takes an event type out of the catalog.
    ///
    /// If the type was internal, the catalog no longer keeps its events from owners. An application
    /// that still has the type declares it again when it starts.
    ///
    /// # Errors
    ///
    /// `ThornError::NotFound` if the catalog has no such type, and the
    /// [shared errors](Thorn#errors).
    fn remove_event_type / remove_event_type_async(&self, name: &str) -> () {
        self.engine().remove_event_type(name).await
    }

    /// Lists the subscriptions that match `query`, oldest first.
    ///
    /// A subscription that cannot be read or decrypted is listed with no secrets, and with the
    /// reason in each target's `disabled`.
    ///
    /// # Errors
    ///
    /// Only the [shared errors](Thorn#errors).
    fn subscriptions / subscriptions_async(&self, query: SubscriptionQuery) -> Vec<SubscriptionInfo> {
        self.engine().subscriptions(query).await
    }

    /// Lists the deliveries that match `query`, newest first. A delivery is one event for one
    /// target.
    ///
    /// ```
    /// use thorn_diesel::{DeliveryQuery, DeliveryState, Error, Thorn};
    ///
    /// fn show_failures(thorn: &Thorn) -> Result<(), Error> {
    ///     for delivery in thorn.deliveries(DeliveryQuery::new().state(DeliveryState::Failed))? {
    ///         println!("{} to {}: {:?}", delivery.event, delivery.target, delivery.last_error);
    ///     }
    ///     Ok(())
    /// }
    /// ```
    ///
    /// # Errors
    ///
    /// `ThornError::NotFound` if [`DeliveryQuery::before`] names no delivery,
    /// `ThornError::Invalid` if [`DeliveryQuery::event`] is neither a name nor a pattern, and the
    /// [shared errors](Thorn#errors).
    fn deliveries / deliveries_async(&self, query: DeliveryQuery) -> Vec<Delivery> {
        self.engine().stores().log.deliveries(query).await
    }

    /// Lists a delivery's attempts, oldest first, each with its answer or its error.
    ///
    /// # Errors
    ///
    /// `ThornError::NotFound` if no delivery has this id, and the [shared errors](Thorn#errors).
    fn attempts / attempts_async(&self, delivery: Uuid) -> Vec<Attempt> {
        self.engine().stores().log.attempts(delivery).await
    }

    /// Sends one delivery again.
    ///
    /// A finished delivery becomes pending, with a fresh set of retries. If the delivery waits for
    /// a retry, that retry becomes due now.
    ///
    /// # Errors
    ///
    /// - `ThornError::NotFound` if no delivery has this id.
    /// - `ThornError::Conflict` if the delivery is already due, is being attempted or waits for an
    ///   earlier event; if its target is disabled or deleted; or if its event has been erased, or
    ///   is now kept from the subscription's owner.
    /// - The [shared errors](Thorn#errors).
    fn replay / replay_async(&self, delivery: Uuid) -> () {
        self.engine().replay(delivery).await
    }

    /// Sends a subscription the deliveries that failed at or after `since` again.
    ///
    /// It also makes the waiting retries due now, and returns the number of both together.
    ///
    /// # Errors
    ///
    /// The same as for [`replay_subscription`](Self::replay_subscription).
    fn replay_failed / replay_failed_async(&self, subscription: Uuid, since: SystemTime) -> u64 {
        let replayed = self.engine().replay_subscription(subscription, Replay::new().since(since));
        replayed.await.map(|replayed| replayed.total())
    }

    /// Sends a subscription its failed deliveries again, and counts them.
    ///
    /// With [`Replay::missed`] it also sends the events that the subscription never got. An owner
    /// never gets an event that they could not have received. It works in batches, and if it is cut
    /// short, a second call does the rest.
    ///
    /// # Errors
    ///
    /// - `ThornError::NotFound` if no subscription has this id.
    /// - `ThornError::Invalid` if the replay's `until` is not later than its `since`.
    /// - `ThornError::Conflict` if there is something to send to a disabled target, or missed
    ///   events are asked for while the subscription is disabled. A dry run gives neither.
    /// - The [shared errors](Thorn#errors).
    fn replay_subscription / replay_subscription_async(&self, subscription: Uuid, replay: Replay)
        -> Replayed
    {
        self.engine().replay_subscription(subscription, replay).await
    }

    /// Cancels a pending delivery. The next event of its series can then be sent.
    ///
    /// # Errors
    ///
    /// - `ThornError::NotFound` if no delivery has this id.
    /// - `ThornError::Conflict` if the delivery has finished, or a worker is attempting it.
    /// - The [shared errors](Thorn#errors).
    fn cancel / cancel_async(&self, delivery: Uuid) -> () {
        self.engine().cancel(delivery).await
    }

    /// Cancels all of a subscription's pending deliveries, and counts them.
    ///
    /// One that a worker has already claimed may still arrive, but is not retried.
    ///
    /// # Errors
    ///
    /// `ThornError::NotFound` if no subscription has this id, and the
    /// [shared errors](Thorn#errors).
    fn cancel_pending / cancel_pending_async(&self, subscription: Uuid) -> u64 {
        self.engine().cancel_pending(subscription).await
    }

    /// Erases the payloads, contexts and recorded answers of the events that `erasure` selects.
    ///
    /// It reaches the events that have committed so far. Their pending deliveries are cancelled,
    /// and none can be replayed. The log still shows that each delivery happened. It works in
    /// batches, and if it is cut short, a second call does the rest.
    ///
    /// # Errors
    ///
    /// `ThornError::Invalid` if the tenant, subject or sender is empty, is too long or has a NUL
    /// character, and the [shared errors](Thorn#errors).
    fn erase / erase_async(&self, erasure: Erasure) -> Erased {
        self.engine().erase(erasure).await
    }

    /// Deletes a [`Handler`](crate::Handler) that no release has any more, with its waiting
    /// deliveries.
    ///
    /// A process that still has the handler stores it again when it starts.
    ///
    /// # Errors
    ///
    /// `ThornError::NotFound` if no stored handler has this name, and the
    /// [shared errors](Thorn#errors).
    fn retire_handler / retire_handler_async(&self, name: &str) -> () {
        self.engine().retire_handler(name).await
    }

    /// Installs or renews the database triggers of the models that have `capture = triggers`.
    ///
    /// Each such model must be registered with [`Builder::model`](super::Builder::model).
    ///
    /// # Errors
    ///
    /// `ThornError::NotFound` on SQLite and MySQL if a model's table does not exist, and the
    /// [shared errors](Thorn#errors). On PostgreSQL a missing table is a `ThornError::Store`.
    fn install_triggers / install_triggers_async(&self) -> () {
        let capture = self.shared.capture.clone();
        self.store.without_deadline(async move |conn| capture.install(conn).await).await
    }

    /// Removes the triggers of a table whose model no longer has `capture = triggers` in any
    /// release.
    ///
    /// `table` is the table's name in Rust. If its model is registered with
    /// [`Builder::model`](super::Builder::model), workers turn the changes that still wait into
    /// events. Otherwise those changes are [parked](ParkedChange).
    ///
    /// # Errors
    ///
    /// `ThornError::Invalid` if the registered model still has `capture = triggers`, and the
    /// [shared errors](Thorn#errors).
    fn remove_triggers / remove_triggers_async(&self, table: &str) -> () {
        let (capture, table) = (self.shared.capture.clone(), table.to_owned());
        self.store.without_deadline(async move |conn| capture.remove(conn, &table).await).await
    }

    /// Returns the SQL that installs and removes the triggers, for a migration of your own.
    ///
    /// That migration must run after Thorn's.
    ///
    /// # Errors
    ///
    /// `ThornError::NotFound` on SQLite and MySQL if a model's table does not exist, and the
    /// [shared errors](Thorn#errors).
    fn trigger_migration / trigger_migration_async(&self) -> Migration {
        let capture = self.shared.capture.clone();
        self.store.write(async move |conn| capture.migration(conn.session).await).await
    }

    /// Lists what is wrong with trigger capture, each fault with its fix. An empty list is good.
    ///
    /// One such fault is a table that has changed since its triggers were installed. The
    /// [`trigger_limits`](Self::trigger_limits) are listed too, until the builder
    /// [accepts](super::Builder::accept_trigger_limits) them.
    ///
    /// # Errors
    ///
    /// Only the [shared errors](Thorn#errors).
    fn check_triggers / check_triggers_async(&self) -> Vec<String> {
        let mut faults = self.engine().stores().schema.capture_faults().await?;
        if !self.accepts_trigger_limits {
            faults.extend(self.trigger_limits_async().await?);
        }
        Ok::<_, thorn_core::Error>(faults)
    }

    /// Lists the writes to captured tables that give no events, because the server runs no trigger.
    ///
    /// On MySQL and MariaDB those are `TRUNCATE` and each foreign key that cascades.
    ///
    /// # Errors
    ///
    /// Only the [shared errors](Thorn#errors).
    fn trigger_limits / trigger_limits_async(&self) -> Vec<String> {
        let capture = self.shared.capture.clone();
        self.store.write(async move |conn| capture.find_limits(conn).await).await
    }

    /// Lists the first 1,000 changes that triggers saved and that gave an error instead of events.
    ///
    /// # Errors
    ///
    /// Only the [shared errors](Thorn#errors).
    fn parked_changes / parked_changes_async(&self) -> Vec<ParkedChange> {
        self.store.write(async |conn| changes::parked(conn, 1000).await).await
    }

    /// Lets workers try again to turn one [parked change](ParkedChange) into events.
    ///
    /// # Errors
    ///
    /// `ThornError::NotFound` if no parked change has this id, and the
    /// [shared errors](Thorn#errors).
    fn retry_parked_change / retry_parked_change_async(&self, id: i64) -> () {
        let id = changes::ChangeId(id);
        let unparked = self.store.write(async move |conn| changes::unpark(conn, id).await);
        unparked.await.inspect(|()| self.engine().wake())
    }

    /// Lets workers try all [parked changes](ParkedChange) again, and counts them.
    ///
    /// # Errors
    ///
    /// Only the [shared errors](Thorn#errors).
    fn retry_parked_changes / retry_parked_changes_async(&self) -> usize {
        self.store.write(changes::unpark_all).await.inspect(|_| self.engine().wake())
    }

    /// Deletes a [parked change](ParkedChange), whose events are then never sent.
    ///
    /// # Errors
    ///
    /// `ThornError::NotFound` if no parked change has this id, and the
    /// [shared errors](Thorn#errors).
    fn discard_parked_change / discard_parked_change_async(&self, id: i64) -> () {
        let id = changes::ChangeId(id);
        self.store.write(async move |conn| changes::delete_parked(conn, id).await).await
    }

    /// Deletes all [parked changes](ParkedChange), and counts them.
    ///
    /// # Errors
    ///
    /// Only the [shared errors](Thorn#errors).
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
