//! `thorn handlers list`, whose findings `thorn doctor` also uses.

use serde::Serialize;
use serde_json::json;
use thorn_diesel::{DeliveryQuery, DeliveryState, Thorn};

use crate::Result;
use crate::output::{self, Output, print_line};

#[derive(Serialize)]
pub struct HandlerStatus {
    pub name: String,
    pub keys: Vec<String>,
    pub has_backlog: bool,
    /// `None` if no worker has ever had it.
    pub seconds_since_served: Option<i64>,
}

pub async fn statuses(thorn: &Thorn) -> Result<Vec<HandlerStatus>> {
    let mut all = Vec::new();
    for handler in thorn.admin().handlers().await? {
        let pending =
            DeliveryQuery::new().subscription(handler.subscription).state(DeliveryState::Pending);
        all.push(HandlerStatus {
            name: handler.name,
            keys: handler.keys,
            has_backlog: !thorn.deliveries_async(pending.limit(1)).await?.is_empty(),
            seconds_since_served: handler.since_served.map(|age| age / 1_000_000),
        });
    }
    Ok(all)
}

pub async fn list(thorn: &Thorn, output: Output) -> Result {
    let all = statuses(thorn).await?;
    if output == Output::Json {
        print_line(json!(all))
    } else {
        output::table(
            all,
            &["name", "keys", "has_backlog", "seconds_since_served"],
            "No handlers are stored.",
        )
    }
}
