//! `thorn parked`.

use serde_json::json;
use thorn_diesel::{ParkedChange, Thorn};

use crate::Result;
use crate::args::{OneOrAll, Parked};
use crate::output::{self, Output, print_line};

const PAGE_SIZE: usize = 1000;
const DEFAULT_LIMIT: usize = 50;

pub async fn run(thorn: &Thorn, command: Option<Parked>, output: Output) -> Result {
    match command.unwrap_or(Parked::List { limit: None }) {
        Parked::List { limit } => list(thorn, limit, output).await,
        Parked::Retry(OneOrAll { id, .. }) => {
            let count = match id {
                Some(id) => thorn.retry_parked_change_async(id).await.map(|()| 1)?,
                None => thorn.retry_parked_changes_async().await?,
            };
            let text =
                format!("Left {} for the application's workers to try again.", changes(count));
            output.print(json!({ "retried": count }), text)
        }
        Parked::Discard(OneOrAll { id, .. }) => {
            let count = match id {
                Some(id) => thorn.discard_parked_change_async(id).await.map(|()| 1)?,
                None => thorn.discard_parked_changes_async().await?,
            };
            output.print(json!({ "discarded": count }), format!("Discarded {}.", changes(count)))
        }
    }
}

fn changes(count: usize) -> String {
    format!("{count} {}", if count == 1 { "change" } else { "changes" })
}

async fn list(thorn: &Thorn, limit: Option<usize>, output: Output) -> Result {
    if output == Output::Json {
        return print_line(json!(oldest(thorn, limit.unwrap_or(usize::MAX)).await?));
    }
    let limit = limit.unwrap_or(DEFAULT_LIMIT);
    let found = oldest(thorn, limit.saturating_add(1)).await?;
    if limit > 0 || found.is_empty() {
        let fields = ["id", "resource", "created_at", "error"];
        output::table(found.iter().take(limit), &fields, "No change is parked.")?;
    }
    if found.len() > limit {
        eprintln!("These are the oldest {limit}. For more, use --limit or --json.");
    }
    Ok(())
}

async fn oldest(thorn: &Thorn, limit: usize) -> Result<Vec<ParkedChange>> {
    let mut all: Vec<ParkedChange> = Vec::new();
    loop {
        let after = all.last().map(|change| change.id);
        let page = thorn.parked_changes_after(after, PAGE_SIZE.min(limit - all.len())).await?;
        let is_last = page.len() < PAGE_SIZE;
        all.extend(page);
        if is_last {
            return Ok(all);
        }
    }
}
