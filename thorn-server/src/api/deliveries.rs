//! `/deliveries`: the log.

use axum::Json;
use axum::http::StatusCode;
use axum::response::IntoResponse;
use serde_json::json;
use thorn_core::{Delivery, DeliveryQuery};
use uuid::Uuid;

use super::{ApiError, ApiResult, Call};

async fn find(call: &Call, id: Uuid) -> Result<Delivery, ApiError> {
    call.thorn
        .deliveries_async(call.caller.deliveries().id(id))
        .await?
        .pop()
        .ok_or_else(ApiError::not_found)
}

pub(super) async fn list(call: Call) -> ApiResult {
    let limit = call.limit()?;
    let caller = call.narrowed();
    let mut query = caller.as_ref().unwrap_or(&call.caller).deliveries().limit(limit + 1);
    query = call
        .parameter("state", "pending, delivered or failed")?
        .into_iter()
        .fold(query, DeliveryQuery::state);
    query = call
        .parameter("subscription", "a subscription's id")?
        .into_iter()
        .fold(query, DeliveryQuery::subscription);
    query = call
        .parameter("event_id", "an event's id")?
        .into_iter()
        .fold(query, DeliveryQuery::event_id);
    query = call.text("event").into_iter().fold(query, DeliveryQuery::event);
    query = call.text("subject").into_iter().fold(query, DeliveryQuery::subject);
    if let Some(before) = call.parameter("before", "a delivery's id")? {
        query = query.before(find(&call, before).await?.id);
    }
    let found =
        if caller.is_some() { call.thorn.deliveries_async(query).await? } else { Vec::new() };
    Ok(call.page(
        found.into_iter().map(|delivery| (delivery.id, delivery)).collect(),
        limit,
        "before",
    ))
}

pub(super) async fn show(call: Call) -> ApiResult {
    let delivery = find(&call, call.id()?).await?;
    let mut shown = json!(delivery);
    shown["attempt_log"] = json!(call.thorn.attempts_async(delivery.id).await?);
    shown["request"] = json!(call.thorn.admin().preview(&delivery).await?);
    Ok(Json(shown).into_response())
}

pub(super) async fn replay(call: Call) -> ApiResult {
    call.thorn.replay_async(find(&call, call.id()?).await?.id).await?;
    Ok((StatusCode::ACCEPTED, Json(json!({ "replayed": 1 }))).into_response())
}
