//! The paths of a subscription's filter.

use serde_json::json;
use thorn_diesel::{Event, Subscription};

use crate::api::Api;
use crate::store::Service;
use crate::support::{Kind, Receiver, on_every_database};

on_every_database!(
    a_new_filter_finds_a_plain_event_s_field_under_data_and_a_stored_one_keeps_its_meaning
);

async fn a_new_filter_finds_a_plain_event_s_field_under_data_and_a_stored_one_keeps_its_meaning(
    kind: Kind,
) {
    let (service, receiver) = (Service::new(kind), Receiver::accepting().await);
    let api = Api::mount(&service).await;
    let paid = Subscription::webhook("*", &receiver.url).filter([("$.data.state", "PAID")]);
    let hook = format!("/hooks/{}", service.thorn.subscribe(paid).unwrap().id);
    let arrivals = async || {
        receiver.forget();
        let event = |name| Event::new(name).series("s");
        service.send(event("bare"), json!({ "state": "PAID" }));
        service.send(event("nested"), json!({ "data": { "state": "PAID" } }));
        service.send(event("both"), json!({ "data": { "state": "OPEN" }, "state": "PAID" }));
        service.send(event("other"), json!({ "state": "OPEN" }));
        service.work().await;
        receiver.events()
    };
    assert_eq!(arrivals().await, ["bare", "nested"]);

    service.db.run_verbatim(
        r#"UPDATE thorn_subscriptions SET options = '{"filter":{"data.state":"PAID"},"generation":1}'"#,
    );
    let mut stored = api.call("operator", &format!("GET {hook}")).await.json;
    stored["description"] = "sent back".into();
    assert_eq!(api.send("operator", &format!("PUT {hook}"), &stored).await.status, 200);
    assert_eq!(arrivals().await, ["nested"]);

    api.send("operator", &format!("PATCH {hook}"), json!({ "filter": stored["filter"] })).await;
    assert_eq!(arrivals().await, ["bare", "nested"]);
}
