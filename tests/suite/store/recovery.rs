//! Replaying to a subscription what failed, and what it missed.

use std::time::SystemTime;

use serde_json::json;
use thorn_diesel::ThornError;

use super::*;
use crate::support::{Answer, on_every_database};

on_every_database!(
    what_was_sent_while_it_was_disabled_arrives_once_and_in_order,
    an_owner_recovers_only_what_they_could_have_received,
    since_and_until_bound_failures_missed_events_and_the_log,
    a_replay_of_many_batches_sends_each_event_once,
    an_event_whose_delivery_was_purged_is_not_missed,
);

fn enabled(is_enabled: bool) -> Subscription {
    Subscription::changes().enabled(is_enabled)
}

async fn what_was_sent_while_it_was_disabled_arrives_once_and_in_order(kind: Kind) {
    let service = Service::with(kind, settings().retry(false));
    let receiver =
        Receiver::new(|_, before| Answer::Status(if before == 0 { 500 } else { 200 })).await;
    let hook = service.subscribe("*", &receiver);
    let step = |number: u32| service.send(Event::new("a").series("s"), number);
    service.change(&hook, enabled(false));
    step(1);
    service.change(&hook, enabled(true));
    step(2);
    step(3);
    service.work().await;
    // No worker sees this one before the replay.
    service.change(&hook, enabled(false));
    step(4);

    let missed = Replay::new().missed();
    assert_eq!(service.replay(&hook, missed.dry_run()), [1, 0, 2]);
    let refused = service.thorn.replay_subscription(hook.id, missed).unwrap_err();
    assert!(refused.to_string().contains("enable it first"), "{refused}");
    service.change(&hook, enabled(true));
    assert_eq!(service.count(DeliveryState::Pending), 0);

    assert_eq!(service.replay(&hook, missed), [1, 0, 2]);
    assert_eq!(
        service.db.count("thorn_deliveries WHERE state = 1"),
        2,
        "they wait in their series"
    );
    assert_eq!(service.replay(&hook, missed), [0, 0, 0]);
    service.work().await;
    assert_eq!(receiver.bodies(), ["2", "3", "1", "2", "4"]);
}

