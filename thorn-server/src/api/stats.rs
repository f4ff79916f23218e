//! `/stats` and `/hooks/{id}/stats`: what the console draws.

use axum::Json;
use axum::response::IntoResponse;
use serde_json::{Value, json};
use thorn_core::internal::{Answers, Micros, Period, rfc3339};

use super::status::seconds;
use super::{ApiError, ApiResult, Call, hooks};

const MINUTE: Micros = 60_000_000;

/// The length and the number of the steps of the period that the query names.
fn steps(call: &Call) -> Result<(Micros, i64), ApiError> {
    match call.query_text("period").map(|period| period.trim().to_lowercase()).as_deref() {
        Some("hour") => Ok((MINUTE, 60)),
        Some("day") | None => Ok((30 * MINUTE, 48)),
        Some("week") => Ok((180 * MINUTE, 56)),
        Some(_) => Err(ApiError::field("period", "give hour, day or week")),
    }
}

fn counts(period: &Period) -> Value {
    json!({ "start": rfc3339(period.start), "delivered": period.delivered, "failed": period.failed })
}

pub(super) async fn of_caller(call: Call) -> ApiResult {
    let (step, count) = steps(&call)?;
    let admin = call.thorn.admin();
    let backlog = admin.backlog(call.caller.statistics_scope()).await?;
    let periods = admin.timeline(call.caller.statistics_scope(), step, count).await?;
    Ok(Json(json!({
        "backlog": backlog.deliveries,
        "oldest_due_seconds": seconds(backlog.oldest_due),
        "timeline": Vec::from_iter(periods.iter().map(counts)),
    }))
    .into_response())
}

pub(super) async fn of_subscription(call: Call) -> ApiResult {
    let id = hooks::find(&call).await?.id;
    let (step, count) = steps(&call)?;
    let Answers { periods, pending, attempts } =
        call.thorn.admin().answers(id, step, count).await?;
    let millis = |periods, share| Answers::latency(periods, share).map(|took| took as f64 / 1e3);
    let timeline = periods.chunks(1).map(|one| {
        let mut shown = counts(&one[0].0);
        shown["median_ms"] = json!(millis(one, 0.5));
        shown
    });
    let delivered: i64 = periods.iter().map(|(period, _)| period.delivered).sum();
    Ok(Json(json!({
        "delivered": delivered,
        "failed": periods.iter().map(|(period, _)| period.failed).sum::<i64>(),
        "pending": pending,
        "success_rate": (attempts > 0).then(|| delivered as f64 / attempts as f64),
        "median_ms": millis(&periods, 0.5),
        "p95_ms": millis(&periods, 0.95),
        "timeline": Vec::from_iter(timeline),
    }))
    .into_response())
}
