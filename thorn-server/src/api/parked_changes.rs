//! `/parked-changes`: the captured changes that gave an error instead of events.
//!
//! A change has no tenant or owner until it has become an event, so all of them belong to the operator
//! of every tenant. Others get the answers that they get for anything that is not theirs.

use axum::Json;
use axum::http::StatusCode;
use axum::response::IntoResponse;
use serde_json::json;

use super::{ApiError, ApiResult, Call};
use crate::caller::Caller;

fn require_operator(call: &Call) -> Result<(), ApiError> {
    if call.caller == Caller::operator() {
        return Ok(());
    }
    Err(ApiError::forbidden(
        "Only the operator of all tenants may retry or discard parked changes.",
    ))
}

fn own_id(call: &Call) -> Result<i64, ApiError> {
    require_operator(call).map_err(|_| ApiError::not_found())?;
    call.id()
}

pub(super) async fn list(call: Call) -> ApiResult {
    let limit = call.limit()?;
    let after = call.query_parsed("after", "a parked change's id")?;
    let found = match require_operator(&call) {
        Ok(()) => call.thorn.parked_changes_after(after, limit + 1).await?,
        Err(_) => Vec::new(),
    };
    let items = found.into_iter().map(|change| (change.id, change)).collect();
    Ok(call.page(items, limit, "after"))
}

pub(super) async fn retry(call: Call) -> ApiResult {
    call.thorn.retry_parked_change_async(own_id(&call)?).await?;
    retried(1)
}

pub(super) async fn retry_all(call: Call) -> ApiResult {
    require_operator(&call)?;
    retried(call.thorn.retry_parked_changes_async().await?)
}

pub(super) async fn discard(call: Call) -> ApiResult {
    call.thorn.discard_parked_change_async(own_id(&call)?).await?;
    discarded(1)
}

pub(super) async fn discard_all(call: Call) -> ApiResult {
    require_operator(&call)?;
    discarded(call.thorn.discard_parked_changes_async().await?)
}

fn retried(count: usize) -> ApiResult {
    Ok((StatusCode::ACCEPTED, Json(json!({ "retried": count }))).into_response())
}

fn discarded(count: usize) -> ApiResult {
    Ok(Json(json!({ "discarded": count })).into_response())
}
