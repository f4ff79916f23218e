//! `thorn deliveries`.

use std::io::{BufWriter, Write};

use serde_json::json;
use thorn_diesel::{Delivery, DeliveryQuery, DeliveryState, Thorn};
use thorn_server::internal::{deliveries_by_id, of_event};
use uuid::Uuid;

use crate::args::DeliveriesArgs;
use crate::output::{self, Output, print_line};
use crate::{Result, subscriptions};

const PAGE: usize = 2000;
const TABLE_ROWS: usize = 50;
const WHY_NONE: &str = "an event gets one when a worker runs, if a subscription matches it";

pub async fn list(thorn: &Thorn, search: DeliveriesArgs, output: Output) -> Result {
    let mut query = DeliveryQuery::new();
    if let Some(id) = search.id {
        match &find_all(thorn, id).await?[..] {
            [only] => return show(thorn, only, output).await,
            _ => query = query.event_id(id),
        }
    }
    if let Some(state) = search.state {
        query = query.state(state);
    }
    if let Some(event) = search.event {
        query = of_event(query, &event);
    }
    if let Some(subject) = search.subject {
        query = query.subject(subject);
    }
    if let Some(since) = search.since {
        query = query.since(since);
    }
    if let Some(until) = search.until {
        query = query.until(until);
    }
    if search.since.zip(search.until).is_some_and(|(since, until)| until < since) {
        return Err("invalid --until: it must be later than --since".into());
    }
    if let Some(key) = search.subscription {
        query = query.subscription(subscriptions::find_in(thorn, &search.scope, &key).await?.id);
    }
    if let Some(tenant) = search.scope.tenant {
        query = query.tenant(tenant);
    }
    if let Some(owner) = search.scope.owner {
        query = query.owner(owner);
    }
    if output == Output::Json {
        return stream(thorn, query, search.limit.unwrap_or(usize::MAX)).await;
    }
    let limit = search.limit.unwrap_or(TABLE_ROWS);
    let found = thorn.deliveries_async(query.limit(limit.saturating_add(1))).await?;
    let fields =
        ["id", "state", "waiting_for", "event", "target", "attempts", "created_at", "last_error"];
    let if_none = match search.state {
        Some(DeliveryState::Failed) => {
            "None has failed for good. One that is still retried is found with --state pending."
                .to_owned()
        }
        Some(state) => format!("None is {state}. Leave --state out to see the others."),
        None => format!("No deliveries match; {WHY_NONE}."),
    };
    output::table(found.iter().take(limit), &fields, &if_none)?;
    if found.len() > limit {
        eprintln!("These are the newest {limit}. For more, use --limit or --json.");
    }
    Ok(())
}

/// Prints up to `left` deliveries as one JSON array, a page at a time, so that memory stays flat.
async fn stream(thorn: &Thorn, mut query: DeliveryQuery, mut left: usize) -> Result {
    let mut out = BufWriter::new(std::io::stdout());
    let mut separator = "[";
    loop {
        let page = thorn.deliveries_async(query.clone().limit(left.min(PAGE))).await?;
        for delivery in &page {
            write!(out, "{separator}\n{}", serde_json::to_string(delivery)?)?;
            separator = ",";
        }
        left -= page.len();
        match page.last().filter(|_| page.len() == PAGE) {
            Some(last) => query = query.before(last.id),
            None => break,
        }
    }
    writeln!(out, "{}", if separator == "[" { "[]" } else { "\n]" })?;
    Ok(out.flush()?)
}

/// The delivery with this id, or the deliveries of the event with it. There is at least one.
async fn find_all(thorn: &Thorn, id: Uuid) -> Result<Vec<Delivery>> {
    let found = deliveries_by_id(thorn, DeliveryQuery::new(), id).await?;
    if found.is_empty() {
        return Err(format!(
            "there is no delivery {id}, nor one of an event with that id; {WHY_NONE}"
        )
        .into());
    }
    Ok(found)
}

/// The ids of the deliveries that `ids` stand for, each of which is a delivery's or an event's.
pub async fn resolve(thorn: &Thorn, ids: &[Uuid]) -> Result<Vec<Uuid>> {
    let mut resolved = Vec::new();
    for &id in ids {
        let [only] = &find_all(thorn, id).await?[..] else {
            let advice = format!("choose among them with `thorn deliveries {id}`");
            return Err(format!("{id} is an event with several deliveries; {advice}").into());
        };
        if !resolved.contains(&only.id) {
            resolved.push(only.id);
        }
    }
    Ok(resolved)
}

async fn show(thorn: &Thorn, delivery: &Delivery, output: Output) -> Result {
    let mut shown = json!(delivery);
    let attempts = thorn.attempts_async(delivery.id).await?;
    let request = thorn.admin().preview(delivery).await?;
    if output == Output::Json {
        shown["attempt_log"] = json!(attempts);
        shown["request"] = json!(request);
        return print_line(shown);
    }
    shown["body"] = if delivery.erased { "(erased)".into() } else { request.body.into() };
    shown["waiting_for"] = json!(delivery.waiting_for.map(|what| what.to_string()));
    let fields = [
        "id",
        "state",
        "waiting_for",
        "event",
        "event_id",
        "subject",
        "subscription",
        "target",
        "created_at",
        "next_attempt_at",
        "finished_at",
        "body",
    ];
    output::record(&shown, &fields)?;
    print_line("")?;
    output::table(
        attempts,
        &["number", "started_at", "duration_ms", "status", "error", "response"],
        "No attempts yet.",
    )
}
