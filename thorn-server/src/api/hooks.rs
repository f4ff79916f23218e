//! `/hooks/`: subscriptions.

use std::time::{Duration, SystemTime};

use axum::Json;
use axum::http::StatusCode;
use axum::http::header::LOCATION;
use axum::response::IntoResponse;
use serde_json::{Map, Value, json};
use thorn_core::internal::{parse_duration, parse_time};
use thorn_core::{Secret, Subscription, SubscriptionInfo, SubscriptionQuery};

use super::{Answer, Call, Refusal};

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

/// With the field names of Python Thorn beside ours.
fn represent(call: &Call, info: &SubscriptionInfo, secrets: bool) -> Value {
    let mut shown = json!(info);
    if let Some(fields) = shown.as_object_mut() {
        for (ours, theirs) in
            [("pattern", "event"), ("digest", "hmac_digest"), ("headers", "header_names")]
        {
            fields.remove(ours).map(|value| fields.insert(theirs.to_owned(), value));
        }
    }
    if secrets {
        shown["hmac_secret"] = info.secret.expose().into();
        info.targets.iter().enumerate().for_each(|(index, target)| {
            shown["targets"][index]["url"] = target.address.expose().into()
        });
    }
    let number = info
        .owner
        .as_ref()
        .and_then(|owner| owner.parse::<u32>().ok().filter(|number| number.to_string() == *owner));
    shown["user"] = number.map_or_else(|| json!(info.owner), Value::from);
    shown["url"] = shown["targets"][0]["url"].clone();
    shown["public_key"] = json!(info.secret.public_key());
    shown["subscription"] = call.url(&format!("/hooks/{}/", info.id)).into();
    shown
}

async fn find(call: &Call) -> Result<SubscriptionInfo, Refusal> {
    call.thorn
        .subscriptions_async(call.caller.subscriptions().id(call.id()?))
        .await?
        .pop()
        .ok_or_else(Refusal::not_found)
}

fn one(call: &Call, info: &SubscriptionInfo) -> Answer {
    Ok(Json(represent(call, info, true)).into_response())
}

fn writable(call: &Call) -> Result<Map<String, Value>, Refusal> {
    let mut fields = call.fields()?;
    fields.retain(|name, _| !READ_ONLY.contains(&name.as_str()));
    Ok(fields)
}

fn label(fields: &Map<String, Value>, name: &str) -> Option<String> {
    fields
        .get(name)
        .filter(|value| !value.is_null())
        .map(|value| value.as_str().map_or_else(|| value.to_string(), str::to_owned))
}

pub(super) async fn list(call: Call) -> Answer {
    let (limit, after) = (call.limit()?, call.parameter("after", "a subscription's id")?);
    let mut found = Vec::new();
    if let Some(caller) = call.narrowed() {
        let query = call
            .text("name")
            .into_iter()
            .fold(caller.subscriptions().limit(limit + 1), SubscriptionQuery::name);
        found = call
            .thorn
            .subscriptions_async(after.into_iter().fold(query, SubscriptionQuery::after))
            .await?;
    }
    Ok(call.page(
        found.iter().map(|info| (info.id, represent(&call, info, false))).collect(),
        limit,
        "after",
    ))
}

pub(super) async fn create(call: Call) -> Answer {
    let fields = writable(&call)?;
    let (name, whose) = (
        label(&fields, "name"),
        call.caller.narrowed(label(&fields, "tenant"), label(&fields, "owner")),
    );
    let subscription = Subscription::from_fields(fields, true)?;
    let whose = whose.ok_or_else(|| {
        Refusal::forbidden("A subscription can be made only for your own tenant and owner.")
    })?;
    let tenant = whose.tenant.as_deref().unwrap_or("default");
    let subscription = whose
        .owner
        .iter()
        .fold(subscription.tenant(tenant), Subscription::owner)
        .creator(call.caller.owner.as_deref().unwrap_or("operator"));

    // Resolving its name can take long, so that is done before the lock.
    let admitted = call.thorn.admin().check_subscription(subscription).await?;
    let _creating = call.creating.lock().await;
    let siblings = whose.clone().tenant(tenant).subscriptions();
    if let Some(name) = name
        && call
            .thorn
            .subscriptions_async(siblings.clone().name(&name))
            .await?
            .iter()
            .any(|other| other.owner == whose.owner)
    {
        return Err(Refusal::field(
            "name",
            format!("another subscription is called {name:?}; choose another"),
        ));
    }
    let limit = call.thorn.admin().settings().subscription_limit();
    if whose.owner.is_some()
        && call.thorn.subscriptions_async(siblings.limit(limit)).await?.len() >= limit
    {
        return Err(Refusal::body(format!(
            "an owner can have at most {limit} subscriptions; delete one first"
        )));
    }
    let info = call.thorn.admin().store_subscription(admitted).await?;
    Ok((
        StatusCode::CREATED,
        [(LOCATION, call.url(&format!("/hooks/{}/", info.id)))],
        Json(represent(&call, &info, true)),
    )
        .into_response())
}

