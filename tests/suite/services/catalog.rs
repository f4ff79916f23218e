//! Schemas from Rust types, as an outside validator sees them beside real deliveries.

use std::time::SystemTime;

use diesel::prelude::*;
use schemars::JsonSchema;
use serde::Serialize;
use serde_json::{Value, json};
use thorn_diesel::prelude::*;
use thorn_diesel::{EventType, TypedEvent};

use crate::store::Service;
use crate::support::log::Log;
use crate::support::process::{python_tool, succeeds};
use crate::support::{Kind, Receiver, settings};

diesel::table! { parcels { id -> Integer, label -> Text } }

#[derive(Serialize, JsonSchema)]
struct ParcelData<'a> {
    #[serde(rename = "name")]
    label: &'a str,
    inside: Vec<ParcelData<'a>>,
}

#[derive(Serialize)]
struct WithoutSchema(i32);

#[webhook_model(
    on_create = ModelEvent::new("parcel.packed")
        .description("It is <b>ready</b>.")
        .example(ParcelData { label: "example", inside: Vec::new() }),
    on_change = ModelEvent::new("parcel.moved").payload(|change| change.row.label.chars().map(u32::from).collect::<Vec<_>>()),
    on_delete = ModelEvent::new("parcel.moved").try_payload(|change| u8::try_from(change.row.id)),
    on_weigh = ModelEvent::new("parcel.weighed").payload(|change| WithoutSchema(change.row.id)),
    on_inspect = ModelEvent::new("parcel.inspected").dispatches_on_create().public().internal(),
)]
#[derive(Queryable, Selectable)]
struct Parcel {
    id: i32,
    label: String,
}

impl Parcel {
    fn webhook_payload(&self) -> ParcelData<'_> {
        ParcelData {
            label: &self.label,
            inside: vec![ParcelData { label: "box", inside: Vec::new() }],
        }
    }
}

#[derive(Serialize, JsonSchema, BusEvent)]
struct TruckLeft {
    at: SystemTime,
    back: Option<SystemTime>,
    #[serde(skip_serializing_if = "Option::is_none")]
    driver: Option<String>,
}

#[tokio::test(flavor = "multi_thread")]
async fn the_export_is_valid_openapi_and_real_deliveries_fit_it() {
    let log = Log::start();
    let counted = TypedEvent::<[u8]>::new("depot:1.counted");
    let builder = Thorn::builder()
        .settings(settings())
        .model::<Parcel>()
        .bus_event::<TruckLeft>()
        .event_type(EventType::of(&counted))
        .event_type("only.named");
    let (service, receiver) = (Service::built(Kind::Sqlite, builder), Receiver::accepting().await);
    assert_eq!(log.lines_with("parcel.weighed").len(), 1);
    let foreign = json!({
        "$schema": "http://json-schema.org/draft-07/schema#",
        "$id": "https://example.com/line",
        "items": { "$ref": "#/definitions/Line" },
        "type": "array",
        "definitions": { "Line": { "type": "string", "default": null } },
    });
    service.thorn.declare_event_type(EventType::new("list.made").schema(foreign)).unwrap();
    let hook = service.subscribe("*", &receiver);

    service.db.run("CREATE TABLE parcels (id SERIAL KEY, label TEXT NOT NULL)");
    let conn = &mut SqliteConnection::establish(&service.db.url).unwrap();
    let written = service.thorn.transaction(conn, |tx| {
        thorn_diesel::insert_into(parcels::table).values(parcels::label.eq("a")).execute(tx)?;
        thorn_diesel::update(parcels::table).set(parcels::label.eq("b")).execute(tx)?;
        thorn_diesel::delete(parcels::table).execute(tx)?;
        TruckLeft { at: SystemTime::now(), back: Some(SystemTime::now()), driver: None }
            .publish(tx)?;
        counted.with(|event| event.subject("1")).send(&[1, 2], tx)
    });
    written.unwrap();
    service.send(Event::new("list.made"), ["a"]);
    service.thorn.send_example(hook.id, "parcel.packed").unwrap();
    service.work().await;

    // Each request as it came, and then with another payload.
    let mut requests = Vec::new();
    for request in receiver.requests() {
        let mut wrong = request.json();
        *wrong
            .pointer_mut(if request.event().starts_with("parcel") { "/data" } else { "" })
            .unwrap() = json!([{}]);
        requests.extend(
            [request.json(), wrong].map(|body| json!({ "headers": request.headers, "body": body })),
        );
    }
    let catalog = service.thorn.catalog().unwrap();
    let document = catalog.to_openapi("Depot");
    let mut validator = python_tool("python");
    validator.args(["check_catalog.py", &document.to_string(), &json!(requests).to_string()]);
    assert_eq!(succeeds(&mut validator).parse::<Value>().unwrap(), json!([true, false].repeat(8)));
    assert_eq!(
        document["webhooks"]["parcel.packed"]["post"]["description"],
        r"It is \<b\>ready\</b\>."
    );
    assert!(!catalog.for_owners().to_openapi("Depot").to_string().contains("inspected"));
}

#[tokio::test(flavor = "multi_thread")]
async fn an_internal_event_of_a_model_that_is_not_registered_reaches_no_owner() {
    let (service, receiver) = (Service::new(Kind::Sqlite), Receiver::accepting().await);
    service.subscribe_owner("ada", &receiver);
    service.db.run("CREATE TABLE parcels (id SERIAL KEY, label TEXT NOT NULL)");
    let conn = &mut SqliteConnection::establish(&service.db.url).unwrap();
    let insert = thorn_diesel::insert_into(parcels::table).values(parcels::label.eq("a"));
    insert.execute(&mut service.thorn.on(conn)).unwrap();
    service.work().await;
    assert_eq!((service.db.count("thorn_events"), receiver.count()), (2, 0));
}
