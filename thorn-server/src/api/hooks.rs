//! `/hooks/`: subscriptions.

use std::collections::BTreeMap;
use std::time::Duration;

use axum::Json;
use axum::http::StatusCode;
use axum::http::header::LOCATION;
use axum::response::IntoResponse;
use serde_json::{Map, Value, json};
use thorn_core::internal::{OnRepeat, parse_duration};
use thorn_core::{Secret, Subscription, SubscriptionInfo};

use super::advice::reword_each_for;
use super::body::Body;
use super::{ApiError, ApiResult, Call, tapis};
use crate::caller::Caller;
use crate::lookup::subscriptions_by_key;

/// A client may send back what it has read. These fields are then ignored.
const READ_ONLY: [&str; 8] = [
    "id",
    "user",
    "subscription",
    "created_at",
    "updated_at",
    "expiry",
    "header_names",
    "public_key",
];

const DEFAULT_OVERLAP: Duration = Duration::from_secs(86_400);

/// A subscription without its secrets, and with the field names that clients of Python Thorn know.
fn to_json(call: &Call, info: &SubscriptionInfo) -> Value {
    let mut shown = json!(info);
    if let Some(fields) = shown.as_object_mut() {
        for (ours, theirs) in [
            ("pattern", "event"),
            ("patterns", "events"),
            ("digest", "hmac_digest"),
            ("headers", "header_names"),
        ] {
            if let Some(value) = fields.remove(ours) {
                fields.insert(theirs.to_owned(), value);
            }
        }
    }
    // Python Thorn's `user` is a number, so an owner that is one is shown as one.
    let number = info
        .owner
        .as_ref()
        .and_then(|owner| owner.parse::<u32>().ok().filter(|number| number.to_string() == *owner));
    shown["user"] = number.map_or_else(|| json!(info.owner), Value::from);
    shown["url"] = shown["targets"][0]["url"].clone();
    reword_each_for(&call.caller, &mut shown["targets"], "disabled");
    shown["public_key"] = json!(info.secret.public_key());
    shown["subscription"] = call.url(&format!("/hooks/{}/", info.id)).into();
    shown
}

/// Like [`to_json`], with the signing secret and the whole URL of each target.
fn to_json_with_secrets(call: &Call, info: &SubscriptionInfo) -> Value {
    let mut shown = to_json(call, info);
    shown["hmac_secret"] = info.secret.expose().into();
    for (index, target) in info.targets.iter().enumerate() {
        shown["targets"][index]["url"] = target.address.expose().into();
    }
    shown["url"] = shown["targets"][0]["url"].clone();
    shown
}

/// The subscription that the path names, if the caller may see it.
pub(super) async fn find(call: &Call) -> Result<SubscriptionInfo, ApiError> {
    find_by_key(call, &call.id::<String>()?).await?.ok_or_else(ApiError::not_found)
}

/// `key` is an id or a name.
pub(super) async fn find_by_key(
    call: &Call,
    key: &str,
) -> Result<Option<SubscriptionInfo>, ApiError> {
    // The tenant and the owner in a query choose among namesakes.
    let is_narrowed = call.query_text("owner").is_some();
    let caller = call.narrowed().unwrap_or_else(|| call.caller.clone());
    let scope = if is_narrowed { caller } else { caller.widened() }.subscriptions();
    let mut found = subscriptions_by_key(&call.thorn, scope, key).await?;
    found.retain(|info| call.caller.may_act_for(info.owner.as_deref()));
    if found.len() > 1 {
        let reason = "Several owners or tenants have a subscription with this name. Give its id.";
        return Err(ApiError::new(StatusCode::CONFLICT, reason));
    }
    Ok(found.pop())
}

fn respond_with(call: &Call, info: &SubscriptionInfo) -> ApiResult {
    Ok(Json(to_json_with_secrets(call, info)).into_response())
}

fn writable_fields(call: &Call) -> Result<Map<String, Value>, ApiError> {
    let mut fields = call.fields()?;
    fields.retain(|name, _| !READ_ONLY.contains(&name.as_str()));
    Ok(fields)
}

/// A field as text, whatever its JSON type. `None` if it is null or missing.
fn field_text(fields: &Map<String, Value>, name: &str) -> Option<String> {
    fields
        .get(name)
        .filter(|value| !value.is_null())
        .map(|value| value.as_str().map_or_else(|| value.to_string(), str::to_owned))
}

