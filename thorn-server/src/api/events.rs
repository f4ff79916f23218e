//! `/events`: publishing from outside.

use axum::Json;
use axum::http::{HeaderName, StatusCode};
use axum::response::IntoResponse;
use serde_json::json;
use thorn_core::Context;
use thorn_core::internal::media_type;

use super::{ApiError, ApiResult, Call};
use crate::caller::Role;
use crate::event_input::EventInput;
use crate::json_object::SEVERAL_VALUES;

pub(super) async fn publish(call: Call) -> ApiResult {
    if call.caller.role == Role::Owner {
        return Err(ApiError::forbidden("Only the operator and services may publish events."));
    }
    let mut input = read_event(&call)?;
    // Some clients put a key of their own into every request, so the event's own one wins.
    if input.text("idempotency_key")?.is_none()
        && let Some(key) = header_text(&call, "idempotency-key")?
        && !key.is_empty()
    {
        input.set("idempotency_key", &key);
    }
    let within = call
        .caller
        .narrowed(tenant_of(&call, &input)?, None)
        .ok_or_else(|| ApiError::forbidden("An event can be published only in your own tenant."))?;
    let mut context = Context::new();
    if let Some(tenant) = &within.tenant {
        context = context.tenant(tenant);
    }
    if let Some(trace_id) = call.header("traceparent") {
        context = context.trace_id(trace_id);
    }
    let event = input.prepare(&call.thorn, context)?;
    let id = call.thorn.send_prepared(event).await?;
    Ok((StatusCode::ACCEPTED, Json(json!({ "id": id }))).into_response())
}

/// Clients of Tapis name it in the query.
fn tenant_of(call: &Call, input: &EventInput) -> Result<Option<String>, ApiError> {
    match (input.text("tenant")?, call.query_text("tenant")) {
        (Some(own), Some(other)) if own != other => Err(ApiError::field("tenant", SEVERAL_VALUES)),
        (own, other) => Ok(own.or(other)),
    }
}

/// The content type tells the modes of a CloudEvent apart. A structured one may have `ce-*` headers
/// too, which then count for nothing.
fn read_event(call: &Call) -> Result<EventInput, ApiError> {
    match media_type(call.header("content-type").unwrap_or_default()).as_str() {
        "application/cloudevents+json" | "application/cloudevents" => {
            Ok(EventInput::parse_cloud_event(&call.body)?)
        }
        other if other.starts_with("application/cloudevents") => Err(ApiError::new(
            StatusCode::UNSUPPORTED_MEDIA_TYPE,
            "Send one CloudEvent at a time, as application/cloudevents+json or in binary mode.",
        )),
        _ if call.request.headers.contains_key("ce-specversion") => binary_cloud_event(call),
        _ => Ok(EventInput::parse(&call.body)?),
    }
}

/// The attributes are in `ce-*` headers, and the body is the payload.
fn binary_cloud_event(call: &Call) -> Result<EventInput, ApiError> {
    let mut input = EventInput::default();
    for name in call.request.headers.keys().map(HeaderName::as_str) {
        let Some(attribute) = name.strip_prefix("ce-") else {
            continue;
        };
        if attribute == "data" {
            return Err(ApiError::field(name, "the payload goes in the body"));
        }
        let encoded = header_text(call, name)?.unwrap_or_default();
        let text = percent_encoding::percent_decode_str(&encoded).decode_utf8();
        input.set(
            attribute,
            &text.map_err(|_| ApiError::field(name, "percent-encode it as UTF-8"))?,
        );
    }
    input.set_body(call.header("content-type").unwrap_or_default(), &call.body)?;
    Ok(input.cloud_event()?)
}

/// The one value of a header, unquoted.
fn header_text(call: &Call, name: &str) -> Result<Option<String>, ApiError> {
    let mut values = call.request.headers.get_all(name).iter();
    let Some(first) = values.next() else { return Ok(None) };
    if values.any(|other| other != first) {
        return Err(ApiError::field(name, SEVERAL_VALUES));
    }
    let text = String::from_utf8(unquote(first.as_bytes()));
    text.map(Some).map_err(|_| ApiError::field(name, "it is not UTF-8"))
}

/// A header's value without the quotes and backslashes of HTTP's quoted string, if it is one.
fn unquote(value: &[u8]) -> Vec<u8> {
    let [b'"', inner @ .., b'"'] = value else {
        return value.to_vec();
    };
    let mut bytes = inner.iter().copied();
    let mut unquoted = Vec::new();
    while let Some(byte) = bytes.next() {
        unquoted.push(if byte == b'\\' { bytes.next().unwrap_or(byte) } else { byte });
    }
    unquoted
}
