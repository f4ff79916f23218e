//! `/healthz` and `/me`.

use std::time::Duration;

use axum::Json;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use serde_json::json;
use thorn_core::internal::Micros;
use thorn_diesel::Thorn;

use super::{ApiResult, Call};

/// How long the database or the broker may take to show that it is there.
pub(super) const PROBE_TIMEOUT: Duration = Duration::from_secs(3);

/// Anyone may call it, so it does not pass on the error that it got.
pub(super) async fn health(thorn: &Thorn) -> Response {
    let admin = thorn.admin();
    let answer = tokio::time::timeout(PROBE_TIMEOUT, admin.check_schema()).await;
    let stalled = admin.stalled_services();
    let fault = match answer {
        Ok(Ok(())) if stalled.is_empty() => return Json(json!({ "status": "ok" })).into_response(),
        Ok(Ok(())) => json!({ "status": "the worker has stalled", "services": stalled }),
        _ => json!({ "status": "the database does not answer" }),
    };
    (StatusCode::SERVICE_UNAVAILABLE, Json(fault)).into_response()
}

pub(super) async fn me(call: Call) -> ApiResult {
    let settings = call.thorn.admin().settings();
    let limits = settings.owner_limits();
    let console = settings.console_options();
    let mut shown = json!(call.caller);
    shown["sign_in_links"] = (call.accepts_stored_tokens && call.caller.may_make_links()).into();
    shown["owner_limits"] = json!({
        "max_subscriptions": settings.subscription_limit(),
        "max_timeout": limits.max_timeout.as_secs_f64(),
        "max_retries": limits.max_retries,
        "min_retry_delay": limits.min_retry_delay.as_secs_f64(),
        "max_retry_delay": limits.max_retry_delay.as_secs_f64(),
        "email": console.owner_email,
        "https_only": console.https_only,
    });
    Ok(Json(shown).into_response())
}

pub(super) fn seconds(span: Option<Micros>) -> f64 {
    span.unwrap_or(0) as f64 / 1e6
}
