//! `thorn subscribe` and `thorn subscriptions`.

use std::collections::BTreeSet;

use serde_json::{Map, Value, json};
use thorn_diesel::{Secret, Subscription, SubscriptionInfo, SubscriptionQuery, Thorn};
use thorn_server::internal::subscriptions_by_key;
use uuid::Uuid;

use crate::Result;
use crate::args::{SubscribeArgs, SubscriptionFlags, Subscriptions, TenantAndOwner};
use crate::input::text_or_file;
use crate::output::{self, Output, print_line};

/// The one subscription whose id or name is `key`.
pub async fn find(thorn: &Thorn, key: &str) -> Result<SubscriptionInfo> {
    find_in(thorn, &TenantAndOwner::default(), key).await
}

/// The same, where only a name in `scope` counts.
pub async fn find_in(thorn: &Thorn, scope: &TenantAndOwner, key: &str) -> Result<SubscriptionInfo> {
    let scope =
        if key.parse::<Uuid>().is_ok() { SubscriptionQuery::new() } else { query_for(scope) };
    match <[_; 1]>::try_from(subscriptions_by_key(thorn, scope, key).await?) {
        Ok([only]) => Ok(only),
        Err(found) if found.is_empty() => {
            Err(format!("there is no subscription {key:?}; see `thorn subscriptions list`").into())
        }
        Err(found) => {
            let describe = |info: &SubscriptionInfo| {
                let owner = info.owner.as_deref().unwrap_or("the operator");
                format!("{} for {owner} in {}", info.id, info.tenant)
            };
            let some = Vec::from_iter(found.iter().take(5).map(describe)).join(", or ");
            let count = found.len();
            Err(format!("{count} subscriptions are called {key:?}; give an id, such as {some}")
                .into())
        }
    }
}

fn query_for(scope: &TenantAndOwner) -> SubscriptionQuery {
    let mut query = SubscriptionQuery::new();
    if let Some(tenant) = &scope.tenant {
        query = query.tenant(tenant);
    }
    if let Some(owner) = &scope.owner {
        query = query.owner(owner);
    }
    query
}

/// What the flags, and the patterns and targets if they are given, set in a subscription.
fn changes(
    options: &SubscriptionFlags,
    patterns: Vec<String>,
    targets: Vec<String>,
) -> Result<Subscription> {
    let mut fields: Map<String, Value> = serde_json::from_value(json!(options))?;
    fields.retain(|_, value| !value.is_null());
    if let Some(Value::String(filter)) = fields.get_mut("filter") {
        *filter = text_or_file(filter)?;
    }
    let mut changes = Subscription::changes_from_fields(fields).map_err(|faults| {
        Vec::from_iter(
            faults
                .iter()
                .map(|(field, fault)| format!("invalid --{}: {fault}", field.replace('_', "-"))),
        )
        .join("; ")
    })?;
    let mut names = BTreeSet::new();
    for header in &options.header {
        let (name, value) = header
            .split_once(':')
            // What is no name may be a part of the value, which a later error would quote.
            .filter(|(name, _)| !name.trim().contains(['=', ' ']))
            .ok_or("invalid --header: write it as in 'Authorization: Bearer x'")?;
        if !names.insert(name.trim().to_ascii_lowercase()) {
            return Err(format!(
                "invalid --header: {:?} is given twice; give it once",
                name.trim()
            )
            .into());
        }
        changes = changes.header(name.trim(), value.trim());
    }
    for name in &options.keep_header {
        changes = changes.keep_header(name);
    }
    if !patterns.is_empty() {
        changes = changes.patterns(patterns.iter().flat_map(|some| some.split(',')));
    }
    for target in targets {
        changes = changes.target(target);
    }
    Ok(changes)
}

/// A subscription with its targets as plain URLs, and with one word for its state.
fn for_people(info: &SubscriptionInfo) -> Value {
    let mut shown = json!(info);
    let is_failing = info.targets.iter().any(|target| target.failing_since.is_some());
    let disabled = info.targets.iter().find_map(|target| target.disabled.as_ref());
    if let Some(timeout) = info.timeout {
        shown["timeout"] = format!("{timeout:?}").into();
    }
    match info.retry_schedule.as_deref() {
        Some([]) => shown["retry_schedule"] = "none".into(),
        Some(waits) => {
            shown["retry_schedule"] = waits.iter().map(|wait| format!("{wait:?}")).collect()
        }
        None => {}
    }
    shown["pattern"] = json!(info.patterns);
    shown["targets"] = info.targets.iter().map(|target| target.url.as_str()).collect();
    shown["state"] = match disabled {
        Some(why) => format!("disabled: {why}").into(),
        None if !info.enabled => "disabled".into(),
        None if info.paused => "paused".into(),
        None if is_failing => "failing".into(),
        None => "active".into(),
    };
    shown
}

