//! `/openapi.json`, from the table of operations and the schemas beside this file.

use axum::Json;
use serde_json::{Value, json};

use super::call::{DEFAULT_PAGE_SIZE, MAX_PAGE_SIZE};
use super::{Content, OPERATIONS, Operation};

pub(super) async fn document() -> Json<Value> {
    let mut paths = json!({
        "/healthz": { "get": {
            "summary": "Say whether the database answers and the worker makes progress",
            "operationId": "get_healthz",
            "security": [],
            "responses": {
                "200": response("Healthy.", Content::Json("Health")),
                "503": response("Not healthy.", Content::Json("Health"))
            },
        } },
    });
    for operation in OPERATIONS {
        paths[operation.path][operation.method.as_str().to_lowercase()] = describe(operation);
    }
    let mut schemas: Value =
        serde_json::from_str(include_str!("schemas.json")).expect("the schemas are JSON");
    schemas["NewSubscription"] = schemas["SubscriptionChanges"].clone();
    schemas["NewSubscription"]["properties"]["overwrite"] = json!({
        "type": "boolean",
        "description": "Only in a POST. If false, the same events and URL as a stored one get 409.",
    });
    schemas["NewSubscription"]["allOf"] = json!([
        { "anyOf": [{ "required": ["event"] }, { "required": ["events"] }, { "required": ["typeFilter"] }] },
        { "anyOf": [{ "required": ["url"] }, { "required": ["targets"] }, { "required": ["deliveryTargets"] }] },
    ]);
    Json(json!({
        "openapi": "3.1.0",
        "info": {
            "title": "Thorn",
            "version": env!("CARGO_PKG_VERSION"),
            "description": "In every path the final slash is optional."
        },
        "servers": [{ "url": "." }],
        "security": [{ "bearer": [] }],
        "paths": paths,
        "components": {
            "schemas": schemas,
            "securitySchemes": { "bearer": { "type": "http", "scheme": "bearer" } }
        },
    }))
}

fn schema(name: &str) -> Value {
    json!({ "$ref": format!("#/components/schemas/{name}") })
}

fn response(description: &str, content: Content) -> Value {
    let (media_type, schema) = match content {
        Content::Empty => return json!({ "description": description }),
        Content::Text => ("text/plain", json!({ "type": "string" })),
        Content::Json(name) => ("application/json", schema(name)),
        Content::List(name) => {
            ("application/json", json!({ "type": "array", "items": schema(name) }))
        }
    };
    json!({ "description": description, "content": { media_type: { "schema": schema } } })
}

fn request_body(name: &str) -> Value {
    let mut content = json!({ "application/json": { "schema": schema(name) } });
    if name == "Event" {
        content["application/json"]["schema"] =
            json!({ "anyOf": [schema(name), schema("TapisEvent")] });
        content["application/cloudevents+json"] = json!({ "schema": schema("CloudEvent") });
    } else {
        content["application/x-www-form-urlencoded"] = json!({ "schema": schema(name) });
    }
    json!({ "required": matches!(name, "Event" | "NewSubscription" | "Erasure" | "NewSignInLink" | "NewEventType"), "content": content })
}

fn parameter(path: &str, name: &str) -> Value {
    let id_or_name = || json!({ "type": "string", "description": "A subscription's id or name." });
    let schema = match name {
        "id" | "after" if path.starts_with("/parked-changes") => {
            json!({ "type": "integer", "format": "int64" })
        }
        "id" if path.starts_with("/catalog") => json!({ "type": "string" }),
        "id" if path.starts_with("/hooks") => id_or_name(),
        "subscription" => id_or_name(),
        "event" => {
            json!({ "type": "string", "description": "A name, a pattern or an event's id." })
        }
        "internal" => json!({ "type": "boolean", "default": false }),
        "id" | "after" | "before" | "event_id" => {
            json!({ "type": "string", "format": "uuid" })
        }
        "since" | "until" => json!({
            "type": "string",
            "description": "A time with a zone, or an age.",
            "examples": ["2030-01-31T12:00:00Z", "2h"],
        }),
        "limit" => json!({
            "type": "integer",
            "minimum": 1,
            "maximum": MAX_PAGE_SIZE,
            "default": DEFAULT_PAGE_SIZE,
        }),
        "state" => {
            json!({ "type": "string", "enum": ["pending", "delivered", "failed", "cancelled"] })
        }
        "period" => json!({ "type": "string", "enum": ["hour", "day", "week"], "default": "day" }),
        _ => json!({ "type": "string" }),
    };
    json!({
        "name": name,
        "in": if name == "id" { "path" } else { "query" },
        "required": name == "id",
        "schema": schema,
    })
}

fn describe(operation: &Operation) -> Value {
    let Operation { method, path, summary, query, request, response: (status, content), .. } =
        operation;
    let words = path.split(['/', '{', '}', '-', '.']).filter(|word| !word.is_empty());
    let parameters = path
        .contains("{id}")
        .then_some("id")
        .into_iter()
        .chain(query.iter().copied())
        .map(|name| parameter(path, name));
    let mut described = json!({
        "summary": summary,
        "operationId": words.fold(method.as_str().to_lowercase(), |name, word| format!("{name}_{word}")),
        "parameters": Vec::from_iter(parameters),
        "responses": {
            status.to_string(): response("Done.", *content),
            "400": response("What is wrong with each field.", Content::Json("FieldErrors")),
            "401": response("No valid credentials.", Content::Json("Detail")),
            "4XX": response(
                "Not allowed (403), not found or someone else's (404), in the wrong state (409), \
                 or too large (413).",
                Content::Json("Detail")
            ),
            "503": response("The database failed.", Content::Json("Detail")),
        },
    });
    if query.contains(&"limit") {
        described["responses"]["200"]["headers"] = json!({
            "Link": {
                "description": "The next page, if there is one.",
                "schema": { "type": "string" }
            },
        });
    }
    if let Content::Json(name) = request {
        described["requestBody"] = request_body(name);
    }
    described
}
