//! Cancelling pending deliveries.

use super::*;
use crate::support::{Answer, on_every_database};

on_every_database!(
    a_series_goes_on_past_a_cancelled_delivery,
    a_whole_backlog_is_cancelled_and_an_attempt_in_flight_is_not_retried,
);

async fn a_series_goes_on_past_a_cancelled_delivery(kind: Kind) {
    let service = Service::new(kind);
    let receiver =
        Receiver::new(|_, before| Answer::Status(if before == 0 { 400 } else { 200 })).await;
    let hook = service.subscribe("*", &receiver);
    service.send_many(4, |_| Event::new("a").series("s"));
    service.work().await;
    let ids = Vec::from_iter(service.deliveries().iter().map(|delivery| delivery.id));

    service.thorn.cancel(ids[2]).unwrap();
    service.work().await;
    assert_eq!(receiver.bodies(), ["0"], "the first still holds its series");
    service.thorn.cancel(ids[0]).unwrap();
    service.work().await;
    assert_eq!(receiver.bodies(), ["0", "1", "3"]);
    assert!(service.thorn.cancel(ids[1]).unwrap_err().to_string().contains("has finished"));
    assert_eq!(service.count(DeliveryState::Cancelled), 2);

    assert_eq!(service.replay(&hook, Replay::new().missed()), [0, 0, 0]);
    service.thorn.replay(ids[2]).unwrap();
    service.work().await;
    assert_eq!(receiver.bodies(), ["0", "1", "3", "2"]);
    service.work_after(DAY * 31).await;
    assert_eq!(service.db.count("thorn_deliveries"), 0);
}

async fn a_whole_backlog_is_cancelled_and_an_attempt_in_flight_is_not_retried(kind: Kind) {
    let service = Service::new(kind);
    let receiver = Receiver::new(
        |_, before| if before == 0 { Answer::Held(500) } else { Answer::Status(200) },
    )
    .await;
    let hook = service.subscribe("a", &receiver);
    service.thorn.subscribe(Subscription::webhook("b", &receiver.url).paused(true)).unwrap();
    service.send(Event::new("b"), ());
    service.send_many(600, |_| Event::new("a").series("s"));
    let worker = service.thorn.worker().spawn();
    receiver.has(1).await;

    let in_flight = service.deliveries()[1].id;
    assert!(service.thorn.cancel(in_flight).unwrap_err().to_string().contains("being attempted"));
    assert_eq!(service.thorn.cancel_pending(hook.id).unwrap(), 600);
    receiver.release();
    worker.shutdown().await.unwrap();
    service.send(Event::new("a").series("s"), "later");
    service.work_after(DAY).await;
    assert_eq!(receiver.bodies(), ["0", r#""later""#]);
    assert_eq!(
        [DeliveryState::Cancelled, DeliveryState::Pending].map(|state| service.count(state)),
        [600, 1]
    );
}
