//! Replaying to a subscription, and cancelling its backlog.

use axum::Json;
use axum::http::StatusCode;
use axum::response::IntoResponse;
use serde_json::json;
use thorn_core::Replay;
use thorn_core::internal::parse_time_or_age;

use super::body::Body;
use super::call::to_the_end;
use super::{ApiError, ApiResult, Call, hooks};
use crate::caller::Role;

pub(super) async fn replay(call: Call) -> ApiResult {
    let id = hooks::find(&call).await?.id;
    let replay = read_replay(&call)?;
    let replayed =
        to_the_end(async move { call.thorn.replay_subscription_async(id, replay).await });
    Ok((StatusCode::ACCEPTED, Json(replayed.await?.to_json(replay))).into_response())
}

fn read_replay(call: &Call) -> Result<Replay, ApiError> {
    let body = Body::read(call, &["since", "until", "missed", "before_subscription", "dry_run"])?;
    let mut replay = Replay::new();
    if let Some(since) = body.parsed("since", parse_time_or_age)? {
        replay = replay.since(since);
    }
    if let Some(until) = body.parsed("until", parse_time_or_age)? {
        replay = replay.until(until);
    }
    let missed = body.flag("missed")?;
    if missed == Some(true) {
        replay = replay.missed();
    }
    if body.flag("before_subscription")? == Some(true) {
        if call.caller.role != Role::Operator {
            return Err(ApiError::forbidden(
                "Only the operator may replay the events from before a subscription.",
            ));
        }
        if missed == Some(false) {
            return Err(ApiError::field("before_subscription", "it needs `missed` to be true"));
        }
        replay = replay.before_subscription();
    }
    if body.flag("dry_run")? == Some(true) {
        replay = replay.dry_run();
    }
    Ok(replay)
}

pub(super) async fn cancel(call: Call) -> ApiResult {
    let id = hooks::find(&call).await?.id;
    Body::read(&call, &[])?;
    let cancelled = to_the_end(async move { call.thorn.cancel_pending_async(id).await }).await?;
    Ok(Json(json!({ "cancelled": cancelled })).into_response())
}
