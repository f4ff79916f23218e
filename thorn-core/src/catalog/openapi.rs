//! The catalog as an OpenAPI document.

use serde_json::{Map, Value, json};

use super::schema::{each_subschema, moved_to};
use super::{Catalog, EventTypeInfo};
use crate::event::digest;

/// The headers of a webhook, each with whether every request has it.
const HEADERS: [(&str, bool, &str); 8] = [
    ("webhook-id", true, "The event's id. A repeat has the same one."),
    ("webhook-timestamp", true, "When this attempt was signed, in seconds since 1970."),
    ("webhook-signature", true, "The signatures, as in Standard Webhooks."),
    ("hook-event", true, "The event's name."),
    ("hook-delivery", true, "The id of this delivery."),
    ("hook-subscription", true, "The id of the subscription."),
    ("hook-hmac", true, "A signature of the body alone."),
    ("hook-test", false, "It is true in a test, and left out otherwise."),
];

impl Catalog {
    /// An OpenAPI 3.1 document called `title`, with each type among its `webhooks`.
    ///
    /// It describes the requests of a subscription that has the default format and content type. Call
    /// [`for_owners`](Self::for_owners) first, if it is to be published.
    pub fn to_openapi(&self, title: &str) -> Value {
        let webhooks: Map<_, _> =
            self.types().iter().map(|info| (info.name.clone(), webhook(info))).collect();
        let schemas: Map<_, _> = self.types().iter().filter_map(component).collect();
        let parameters: Map<_, _> = HEADERS.into_iter().map(header).collect();
        // The version changes when the webhooks do, and only then.
        let content = digest(&[&json!([webhooks, schemas]).to_string()]);
        json!({
            "openapi": "3.1.0",
            "info": { "title": title, "version": format!("{:08x}", u128::from_be_bytes(content) as u32) },
            "webhooks": webhooks,
            "components": { "schemas": schemas, "parameters": parameters },
        })
    }
}

fn webhook(info: &EventTypeInfo) -> Value {
    let mut body = json!({ "schema": {} });
    if info.schema.is_some() {
        body["schema"]["$ref"] = format!("#{}", place_of_schema(info)).into();
    }
    if let Some(example) = &info.example {
        body["example"] = example.clone();
    }
    let headers =
        HEADERS.map(|(name, ..)| json!({ "$ref": format!("#/components/parameters/{name}") }));
    json!({ "post": {
        "operationId": info.name,
        "summary": info.name,
        "description": as_markdown(&info.description),
        "parameters": headers,
        "requestBody": { "required": true, "content": { "application/json": body } },
        "responses": { "2XX": { "description": "It was taken. Any other answer is a failure." } },
    } })
}

/// OpenAPI reads a description as CommonMark, in which these signs would start markup.
fn as_markdown(text: &str) -> String {
    let mut escaped = String::new();
    for c in text.chars() {
        escaped.extend("\\`*_[]<>#&".contains(c).then_some('\\'));
        escaped.push(c);
    }
    escaped
}

/// A component's key cannot have a colon or a tilde. No name has two dots in a row, so no two keys are
/// the same.
fn key_of_schema(info: &EventTypeInfo) -> String {
    info.name.replace(':', ".._").replace('~', "..-")
}

fn place_of_schema(info: &EventTypeInfo) -> String {
    format!("/components/schemas/{}", key_of_schema(info))
}

fn component(info: &EventTypeInfo) -> Option<(String, Value)> {
    let mut schema = moved_to(&place_of_schema(info), info.schema.clone()?);
    // A default says nothing of what is sent. JSON Schema lets it differ from its type, as a null often
    // does, but validators of OpenAPI then refuse the whole document.
    each_subschema(&mut schema, &mut |keywords| drop(keywords.remove("default")));
    Some((key_of_schema(info), schema))
}

fn header((name, required, description): (&str, bool, &str)) -> (String, Value) {
    let parameter = json!({
        "name": name,
        "in": "header",
        "required": required,
        "description": description,
        "schema": { "type": "string" },
    });
    (name.to_owned(), parameter)
}
