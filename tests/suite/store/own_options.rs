//! A subscription's several patterns, and its own timeout and retry schedule.

use thorn_diesel::Retry;

use super::*;
use crate::support::{Answer, PATIENCE, on_every_database};

on_every_database!(an_event_that_matches_two_patterns_comes_once_and_in_order);

async fn an_event_that_matches_two_patterns_comes_once_and_in_order(kind: Kind) {
    let service = Service::new(kind);
    let receiver =
        Receiver::new(|_, before| Answer::Status(if before == 0 { 400 } else { 200 })).await;
    let subscribe = |patterns: [&str; 3]| {
        service
            .thorn
            .subscribe(Subscription::changes().patterns(patterns).target(&receiver.url))
            .unwrap()
    };
    let first = subscribe(["a.one", "b.*", "*.one"]);
    let again = subscribe(["b.*", "*.one", "a.one"]);
    assert_eq!((again.id, again.pattern.as_str(), again.patterns.len()), (first.id, "b.*", 3));
    for name in ["a.one", "a.two", "b.two", "b.one"] {
        service.send(Event::new(name).series("s"), ());
    }
    service.work().await;
    assert_eq!(receiver.events(), ["a.one"]);
    service.work_after(DAY).await;
    assert_eq!(receiver.events(), ["a.one", "a.one", "b.two", "b.one"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn its_own_schedule_wins_except_over_an_event_that_forbids_retries() {
    let (service, receiver) =
        (Service::new(Kind::Sqlite), Receiver::new(|_, _| Answer::Status(400)).await);
    let hook = service.subscribe("*", &receiver);
    service.change(&hook, Subscription::changes().retry_schedule([MINUTE * 10, DAY]));
    service.send(Event::new("usual").retry(Retry::new().delay(MINUTE)), ());
    service.send(Event::new("once").retry(Retry::never()), ());
    let mut counts = Vec::new();
    for wait in [Duration::ZERO, MINUTE * 5, MINUTE * 6, MINUTE * 60, DAY, DAY] {
        service.work_after(wait).await;
        counts.push(receiver.count());
    }
    assert_eq!((counts, service.count(DeliveryState::Failed)), (vec![2, 2, 3, 3, 4, 4], 2));
    assert_eq!(
        service.change(&hook, Subscription::changes().default_retry_schedule()).retry_schedule,
        None
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn an_owner_s_own_keep_to_the_limits_even_when_those_are_lowered() {
    let (service, receiver) =
        (Service::new(Kind::Sqlite), Receiver::new(|_, _| Answer::Held(200)).await);
    let (owned, unowned) =
        (service.subscribe_owner("ada", &receiver), service.subscribe("*", &receiver));
    let own = Subscription::changes;
    for beyond in [
        own().timeout(PATIENCE + MINUTE),
        own().retry_schedule([MINUTE; 11]),
        own().retry_schedule([Duration::from_secs(1)]),
        own().retry_schedule([DAY * 2]),
    ] {
        let refused = service.thorn.update_subscription(owned.id, beyond.clone()).unwrap_err();
        assert!(refused.to_string().contains("THORN_OWNER_M"), "{refused}");
        service.change(&unowned, beyond);
    }
    service.change(&owned, own().timeout(PATIENCE).retry_schedule([MINUTE; 10]));
    service.change(&unowned, own().timeout(Duration::from_millis(20)).retry_schedule([]));
    service.send(Event::new("a").sender("ada").timeout(PATIENCE), ());

    let lowered = settings().owner_max_timeout(Duration::from_millis(30)).owner_max_retries(0);
    service.db.thorn(lowered).worker().run_until_idle().await.unwrap();
    let errors = Vec::from_iter(service.deliveries().into_iter().filter_map(|one| one.last_error));
    assert!(errors[0].contains("30ms") && errors[1].contains("20ms"), "{errors:?}");
    assert_eq!(service.count(DeliveryState::Failed), 2);
}