const BRIEF: [&str; 6] = ["id", "name", "pattern", "targets", "secret", "public_key"];
const FULL: [&str; 24] = [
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
    "timeout",
    "retry_schedule",
    "expiry",
    "created_at",
    "updated_at",
    "secret",
    "public_key",
];

/// Whether a subscription is printed with its secret.
#[derive(Clone, Copy, PartialEq)]
enum Secrecy {
    Hide,
    Reveal,
}

/// `fields` are those that people get. JSON has them all.
fn show(info: &SubscriptionInfo, fields: &[&str], secrecy: Secrecy, output: Output) -> Result {
    let mut shown = match output {
        Output::Json => json!(info),
        Output::Text => for_people(info),
    };
    shown["public_key"] = json!(info.secret.public_key());
    if secrecy == Secrecy::Reveal {
        shown["secret"] = info.secret.expose().into();
    }
    match output {
        Output::Json => print_line(shown),
        Output::Text => output::record(&shown, fields),
    }
}

pub async fn subscribe(
    thorn: &Thorn,
    SubscribeArgs { pattern, target, scope, options }: SubscribeArgs,
    output: Output,
) -> Result {
    let mut subscription = changes(&options, vec![pattern], target)?;
    if let Some(tenant) = scope.tenant {
        subscription = subscription.tenant(tenant);
    }
    if let Some(owner) = scope.owner {
        subscription = subscription.owner(owner);
    }
    let info = thorn.subscribe_async(subscription).await?;
    // Mail is not signed, and a secret that the caller gave is not printed back.
    let is_webhook = info.targets.iter().any(|target| !target.url.starts_with("mailto:"));
    let secrecy =
        if is_webhook && options.secret.is_none() { Secrecy::Reveal } else { Secrecy::Hide };
    show(&info, &BRIEF, secrecy, output)
}

async fn list(
    thorn: &Thorn,
    scope: TenantAndOwner,
    search: Option<String>,
    output: Output,
) -> Result {
    let mut query = query_for(&scope);
    if let Some(text) = search {
        query = query.search(text);
    }
    let all = thorn.subscriptions_async(query).await?;
    match output {
        Output::Json => print_line(json!(all)),
        Output::Text => output::table(
            all.iter().map(for_people),
            &["id", "name", "pattern", "targets", "state", "owner"],
            "No subscriptions. Make one with `thorn subscribe`.",
        ),
    }
}

pub async fn run(thorn: &Thorn, command: Option<Subscriptions>, output: Output) -> Result {
    match command.unwrap_or(Subscriptions::List { scope: TenantAndOwner::default(), search: None })
    {
        Subscriptions::List { scope, search } => list(thorn, scope, search, output).await,
        Subscriptions::Show { subscription, reveal } => {
            let secrecy = if reveal { Secrecy::Reveal } else { Secrecy::Hide };
            show(&find(thorn, &subscription).await?, &FULL, secrecy, output)
        }
        Subscriptions::Edit { subscription, pattern, target, options } => {
            let changes = changes(&options, pattern, target)?;
            let id = find(thorn, &subscription).await?.id;
            show(&thorn.update_subscription_async(id, changes).await?, &FULL, Secrecy::Hide, output)
        }
        Subscriptions::Rotate { subscription, secret, ed25519, overlap } => {
            let stored = find(thorn, &subscription).await?;
            let secrecy = if secret.is_none() { Secrecy::Reveal } else { Secrecy::Hide };
            let secret = match secret {
                Some(given) => Secret::from(given),
                None if ed25519 || stored.secret.public_key().is_some() => {
                    Secret::generate_ed25519()
                }
                None => Secret::generate(),
            };
            let rotated = thorn.rotate_secret_async(stored.id, secret, overlap).await?;
            show(&rotated, &BRIEF, secrecy, output)
        }
        Subscriptions::Test { subscription, event } => {
            let subscription = find(thorn, &subscription).await?.id;
            let id = match event {
                Some(name) => thorn.send_example_async(subscription, &name).await?,
                None => thorn.send_test_async(subscription).await?,
            };
            output.print(json!({ "id": id }), id)
        }
        Subscriptions::Delete { subscription } => {
            thorn.unsubscribe_async(find(thorn, &subscription).await?.id).await?;
            output.done("Deleted.")
        }
    }
}
