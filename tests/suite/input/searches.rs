//! Finding deliveries and subscriptions by what a person has at hand.

use serde_json::{Value, json};
use thorn_diesel::{DeliveryQuery, Event, Subscription};

use crate::api::Api;
use crate::store::Service;
use crate::support::process::fails;
use crate::support::{Answer, Kind, Receiver, on_every_database, settings};

on_every_database!(
    deliveries_are_found_by_a_pattern_as_subscriptions_match_it,
    a_name_or_an_event_s_id_stands_for_an_id,
);

fn names(found: &Value) -> Vec<&str> {
    found.as_array().unwrap().iter().map(|one| one["event"].as_str().unwrap()).collect()
}

async fn deliveries_are_found_by_a_pattern_as_subscriptions_match_it(kind: Kind) {
    let (service, receiver) = (Service::new(kind), Receiver::accepting().await);
    let made = service.subscribe("*", &receiver);
    service.change(&made, Subscription::changes().paused(true));
    for name in ["order.paid", "order.line.paid", "Order.paid", "order", "a_b.paid", "aXb.paid"] {
        service.send(Event::new(name), ());
    }
    // They are newer, and fill several pages with names that only a looser rule would take.
    service.send_many(450, |_| Event::new("x.y.paid"));
    service.work().await;

    let all = DeliveryQuery::new();
    for scope in [all.clone(), all.clone().tenant("default"), all.subscription(made.id)] {
        for (pattern, limit, expected) in [
            (" order.* ", 9, &["order.line.paid", "order.paid"][..]),
            ("*.paid", 3, &["aXb.paid", "a_b.paid", "Order.paid"]),
            ("a_b.*", 9, &["a_b.paid"]),
            (" order ", 9, &["order"]),
        ] {
            let found = service.thorn.deliveries(scope.clone().event(pattern).limit(limit));
            assert_eq!(names(&json!(found.unwrap())), expected, "{pattern}");
        }
    }
    let found = service.db.cli_json(&["deliveries", "--event", "order.*", "--state", "PENDING"]);
    assert_eq!(names(&found), ["order.line.paid", "order.paid"]);
    let api = Api::mount(&service).await;
    let found = api.call("operator", "GET /deliveries?event=order.*&state=Pending").await;
    assert_eq!(names(&found.json), ["order.line.paid", "order.paid"]);
    let refused = api.call("operator", "GET /deliveries?event=ord*").await;
    assert!(refused.status == 400 && refused.json["event"].is_array(), "{refused:?}");
}

async fn a_name_or_an_event_s_id_stands_for_an_id(kind: Kind) {
    let service = Service::with(kind, settings().retry(false));
    let receiver = Receiver::new(|_, _| Answer::Status(404)).await;
    let api = Api::mount(&service).await;
    let subscribe = |owner| {
        let named = Subscription::webhook("*", &receiver.url).name("crm").owner(owner);
        service.thorn.subscribe(named).unwrap().id
    };
    let of_ada = subscribe("ada");
    subscribe("bob");
    let for_ada = service.thorn.send(&Event::new("a").sender("ada"), ()).unwrap().to_string();
    let for_both = service.thorn.send(&Event::new("b").public(), ()).unwrap().to_string();
    service.work().await;

    assert_eq!(api.call("owner:ada", "GET /hooks/crm/").await.json["id"], json!(of_ada));
    for (caller, line, status) in [
        ("owner:eve", "GET /hooks/crm/".to_owned(), 404),
        ("owner:ada:acme", "GET /hooks/crm/".to_owned(), 404),
        ("owner:ada", "GET /hooks/%00/".to_owned(), 404),
        ("operator", "DELETE /hooks/crm/".to_owned(), 409),
        ("owner:ada", format!("GET /deliveries/{for_both}"), 200),
        ("owner:bob", format!("GET /deliveries/{for_ada}"), 404),
        ("operator", format!("POST /deliveries/{for_both}/replay"), 409),
    ] {
        assert_eq!(api.call(caller, &line).await.status, status, "{caller} {line}");
    }
    let found = api.call("owner:bob", "GET /deliveries?subscription=crm").await;
    assert_eq!(names(&found.json), ["b"]);
    let found = api.call("operator", &format!("GET /deliveries?event={for_both}")).await;
    assert_eq!(names(&found.json), ["b", "b"]);

    let found = api.call("operator", "GET /deliveries?subscription=crm&owner=bob").await;
    assert_eq!(names(&found.json), ["b"]);

    let db = &service.db;
    assert_eq!(
        names(&db.cli_json(&["deliveries", "--subscription", "crm", "--owner", "bob"])),
        ["b"]
    );
    assert_eq!(names(&db.cli_json(&["deliveries", &for_both])), ["b", "b"]);
    assert_eq!(names(&db.cli_json(&["deliveries", "--event", &for_ada])), ["a"]);
    assert!(db.cli(&["deliveries", &for_ada]).contains("404"));
    assert_eq!(db.cli_json(&["replay", &for_ada]), json!({ "replayed": 1 }));
    assert_eq!(db.cli_json(&["cancel", &for_ada]), json!({ "cancelled": 1 }));
    assert!(fails(&mut db.command(&["replay", &for_both]), 1).contains("several deliveries"));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_time_is_understood_in_its_usual_forms_and_a_bare_year_is_refused() {
    let (service, receiver) = (Service::new(Kind::Sqlite), Receiver::accepting().await);
    let api = Api::mount(&service).await;
    let hook = api.subscribe("operator", &receiver).await;
    service.send(Event::new("a"), ());
    service.work().await;
    for (since, count) in [
        ("2h", 1),
        ("2%20hours%20ago", 1),
        ("2020-01-31T12:00:00%2B0000", 1),
        ("2999-01-31%2012:00:00%2B00", 0),
        ("2999-01-31%2012:00:00%20UTC", 0),
        // A plus sign that is not encoded arrives as a space.
        ("2999-01-31T12:00:00+02:00", 0),
    ] {
        let found = api.call("operator", &format!("GET /deliveries?since={since}")).await;
        assert_eq!(found.json.as_array().map(Vec::len), Some(count), "{since}: {found:?}");
    }
    let replay = format!("POST {hook}/replay");
    assert_eq!(api.send("operator", &replay, json!({ "since": "2h" })).await.status, 202);

    let refusals = [
        api.call("operator", "GET /deliveries?since=2026").await.text,
        fails(&mut service.db.command(&["deliveries", "--since", "2026"]), 2),
    ];
    for refusal in refusals {
        assert!(refusal.contains("2026s") && refusal.contains("2026-01-01T00:00:00Z"), "{refusal}");
    }
    assert_eq!(names(&service.db.cli_json(&["deliveries", "--since", "3600"])), ["a"]);
    let backwards = ["deliveries", "--since", "1h", "--until", "2h"];
    assert!(fails(&mut service.db.command(&backwards), 1).contains("later than"));
}
