//! A type that is kept from owners never reaches one.

use thorn_diesel::{EventType, Retry};

use super::*;
use crate::support::{Answer, on_every_database};

on_every_database!(
    an_internal_type_reaches_no_owner_by_a_star_a_test_or_a_replay,
    making_a_type_internal_withdraws_what_owners_were_still_to_get,
);

fn audit() -> EventType {
    EventType::new("audit.made").example("example")
}

async fn an_internal_type_reaches_no_owner_by_a_star_a_test_or_a_replay(kind: Kind) {
    let service = Service::new(kind);
    let (customer, operator) = (Receiver::accepting().await, Receiver::accepting().await);
    let (owned, unowned) =
        (service.subscribe_owner("ada", &customer), service.subscribe("*", &operator));
    // The worker has read the catalog before the type is declared.
    let worker = service.thorn.worker().spawn();
    service.send(Event::new("order.made").sender("ada"), ());
    service.has_delivered(2).await;
    service.thorn.declare_event_type(audit().internal()).unwrap();
    service.send(Event::new("audit.made").sender("ada"), "own");
    service.send(Event::new("audit.made").public(), "public");
    service.thorn.send_example(unowned.id, "audit.made").unwrap();
    let refusal = |name| {
        service.thorn.send_example(owned.id, name).unwrap_err().to_string().replace(name, "")
    };
    assert_eq!(refusal("audit.made"), refusal("never.declared"));
    service.has_delivered(5).await;
    worker.shutdown().await.unwrap();
    assert_eq!(service.replay(&owned, Replay::new().before_subscription()), [0, 0, 0]);

    service.thorn.declare_event_type(audit()).unwrap();
    assert_eq!(service.replay(&owned, Replay::new().before_subscription()), [0, 0, 0]);
    service.send(Event::new("audit.made").sender("ada"), "visible");
    service.work().await;
    assert_eq!(customer.bodies(), ["null", r#""visible""#]);
    assert_eq!(operator.count(), 5);
}

async fn making_a_type_internal_withdraws_what_owners_were_still_to_get(kind: Kind) {
    let service = Service::new(kind);
    let customer = Receiver::new(|request, _| {
        Answer::Status(if request.event() == "order.made" { 200 } else { 400 })
    })
    .await;
    let owned = service.subscribe_owner("ada", &customer);
    service.thorn.subscribe(Subscription::webhook("audit.*", &customer.url).paused(true)).unwrap();
    service.thorn.declare_event_type(audit()).unwrap();
    service.send(Event::new("audit.made").sender("ada").retry(Retry::never()), ());
    service.send(Event::new("audit.made").sender("ada").series("s"), ());
    service.send(Event::new("order.made").sender("ada").series("s"), ());
    service.work().await;
    service.thorn.send_example(owned.id, "audit.made").unwrap();
    customer.forget();

    // Another application starts, whose builder keeps the type from owners.
    service.db.connect(Thorn::builder().event_type(audit().internal()));
    assert_eq!(service.replay(&owned, Replay::new().missed()), [0, 0, 0]);
    let withheld =
        service.thorn.deliveries(DeliveryQuery::new().owner("ada").event("audit.made")).unwrap();
    assert_eq!(
        Vec::from_iter(withheld.iter().map(|one| one.state.to_string())),
        ["cancelled", "failed"]
    );
    assert!(withheld.iter().all(|one| service.thorn.replay(one.id).is_err()));
    service.work_after(DAY).await;
    assert_eq!(customer.events(), ["order.made"]);
    assert_eq!(service.count(DeliveryState::Pending), 2, "the operator's deliveries stay");
}

/// So it is behind a broker, where the workers' database has another catalog.
#[tokio::test(flavor = "multi_thread")]
async fn an_event_that_was_sent_as_internal_stays_so_without_the_catalog() {
    let builder = Thorn::builder().settings(settings()).event_type(audit().internal());
    let (service, customer) = (Service::built(Kind::Sqlite, builder), Receiver::accepting().await);
    service.subscribe_owner("ada", &customer);
    service.thorn.remove_event_type("audit.made").unwrap();
    service.send(Event::new("audit.made").sender("ada"), ());
    service.send(Event::new("order.made").sender("ada"), ());
    service.work().await;
    assert_eq!(customer.events(), ["order.made"]);
}
