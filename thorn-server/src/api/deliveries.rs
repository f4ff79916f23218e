//! `/deliveries`: reading the delivery log, and replaying and cancelling its deliveries.

use axum::Json;
use axum::http::StatusCode;
use axum::response::IntoResponse;
use serde_json::{Value, json};
use thorn_core::Delivery;
use thorn_core::internal::Preview;
use uuid::Uuid;

use super::advice::{reword_each_for, reword_for};
use super::body::Body;
use super::{ApiError, ApiResult, Call, hooks};
use crate::caller::Role;
use crate::lookup::{deliveries_by_id, of_event};

/// An event's id will do, if the caller has only one delivery of that event.
async fn find(call: &Call, id: Uuid) -> Result<Delivery, ApiError> {
    let mut found = deliveries_by_id(&call.thorn, call.caller.widened().deliveries(), id).await?;
    found.retain(|delivery| call.caller.may_act_for(delivery.owner.as_deref()));
    if found.len() > 1 {
        let reason = format!(
            "This is the id of an event with several deliveries. /deliveries?event_id={id} lists them."
        );
        return Err(ApiError::new(StatusCode::CONFLICT, reason));
    }
    found.pop().ok_or_else(ApiError::not_found)
}

/// The id of the subscription that the query names, and its owner if it still exists. The log of a
/// deleted one is found by its id alone.
async fn subscription_in_query(call: &Call) -> Result<Option<(Uuid, Option<String>)>, ApiError> {
    let Some(key) = call.query_text("subscription") else { return Ok(None) };
    if let Some(found) = hooks::find_by_key(call, &key).await? {
        return Ok(Some((found.id, found.owner)));
    }
    let id = call.query_parsed("subscription", "the id or the name of a subscription")?;
    Ok(id.map(|id| (id, None)))
}

fn to_json(call: &Call, delivery: &Delivery) -> Value {
    let mut shown = json!(delivery);
    reword_for(&call.caller, &mut shown["last_error"]);
    shown
}

pub(super) async fn list(call: Call) -> ApiResult {
    let limit = call.limit()?;
    // A caller who asks for someone else's deliveries gets an empty list, once the query is
    // checked.
    let mut narrowed = call.narrowed();
    let subscription = subscription_in_query(&call).await?;
    // A service that names a subscription means its owner, and not itself.
    if let Some((_, owner @ Some(_))) = &subscription
        && call.caller.acts_for_owners
        && call.query_text("owner").is_none()
    {
        narrowed = narrowed.and_then(|caller| caller.narrowed(None, owner.clone()));
    }
    let mut query = narrowed.as_ref().unwrap_or(&call.caller).deliveries().limit(limit + 1);
    if let Some(state) = call.query_parsed("state", "pending, delivered, failed or cancelled")? {
        query = query.state(state);
    }
    if let Some((id, _)) = subscription {
        query = query.subscription(id);
    }
    if let Some(event) = call.query_text("event") {
        query = of_event(query, &event);
    }
    if let Some(id) = call.query_parsed("event_id", "an event's id")? {
        if query.event_id.is_some_and(|other| other != id) {
            return Err(ApiError::field("event_id", "`event` has another id; give one"));
        }
        query = query.event_id(id);
    }
    if let Some(subject) = call.query_text("subject") {
        query = query.subject(subject);
    }
    if let Some(since) = call.query_time("since")? {
        query = query.since(since);
    }
    if let Some(until) = call.query_time("until")? {
        query = query.until(until);
    }
    if query.since.zip(query.until).is_some_and(|(since, until)| until < since) {
        return Err(ApiError::field("until", "it must be later than `since`"));
    }
    if let Some(before) = call.query_parsed("before", "a delivery's id")? {
        query = query.before(find(&call, before).await?.id);
    }
    let found =
        if narrowed.is_some() { call.thorn.deliveries_async(query).await? } else { Vec::new() };
    let items =
        found.into_iter().map(|delivery| (delivery.id, to_json(&call, &delivery))).collect();
    Ok(call.page(items, limit, "before"))
}

pub(super) async fn show(call: Call) -> ApiResult {
    let delivery = find(&call, call.id()?).await?;
    let mut shown = to_json(&call, &delivery);
    shown["attempt_log"] = json!(call.thorn.attempts_async(delivery.id).await?);
    reword_each_for(&call.caller, &mut shown["attempt_log"], "error");
    shown["request"] = json!(request_of(&call, &delivery).await?);
    Ok(Json(shown).into_response())
}

/// An owner may have a delivery from before its type became internal, and must not read it here.
async fn request_of(call: &Call, delivery: &Delivery) -> Result<Preview, ApiError> {
    let admin = call.thorn.admin();
    if call.caller.role != Role::Operator
        && admin.event_type(&delivery.event).await?.is_some_and(|info| info.internal)
    {
        return Ok(Preview::default());
    }
    Ok(admin.preview(delivery).await?)
}

pub(super) async fn replay(call: Call) -> ApiResult {
    let id = find(&call, call.id()?).await?.id;
    // Any other body is ignored, as clients rely on. This one must not be taken for a real replay.
    if let Ok(body) = Body::read_any(&call)
        && body.flag("dry_run")? == Some(true)
    {
        return Err(ApiError::field("dry_run", "only the replay of a subscription has one"));
    }
    call.thorn.replay_async(id).await?;
    Ok((StatusCode::ACCEPTED, Json(json!({ "replayed": 1 }))).into_response())
}

pub(super) async fn cancel(call: Call) -> ApiResult {
    let id = find(&call, call.id()?).await?.id;
    Body::read(&call, &[])?;
    call.thorn.cancel_async(id).await?;
    Ok(Json(json!({ "cancelled": 1 })).into_response())
}