async fn an_owner_recovers_only_what_they_could_have_received(kind: Kind) {
    let (service, receiver) = (Service::new(kind), Receiver::accepting().await);
    let paid = |label: &str| json!({ "state": "PAID", "label": label });
    let of_ada = || Event::new("order.changed").sender("ada");
    service.send(of_ada(), paid("earlier"));
    service.clock.advance(MINUTE);
    let wanted = Subscription::webhook("order.*", &receiver.url).filter([("state", "PAID")]);
    let hook = service.thorn.subscribe(wanted.owner("ada")).unwrap();
    service.thorn.send_test(hook.id).unwrap();
    service.work().await;
    service.change(&hook, enabled(false));
    service.send(of_ada(), paid("own"));
    service.send(Event::new("order.changed").public(), paid("public"));
    service.send(of_ada(), json!({ "state": "OPEN" }));
    for other in [
        of_ada().sender("ADA"),
        of_ada().tenant("other"),
        Event::new("order.changed"),
        Event::new("user.changed").sender("ada"),
    ] {
        service.send(other, paid("another's"));
    }
    service.change(&hook, enabled(true).target(format!("{}/moved", receiver.url)));

    let labels = async |replay| {
        receiver.forget();
        service.replay(&hook, replay);
        service.work().await;
        let mut labels =
            Vec::from_iter(receiver.requests().iter().map(|one| one.json()["label"].to_string()));
        labels.sort();
        labels.join(" ")
    };
    assert_eq!(labels(Replay::new()).await, "");
    assert_eq!(
        labels(Replay::new().missed().since(SystemTime::UNIX_EPOCH)).await,
        r#""own" "public""#
    );
    assert_eq!(labels(Replay::new().before_subscription()).await, r#""earlier""#);
}

async fn since_and_until_bound_failures_missed_events_and_the_log(kind: Kind) {
    let service = Service::with(kind, settings().retry_schedule([DAY]));
    let receiver = Receiver::new(|_, _| Answer::Status(400)).await;
    let hook = service.subscribe("*", &receiver);
    let start = SystemTime::now();
    let hour = MINUTE * 60;
    for _ in 0..3 {
        service.send(Event::new("failed").retry(thorn_diesel::Retry::never()), ());
        service.change(&hook, enabled(false));
        service.send(Event::new("missed"), ());
        service.change(&hook, enabled(true));
        service.work().await;
        service.clock.advance(hour);
    }
    service.send(Event::new("retried"), ());
    service.work().await;

    let (since, until) = (start + hour / 2, start + hour * 3 / 2);
    let count = Replay::new().missed().dry_run();
    assert_eq!(service.replay(&hook, count), [3, 1, 3]);
    assert_eq!(service.replay(&hook, count.since(since)), [2, 1, 2]);
    assert_eq!(service.replay(&hook, count.until(until)), [2, 0, 2]);
    let everything = DeliveryQuery::new();
    for query in
        [everything.clone(), everything.clone().tenant("default"), everything.subscription(hook.id)]
    {
        let listed = |query| service.thorn.deliveries(query).unwrap().len();
        assert_eq!(listed(query.clone().since(since)), 3);
        assert_eq!(listed(query.state(DeliveryState::Failed).since(since).until(until)), 1);
    }
    assert_eq!(service.replay(&hook, Replay::new().missed().since(since).until(until)), [1, 0, 1]);
    assert_eq!(service.replay(&hook, Replay::new()), [2, 1, 0]);
    assert_eq!(service.count(DeliveryState::Pending), 5);

    // Sent within the window, and failed for good only a day after it.
    service.work_after(DAY * 2).await;
    assert_eq!(
        service.replay(&hook, Replay::new().since(start + hour * 5 / 2).until(start + hour * 4))[0],
        4
    );
    let backwards =
        service.thorn.replay_subscription(hook.id, Replay::new().since(until).until(since));
    assert!(matches!(
        backwards,
        Err(thorn_diesel::Error::Thorn(ThornError::Invalid { field: "until", .. }))
    ));
}

async fn a_replay_of_many_batches_sends_each_event_once(kind: Kind) {
    let (service, receiver) = (Service::new(kind), Receiver::accepting().await);
    let hook = service.subscribe_owner("ada", &receiver);
    service.change(&hook, enabled(false));
    let sender = |number: usize| if number.is_multiple_of(2) { "ada" } else { "grace" };
    service.send_many(2100, |number| Event::new("a").sender(sender(number)).series(number % 50));
    service.change(&hook, enabled(true));

    let replay = || service.thorn.replay_subscription_async(hook.id, Replay::new().missed());
    let (one, other) = tokio::join!(replay(), replay());
    assert_eq!(one.unwrap().missed + other.unwrap().missed, 1050);
    service.work().await;
    let mut numbers =
        Vec::from_iter(receiver.bodies().iter().map(|body| body.parse::<usize>().unwrap()));
    // The sort is stable, so it keeps the order of arrival within each series.
    numbers.sort_by_key(|number| number % 50);
    assert_eq!(numbers.len(), 1050);
    assert!(numbers.is_sorted_by(|a, b| (a % 50, a) < (b % 50, b)));
}

async fn an_event_whose_delivery_was_purged_is_not_missed(kind: Kind) {
    let (service, receiver) = (Service::new(kind), Receiver::accepting().await);
    let hook = service.subscribe("*", &receiver);
    let paused = Subscription::webhook("*", format!("{}/paused", receiver.url)).paused(true);
    service.thorn.subscribe(paused).unwrap();
    service.send(Event::new("a"), ());
    service.work().await;
    service.work_after(DAY * 31).await;
    assert_eq!(["thorn_events", "thorn_deliveries"].map(|table| service.db.count(table)), [1, 1]);
    assert_eq!(service.replay(&hook, Replay::new().missed()), [0, 0, 0]);
}