pub(super) async fn list(call: Call) -> ApiResult {
    let limit = call.limit()?;
    let after = call.query_parsed("after", "a subscription's id")?;
    let mut found = Vec::new();
    if let Some(caller) = call.narrowed() {
        let mut query = caller.subscriptions().limit(limit + 1);
        if let Some(name) = call.query_text("name") {
            query = query.name(name);
        }
        if let Some(text) = call.query_text("search") {
            query = query.search(text);
        }
        if let Some(after) = after {
            query = query.after(after);
        }
        found = call.thorn.subscriptions_async(query).await?;
    }
    let items = found.iter().map(|info| (info.id, to_json(&call, info))).collect();
    Ok(call.page(items, limit, "after"))
}

pub(super) async fn create(call: Call) -> ApiResult {
    let mut fields = writable_fields(&call)?;
    fields.remove("overwrite");
    let overwrite = Body::read_any(&call)?.flag("overwrite")?;
    let asked = overwrite.map(|may| if may { OnRepeat::Update } else { OnRepeat::Refuse });
    if !tapis::has_its_shape(&fields) {
        return subscribe(call, fields, asked.unwrap_or(OnRepeat::Update)).await;
    }
    tapis::translate_new(&mut fields, &call.caller)?;
    subscribe(call, fields, asked.unwrap_or(OnRepeat::Add)).await.map_err(tapis::under_its_names)
}

async fn subscribe(call: Call, fields: Map<String, Value>, on_repeat: OnRepeat) -> ApiResult {
    let name = field_text(&fields, "name");
    let scope = call.caller.narrowed(field_text(&fields, "tenant"), field_text(&fields, "owner"));
    let mut subscription = Subscription::from_fields(fields)?;
    let mut scope = scope.ok_or_else(|| {
        ApiError::forbidden("A subscription can be made only for your own tenant and owner.")
    })?;
    if scope.owner.is_none() && field_text(&call.fields()?, "user").is_some() {
        let reason = "it is read-only, and with no owner a subscription gets every user's events; \
                      give `owner`";
        return Err(ApiError::field("user", reason));
    }
    let tenant = scope.tenant.get_or_insert_with(|| "default".to_owned());
    subscription =
        subscription.tenant(tenant).creator(call.caller.owner.as_deref().unwrap_or("operator"));
    if let Some(owner) = &scope.owner {
        subscription = subscription.owner(owner);
    }

    // Resolving the host names of its targets can take long, so that is done before the lock.
    let admin = call.thorn.admin();
    let mut checked = admin.check_subscription(subscription).await?;
    checked.on_repeat = on_repeat;
    let _locked = call.create_lock.lock().await;
    if let Some(name) = name {
        refuse_taken_name(&call, &scope, &name).await?;
    }
    refuse_beyond_limit(&call, &scope).await?;
    let info = admin.store_subscription(checked).await?;
    let location = [(LOCATION, call.url(&format!("/hooks/{}/", info.id)))];
    Ok((StatusCode::CREATED, location, Json(to_json_with_secrets(&call, &info))).into_response())
}

/// Subscribing under a name that is taken would update that subscription, which a `POST` must not.
async fn refuse_taken_name(call: &Call, scope: &Caller, name: &str) -> Result<(), ApiError> {
    let namesakes = call.thorn.subscriptions_async(scope.subscriptions().name(name)).await?;
    if namesakes.iter().any(|other| other.owner == scope.owner) {
        let reason = format!("another subscription is called {name:?}; choose another");
        return Err(ApiError::field("name", reason));
    }
    Ok(())
}

/// An owner may have only so many subscriptions. Those with no owner are not limited.
async fn refuse_beyond_limit(call: &Call, scope: &Caller) -> Result<(), ApiError> {
    let limit = call.thorn.admin().settings().subscription_limit();
    if scope.owner.is_some()
        && call.thorn.subscriptions_async(scope.subscriptions().limit(limit)).await?.len() >= limit
    {
        let reason = format!("an owner can have at most {limit} subscriptions; delete one first");
        return Err(ApiError::body(reason));
    }
    Ok(())
}

pub(super) async fn show(call: Call) -> ApiResult {
    respond_with(&call, &find(&call).await?)
}

async fn apply_changes(call: &Call, changes: Subscription) -> ApiResult {
    let id = find(call).await?.id;
    respond_with(call, &call.thorn.update_subscription_async(id, changes).await?)
}

/// Reads a body's fields as a whole subscription, or as changes to one.
type ReadFields = fn(Map<String, Value>) -> Result<Subscription, BTreeMap<String, String>>;

