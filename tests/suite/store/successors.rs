//! The next delivery of a series is leased along with the outcome before it. All that a claim would
//! have heeded still counts.

use std::sync::Arc;

use thorn_diesel::WorkerHandle;

use super::*;
use crate::support::{Answer, on_every_database};

on_every_database!(
    each_delivery_is_recorded_before_the_next_is_sent,
    a_pause_holds_the_successor_back,
    a_new_rate_limit_holds_for_successors,
    a_successor_goes_by_the_subscription_as_it_is_now,
    a_successor_that_is_cancelled_and_replayed_goes_last,
    a_worker_that_stops_leaves_no_successor_leased,
    a_large_successor_arrives_whole,
);

/// A series of eight events, whose fourth is in flight.
struct Busy {
    service: Service,
    receiver: Receiver,
    subscription: SubscriptionInfo,
    worker: WorkerHandle,
}

impl Busy {
    async fn new(kind: Kind) -> Self {
        let service = Service::new(kind);
        let hold_fourth =
            |before| if before == 3 { Answer::Held(200) } else { Answer::Status(200) };
        let receiver = Receiver::new(move |_, before| hold_fourth(before)).await;
        let subscription = service.subscribe("*", &receiver);
        service.send_many(8, |_| Event::new("a").series("s"));
        let worker = service.thorn.worker().spawn();
        receiver.has(4).await;
        Self { service, receiver, subscription, worker }
    }

    fn change(&self, changes: Subscription) {
        self.service.change(&self.subscription, changes);
    }

    /// Lets the fourth end, and stops the worker once so many are delivered.
    async fn finish(self, count: usize) -> (Service, Receiver) {
        self.receiver.release();
        self.service.has_delivered(count).await;
        // By the time that this has come, the worker has had its chance at more.
        let other = Receiver::accepting().await;
        let elsewhere = Subscription::webhook("b", &other.url).tenant("other");
        self.service.thorn.subscribe(elsewhere).unwrap();
        self.service.send(Event::new("b").tenant("other"), ());
        other.has(1).await;
        self.worker.shutdown().await.unwrap();
        (self.service, self.receiver)
    }
}

async fn each_delivery_is_recorded_before_the_next_is_sent(kind: Kind) {
    let service = Arc::new(Service::new(kind));
    let log = Arc::downgrade(&service);
    let receiver = Receiver::new(move |_, before| {
        let recorded = log.upgrade().unwrap().count(DeliveryState::Delivered);
        Answer::Status(if recorded == before { 200 } else { 400 })
    })
    .await;
    service.subscribe("*", &receiver);
    service.send_many(20, |_| Event::new("a").series("s"));
    service.work().await;
    assert_eq!(receiver.bodies(), Vec::from_iter((0..20).map(|n| n.to_string())));
    let attempts = |one: &Delivery| service.thorn.attempts(one.id).unwrap();
    let statuses = service.deliveries().into_iter().flat_map(|one| attempts(&one));
    assert_eq!(Vec::from_iter(statuses.map(|attempt| attempt.status)), [Some(200); 20]);
}

async fn a_pause_holds_the_successor_back(kind: Kind) {
    let busy = Busy::new(kind).await;
    busy.change(Subscription::changes().paused(true));
    assert_eq!(busy.finish(4).await.1.count(), 4);
}

async fn a_new_rate_limit_holds_for_successors(kind: Kind) {
    let busy = Busy::new(kind).await;
    busy.change(Subscription::changes().rate_limit(0.001));
    assert_eq!(busy.finish(5).await.1.count(), 5);
}

async fn a_successor_goes_by_the_subscription_as_it_is_now(kind: Kind) {
    let busy = Busy::new(kind).await;
    busy.change(Subscription::changes().header("X-New", "yes"));
    let requests = busy.finish(8).await.1.requests();
    let first_with_header = requests.iter().position(|one| one.headers.contains_key("x-new"));
    assert_eq!(first_with_header, Some(4));
}

async fn a_successor_that_is_cancelled_and_replayed_goes_last(kind: Kind) {
    let busy = Busy::new(kind).await;
    let fifth = busy.service.deliveries()[4].id;
    busy.service.thorn.cancel(fifth).unwrap();
    busy.service.thorn.replay(fifth).unwrap();
    assert_eq!(busy.finish(8).await.1.bodies().concat(), "01235674");
}

async fn a_worker_that_stops_leaves_no_successor_leased(kind: Kind) {
    let (service, receiver) = (Service::new(kind), Receiver::accepting().await);
    service.subscribe("*", &receiver);
    service.send_many(500, |_| Event::new("a").series("s"));
    for _ in 0..3 {
        let before = receiver.count();
        let worker = service.thorn.worker().spawn();
        receiver.has(before + 5).await;
        worker.shutdown().await.unwrap();
        assert_eq!(service.db.count("thorn_deliveries WHERE lease IS NOT NULL"), 0);
    }
    assert_eq!(receiver.bodies(), Vec::from_iter((0..receiver.count()).map(|n| n.to_string())));
}

async fn a_large_successor_arrives_whole(kind: Kind) {
    let (service, receiver) = (Service::new(kind), Receiver::accepting().await);
    service.subscribe("*", &receiver);
    (0..4).for_each(|_| service.send(Event::new("a").series("s"), "x".repeat(9998)));
    service.work().await;
    assert_eq!(Vec::from_iter(receiver.bodies().iter().map(String::len)), [10_000; 4]);
}
