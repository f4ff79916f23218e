//! `thorn replay` and `thorn cancel`.

use serde_json::json;
use thorn_diesel::{Replay, Thorn};

use crate::args::{CancelArgs, ReplayArgs};
use crate::output::{self, Output};
use crate::{Result, deliveries, subscriptions};

pub async fn replay(thorn: &Thorn, args: ReplayArgs, output: Output) -> Result {
    let Some(key) = &args.subscription else {
        let ids = deliveries::resolve(thorn, &args.delivery).await?;
        for id in &ids {
            thorn.replay_async(*id).await?;
        }
        let count = ids.len() as u64;
        return output.print(json!({ "replayed": count }), pending_again(count));
    };
    let replay = replay_of(&args);
    let id = subscriptions::find(thorn, key).await?.id;
    let replayed = thorn.replay_subscription_async(id, replay).await?;
    let deliveries = output::counted(replayed.total(), "delivery", "deliveries");
    let parts = format!(
        "{} failed, {} waiting for a retry and {} missed",
        replayed.failed, replayed.retries, replayed.missed
    );
    let text = match (replay.dry_run, replay.missed) {
        (true, _) => format!("This would send {deliveries}: {parts}."),
        (false, true) => format!("Queued {deliveries}: {parts}."),
        (false, false) => pending_again(replayed.total()),
    };
    output.print(replayed.to_json(replay), text)
}

fn pending_again(count: u64) -> String {
    format!("{} pending again.", output::counted(count, "delivery is", "deliveries are"))
}

fn replay_of(args: &ReplayArgs) -> Replay {
    let mut replay = Replay::new();
    if let Some(since) = args.since {
        replay = replay.since(since);
    }
    if let Some(until) = args.until {
        replay = replay.until(until);
    }
    if args.missed {
        replay = replay.missed();
    }
    if args.before_subscription {
        replay = replay.before_subscription();
    }
    if args.dry_run {
        replay = replay.dry_run();
    }
    replay
}

pub async fn cancel(
    thorn: &Thorn,
    CancelArgs { delivery, subscription }: CancelArgs,
    output: Output,
) -> Result {
    let ids = deliveries::resolve(thorn, &delivery).await?;
    let mut count = ids.len() as u64;
    for id in ids {
        thorn.cancel_async(id).await?;
    }
    if let Some(key) = subscription {
        count += thorn.cancel_pending_async(subscriptions::find(thorn, &key).await?.id).await?;
    }
    let text = format!("Cancelled {}.", output::counted(count, "delivery", "deliveries"));
    output.print(json!({ "cancelled": count }), text)
}
