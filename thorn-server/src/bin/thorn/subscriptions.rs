//! `thorn subscribe` and `thorn subscriptions`.

use serde_json::{Map, Value, json};
use thorn_diesel::{Secret, Subscription, SubscriptionInfo, SubscriptionQuery, Thorn};

use crate::Result;
use crate::args::{SubscribeArgs, SubscriptionFlags, Subscriptions, TenantAndOwner};
use crate::output::{self, print_line};

/// By id or name.
pub async fn find(thorn: &Thorn, key: &str) -> Result<SubscriptionInfo> {
    let query = key
        .parse()
        .map_or_else(|_| SubscriptionQuery::new().name(key), |id| SubscriptionQuery::new().id(id));
    match <[_; 1]>::try_from(thorn.subscriptions_async(query.limit(2)).await?) {
        Ok([only]) => Ok(only),
        Err(found) if found.is_empty() => {
            Err(format!("there is no subscription {key:?}; see `thorn subscriptions list`").into())
        }
        Err(_) => Err(format!(
            "several owners or tenants have a subscription called {key:?}; give its id"
        )
        .into()),
    }
}

fn changes(
    options: &SubscriptionFlags,
    pattern: Option<String>,
    targets: Vec<String>,
) -> Result<Subscription> {
    let mut fields: Map<String, Value> = serde_json::from_value(json!(options))?;
    fields.retain(|_, value| !value.is_null());
    let mut changes = Subscription::changes_from_fields(fields).map_err(|faults| {
        Vec::from_iter(
            faults
                .iter()
                .map(|(field, fault)| format!("invalid --{}: {fault}", field.replace('_', "-"))),
        )
        .join("; ")
    })?;
    for header in &options.header {
        let (name, value) = header
            .split_once(':')
            .ok_or("invalid --header: write it as in 'Authorization: Bearer x'")?;
        changes = changes.header(name.trim(), value.trim());
    }
    Ok(targets
        .into_iter()
        .fold(pattern.into_iter().fold(changes, Subscription::pattern), Subscription::target))
}

fn for_people(info: &SubscriptionInfo) -> Value {
    let mut shown = json!(info);
    let is_failing = info.targets.iter().any(|target| target.failing_since.is_some());
    let disabled = info.targets.iter().find_map(|target| target.disabled.as_ref());
    shown["targets"] = info.targets.iter().map(|target| target.url.as_str()).collect();
    shown["state"] = match disabled {
        Some(why) => format!("disabled: {why}").into(),
        None if !info.enabled => "disabled".into(),
        None if info.paused => "paused".into(),
        None => if is_failing { "failing" } else { "active" }.into(),
    };
    shown
}

const BRIEF: [&str; 6] = ["id", "name", "pattern", "targets", "secret", "public_key"];
const FULL: [&str; 22] = [
    "id",
    "name",
    "description",
    "tenant",
    "owner",
    "state",
    "pattern",
    "subject",
    "filter",
    "targets",
    "format",
    "content_type",
    "digest",
    "signer",
    "headers",
    "ordered",
    "rate_limit",
    "expiry",
    "created_at",
    "updated_at",
    "secret",
    "public_key",
];

fn show(info: &SubscriptionInfo, fields: &[&str], reveal: bool, as_json: bool) -> Result {
    let mut shown = if as_json { json!(info) } else { for_people(info) };
    shown["public_key"] = json!(info.secret.public_key());
    if reveal {
        shown["secret"] = info.secret.expose().into();
    }
    if as_json { print_line(shown) } else { output::record(&shown, fields) }
}

pub async fn subscribe(
    thorn: &Thorn,
    SubscribeArgs { pattern, target, scope, options }: SubscribeArgs,
    as_json: bool,
) -> Result {
    let subscription = scope
        .tenant
        .into_iter()
        .fold(changes(&options, Some(pattern), target)?, Subscription::tenant);
    let info = thorn
        .subscribe_async(scope.owner.into_iter().fold(subscription, Subscription::owner))
        .await?;
    // A secret that the caller gave is not printed back.
    let is_webhook = info.targets.iter().any(|target| !target.url.starts_with("mailto:"));
    show(&info, &BRIEF, is_webhook && json!(options)["secret"].is_null(), as_json)
}

pub async fn manage(thorn: &Thorn, command: Option<Subscriptions>, as_json: bool) -> Result {
    match command.unwrap_or(Subscriptions::List(TenantAndOwner { owner: None, tenant: None })) {
        Subscriptions::List(TenantAndOwner { owner, tenant }) => {
            let query = owner.into_iter().fold(
                tenant.into_iter().fold(SubscriptionQuery::new(), SubscriptionQuery::tenant),
                SubscriptionQuery::owner,
            );
            let all = thorn.subscriptions_async(query).await?;
            match as_json {
                true => print_line(json!(all)),
                false => output::table(
                    all.iter().map(for_people),
                    &["id", "name", "pattern", "targets", "state"],
                    "No subscriptions. Make one with `thorn subscribe`.",
                ),
            }
        }
        Subscriptions::Show { subscription, reveal } => {
            show(&find(thorn, &subscription).await?, &FULL, reveal, as_json)
        }
        Subscriptions::Edit { subscription, pattern, target, options } => {
            let changes = changes(&options, pattern, target)?;
            let id = find(thorn, &subscription).await?.id;
            show(&thorn.update_subscription_async(id, changes).await?, &FULL, false, as_json)
        }
        Subscriptions::Rotate { subscription, secret, ed25519, overlap } => {
            let stored = find(thorn, &subscription).await?;
            let generate = if ed25519 || stored.secret.public_key().is_some() {
                Secret::generate_ed25519
            } else {
                Secret::generate
            };
            let is_made = secret.is_none();
            show(
                &thorn
                    .rotate_secret_async(
                        stored.id,
                        secret.map_or_else(generate, Secret::from),
                        overlap,
                    )
                    .await?,
                &BRIEF,
                is_made,
                as_json,
            )
        }
        Subscriptions::Test { subscription } => {
            let id = thorn.send_test_async(find(thorn, &subscription).await?.id).await?;
            if as_json { print_line(json!({ "id": id })) } else { print_line(id) }
        }
        Subscriptions::Delete { subscription } => {
            thorn.unsubscribe_async(find(thorn, &subscription).await?.id).await?;
            output::done(as_json, "Deleted.")
        }
    }
}