pub(super) async fn show(call: Call) -> Answer {
    one(&call, &find(&call).await?)
}

async fn change(call: &Call, changes: Subscription) -> Answer {
    let id = find(call).await?.id;
    one(call, &call.thorn.update_subscription_async(id, changes).await?)
}

async fn edit(call: &Call, whole: bool) -> Answer {
    let (stored, mut fields) = (find(call).await?, writable(call)?);
    // A client that sends back what it read has both `url` and `targets`, and means the one that it
    // changed.
    let is_unchanged = |url: &String| {
        stored
            .targets
            .first()
            .is_some_and(|first| *url == first.url || url == first.address.expose())
    };
    if fields.contains_key("targets") && label(&fields, "url").as_ref().is_some_and(is_unchanged) {
        fields.remove("url");
    }
    one(
        call,
        &call
            .thorn
            .update_subscription_async(stored.id, Subscription::from_fields(fields, whole)?)
            .await?,
    )
}

pub(super) async fn put(call: Call) -> Answer {
    edit(&call, true).await
}

pub(super) async fn patch(call: Call) -> Answer {
    edit(&call, false).await
}

pub(super) async fn enable(call: Call) -> Answer {
    change(&call, Subscription::changes().enabled(true)).await
}

pub(super) async fn disable(call: Call) -> Answer {
    change(&call, Subscription::changes().enabled(false)).await
}

pub(super) async fn pause(call: Call) -> Answer {
    change(&call, Subscription::changes().paused(true)).await
}

pub(super) async fn resume(call: Call) -> Answer {
    change(&call, Subscription::changes().paused(false)).await
}

pub(super) async fn delete(call: Call) -> Answer {
    call.thorn.unsubscribe_async(find(&call).await?.id).await?;
    Ok(StatusCode::NO_CONTENT.into_response())
}

pub(super) async fn test(call: Call) -> Answer {
    let id = call.thorn.send_test_async(find(&call).await?.id).await?;
    Ok((StatusCode::ACCEPTED, Json(json!({ "id": id }))).into_response())
}

/// The body's fields as text, in the order of `names`.
fn options<const N: usize>(call: &Call, names: [&str; N]) -> Result<[Option<String>; N], Refusal> {
    let fields = call.fields()?;
    match fields.keys().find(|name| !names.contains(&name.as_str())) {
        Some(unknown) => Err(Refusal::field(
            unknown,
            format!("there is no such field; use {}", names.join(" or ")),
        )),
        None => Ok(names.map(|name| label(&fields, name))),
    }
}

pub(super) async fn rotate(call: Call) -> Answer {
    let stored = find(&call).await?;
    let [secret, overlap] = options(&call, ["hmac_secret", "overlap"])?;
    let overlap = overlap
        .as_deref()
        .map(parse_duration)
        .transpose()
        .map_err(|reason| Refusal::field("overlap", reason))?;
    let generate = if stored.secret.public_key().is_some() {
        Secret::generate_ed25519
    } else {
        Secret::generate
    };
    let secret = secret.map_or_else(generate, Secret::from);
    one(
        &call,
        &call
            .thorn
            .rotate_secret_async(stored.id, secret, overlap.unwrap_or(DEFAULT_OVERLAP))
            .await?,
    )
}

pub(super) async fn replay(call: Call) -> Answer {
    let id = find(&call).await?.id;
    let [since] = options(&call, ["since"])?;
    let since = since
        .as_deref()
        .map(parse_time)
        .transpose()
        .map_err(|reason| Refusal::field("since", reason))?;
    let replayed =
        call.thorn.replay_failed_async(id, since.unwrap_or(SystemTime::UNIX_EPOCH)).await?;
    Ok((StatusCode::ACCEPTED, Json(json!({ "replayed": replayed }))).into_response())
}