async fn edit(call: &Call, read: ReadFields) -> ApiResult {
    let stored = find(call).await?;
    let mut fields = writable_fields(call)?;
    if !tapis::has_its_shape(&fields) {
        return update(call, stored, fields, read).await;
    }
    tapis::translate(&mut fields, &call.caller)?;
    update(call, stored, fields, read).await.map_err(tapis::under_its_names)
}

async fn update(
    call: &Call,
    stored: SubscriptionInfo,
    mut fields: Map<String, Value>,
    read: ReadFields,
) -> ApiResult {
    keep_changed_targets(&mut fields, &stored);
    keep_changed_patterns(&mut fields, &stored);
    // A filter that is only sent back with the rest is not saved anew, and so keeps its meaning.
    if fields.len() > 1 && fields.get("filter") == Some(&json!(stored.filter)) {
        fields.remove("filter");
    }
    let updated = call.thorn.update_subscription_async(stored.id, read(fields)?).await?;
    respond_with(call, &updated)
}

/// A client that sends back what it read has both `url` and `targets`, and means the one that it
/// changed.
fn keep_changed_targets(fields: &mut Map<String, Value>, stored: &SubscriptionInfo) {
    let is_unchanged = |url: &String| {
        stored
            .targets
            .first()
            .is_some_and(|first| *url == first.url || url == first.address.expose())
    };
    if fields.contains_key("targets")
        && field_text(fields, "url").as_ref().is_some_and(is_unchanged)
    {
        fields.remove("url");
    }
}

/// The same for `event` and `events`. A new `event` replaces the first of the patterns.
fn keep_changed_patterns(fields: &mut Map<String, Value>, stored: &SubscriptionInfo) {
    let (Some(first), Some(all)) = (fields.get("event").cloned(), fields.get("events")) else {
        return;
    };
    if first == stored.pattern {
        fields.remove("event");
    } else if *all == json!(stored.patterns) {
        fields["events"][0] = first;
    }
}

pub(super) async fn put(call: Call) -> ApiResult {
    edit(&call, Subscription::from_fields).await
}

pub(super) async fn patch(call: Call) -> ApiResult {
    edit(&call, Subscription::changes_from_fields).await
}

pub(super) async fn enable(call: Call) -> ApiResult {
    apply_changes(&call, Subscription::changes().enabled(true)).await
}

pub(super) async fn disable(call: Call) -> ApiResult {
    apply_changes(&call, Subscription::changes().enabled(false)).await
}

pub(super) async fn pause(call: Call) -> ApiResult {
    apply_changes(&call, Subscription::changes().paused(true)).await
}

pub(super) async fn resume(call: Call) -> ApiResult {
    apply_changes(&call, Subscription::changes().paused(false)).await
}

pub(super) async fn delete(call: Call) -> ApiResult {
    call.thorn.unsubscribe_async(find(&call).await?.id).await?;
    Ok(StatusCode::NO_CONTENT.into_response())
}

pub(super) async fn test(call: Call) -> ApiResult {
    let subscription = find(&call).await?.id;
    let id = match type_to_test(&call)? {
        Some(name) => call.thorn.send_example_async(subscription, &name).await?,
        None => call.thorn.send_test_async(subscription).await?,
    };
    Ok((StatusCode::ACCEPTED, Json(json!({ "id": id }))).into_response())
}

/// A client that wants a plain test may send any body, so only one that seems to name a type is read.
fn type_to_test(call: &Call) -> Result<Option<String>, ApiError> {
    let body = String::from_utf8_lossy(&call.body).to_lowercase();
    if !["event", "type", "example"].iter().any(|word| body.contains(word)) {
        return Ok(None);
    }
    Body::read(call, &["event"])?.text("event")
}

pub(super) async fn rotate(call: Call) -> ApiResult {
    let stored = find(&call).await?;
    let body = Body::read(&call, &["hmac_secret", "overlap"])?;
    let overlap = body.parsed("overlap", parse_duration)?;
    let generate = if stored.secret.public_key().is_some() {
        Secret::generate_ed25519
    } else {
        Secret::generate
    };
    let secret = body.text("hmac_secret")?.map_or_else(generate, Secret::from);
    let overlap = overlap.unwrap_or(DEFAULT_OVERLAP);
    respond_with(&call, &call.thorn.rotate_secret_async(stored.id, secret, overlap).await?)
}
