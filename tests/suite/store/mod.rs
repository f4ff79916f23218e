//! The store and the worker. Each test runs on every database.

mod answers;
mod bus;
mod cancelling;
mod capture;
mod costs;
mod edits;
mod endings;
mod erasure;
mod failures;
pub mod fairness;
mod forgotten_models;
mod formats;
mod interleaving;
mod internal_types;
#[cfg(any(feature = "postgres", feature = "mysql"))]
mod keys;
mod maintenance;
mod moves;
mod open_files;
mod order;
mod outages;
mod own_options;
#[cfg(feature = "postgres")]
mod postgres_shortcuts;
mod recovery;
pub mod refusals;
mod routing;
mod successors;
mod triggers;

use std::time::Duration;

use thorn_diesel::{
    Builder, Clock, Delivery, DeliveryQuery, DeliveryState, Event, Replay, Settings, Subscription,
    SubscriptionInfo, Thorn,
};

use crate::support::{Db, Kind, Receiver, settings, until};

pub const MINUTE: Duration = Duration::from_secs(60);
pub const DAY: Duration = Duration::from_secs(86_400);

/// A `Thorn` on an empty database, with a clock to move.
pub struct Service {
    pub thorn: Thorn,
    pub clock: Clock,
    pub db: Db,
}

impl Service {
    pub fn new(kind: Kind) -> Self {
        Self::with(kind, settings())
    }

    pub fn with(kind: Kind, settings: Settings) -> Self {
        Self::built(kind, Thorn::builder().settings(settings))
    }

    pub fn built(kind: Kind, builder: Builder) -> Self {
        let (db, clock) = (Db::new(kind), Clock::new());
        Self { thorn: db.connect(builder.clock(clock.clone())), clock, db }
    }

    pub fn subscribe(&self, pattern: &str, receiver: &Receiver) -> SubscriptionInfo {
        self.thorn.subscribe(Subscription::webhook(pattern, &receiver.url)).unwrap()
    }

    pub fn subscribe_owner(&self, owner: &str, receiver: &Receiver) -> SubscriptionInfo {
        self.thorn.subscribe(Subscription::webhook("*", &receiver.url).owner(owner)).unwrap()
    }

    pub fn change(
        &self,
        subscription: &SubscriptionInfo,
        changes: Subscription,
    ) -> SubscriptionInfo {
        self.thorn.update_subscription(subscription.id, changes).unwrap()
    }

    /// The failed deliveries, the retries and the missed events that a replay has counted.
    pub fn replay(&self, subscription: &SubscriptionInfo, replay: Replay) -> [u64; 3] {
        let replayed = self.thorn.replay_subscription(subscription.id, replay).unwrap();
        [replayed.failed, replayed.retries, replayed.missed]
    }

    pub fn send(&self, event: Event, payload: impl serde::Serialize) {
        self.thorn.send(&event, payload).unwrap();
    }

    /// Sends `count` events in one transaction, each with its number as the payload.
    pub fn send_many(&self, count: usize, event: impl Fn(usize) -> Event) {
        crate::support::database::connected!(self.db.kind, &self.db.url, |conn| {
            self.thorn
                .transaction(conn, |tx| (0..count).try_for_each(|n| event(n).send(n, tx).map(drop)))
                .unwrap()
        });
    }

    pub async fn work(&self) {
        self.thorn.worker().run_until_idle().await.unwrap();
    }

    pub async fn work_after(&self, wait: Duration) {
        self.clock.advance(wait);
        self.work().await;
    }

    /// Oldest first.
    pub fn deliveries(&self) -> Vec<Delivery> {
        self.thorn
            .deliveries(DeliveryQuery::new().limit(100_000))
            .unwrap()
            .into_iter()
            .rev()
            .collect()
    }

    pub fn count(&self, state: DeliveryState) -> usize {
        self.thorn.deliveries(DeliveryQuery::new().state(state).limit(100_000)).unwrap().len()
    }

    pub async fn has_delivered(&self, count: usize) {
        let is_done = || (self.count(DeliveryState::Delivered) >= count).then_some(());
        until(&format!("{count} are recorded as delivered"), is_done).await;
    }

    #[track_caller]
    pub fn only_delivery(&self) -> Delivery {
        let [only] = self.deliveries().try_into().unwrap();
        only
    }
}
