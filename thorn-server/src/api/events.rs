//! `/events` and `/event-types`.

use axum::Json;
use axum::http::StatusCode;
use axum::response::IntoResponse;
use serde_json::json;
use thorn_core::Context;

use super::{ApiError, ApiResult, Call};
use crate::caller::Role;
use crate::event_input::EventInput;

pub(super) async fn types(call: Call) -> ApiResult {
    let declared = call.thorn.admin().event_types().await?;
    let shown =
        declared.iter().map(|event| json!({ "name": event.name, "resource": event.resource }));
    Ok(Json(Vec::from_iter(shown)).into_response())
}

pub(super) async fn publish(call: Call) -> ApiResult {
    if call.caller.role == Role::Owner {
        return Err(ApiError::forbidden("Only the operator and services may publish events."));
    }
    let input = if call.header("ce-specversion").is_some() {
        binary_cloud_event(&call)?
    } else {
        EventInput::parse(&call.body)?
    };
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

/// The attributes are in `ce-*` headers, percent-encoded, and the body is the payload.
fn binary_cloud_event(call: &Call) -> Result<EventInput, ApiError> {
    let mut input = EventInput::default();
    for (name, value) in &call.request.headers {
        if let Some(attribute) = name.as_str().strip_prefix("ce-") {
            input.set(
                attribute,
                &percent_encoding::percent_decode(value.as_bytes()).decode_utf8_lossy(),
            );
        }
    }
    if !call.body.is_empty() {
        input.set_data(&call.body)?;
    }
    Ok(input.cloud_event()?)
}
