//! `/events`: publishing from outside.

use axum::Json;
use axum::http::StatusCode;
use axum::response::IntoResponse;
use serde_json::json;
use thorn_core::Context;

use super::{ApiError, ApiResult, Call};
use crate::caller::Role;
use crate::event_input::EventInput;
use crate::json_object::SEVERAL_VALUES;

pub(super) async fn publish(call: Call) -> ApiResult {
    if call.caller.role == Role::Owner {
        return Err(ApiError::forbidden("Only the operator and services may publish events."));
    }
    let input = read_event(&call)?;
    let within = call
        .caller
        .narrowed(input.text("tenant")?, None)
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

/// The content type tells the modes of a CloudEvent apart. A structured one may have `ce-*` headers
/// too, which then count for nothing.
fn read_event(call: &Call) -> Result<EventInput, ApiError> {
    let content_type = call.header("content-type").unwrap_or_default().to_ascii_lowercase();
    match content_type.split(';').next().unwrap_or_default().trim() {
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
    for (name, value) in &call.request.headers {
        let Some(attribute) = name.as_str().strip_prefix("ce-") else {
            continue;
        };
        let refuse = |reason| ApiError::field(name.as_str(), reason);
        if attribute == "data" {
            return Err(refuse("the payload goes in the body"));
        }
        if call.request.headers.get_all(name).iter().any(|other| other != value) {
            return Err(refuse(SEVERAL_VALUES));
        }
        let unquoted = unquote(value.as_bytes());
        let text = percent_encoding::percent_decode(&unquoted).decode_utf8();
        input.set(attribute, &text.map_err(|_| refuse("percent-encode it as UTF-8"))?);
    }
    if !call.body.is_empty() {
        input.set_data(&call.body)?;
    }
    Ok(input.cloud_event()?)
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
