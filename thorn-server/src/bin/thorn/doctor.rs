//! `thorn doctor`, and the list of handlers that it shares with `thorn handlers`.

use std::time::Duration;

use serde::Serialize;
use serde_json::json;
use thorn_core::internal::{Micros, StatisticsScope};
use thorn_diesel::{DeliveryQuery, DeliveryState, Settings, SubscriptionQuery, Thorn};

use crate::output::{self, Output, print_line, printable};
use crate::{Result, connect};

const SECOND: Micros = 1_000_000;

/// Work that has waited longer is being left undone.
const MAX_WAIT: Micros = 60 * SECOND;

#[derive(Serialize)]
struct Finding {
    check: &'static str,
    ok: bool,
    detail: String,
}

#[derive(Default)]
struct Report(Vec<Finding>);

impl Report {
    fn add(&mut self, check: &'static str, faults: Result<Vec<String>>, otherwise: impl ToString) {
        let faults = faults.unwrap_or_else(|error| vec![error.to_string()]);
        if faults.is_empty() {
            self.0.push(Finding { check, ok: true, detail: otherwise.to_string() });
        }
        self.0.extend(faults.into_iter().map(|detail| Finding { check, ok: false, detail }));
    }

    /// A check without which the later ones cannot run.
    fn require<T>(&mut self, check: &'static str, result: Result<T>, otherwise: &str) -> Option<T> {
        self.add(
            check,
            Ok(result.as_ref().err().map(ToString::to_string).into_iter().collect()),
            otherwise,
        );
        result.ok()
    }
}

pub async fn run(url: &str, output: Output) -> Result {
    let mut report = Report::default();
    check_all(url, &mut report).await;
    if output == Output::Json {
        print_line(json!(report.0))?;
    } else {
        for Finding { check, ok, detail } in &report.0 {
            print_line(format!(
                "{:<6}{check:<15}{}",
                if *ok { "ok" } else { "FAULT" },
                printable(detail)
            ))?;
        }
    }
    match report.0.iter().filter(|finding| !finding.ok).count() {
        0 => Ok(()),
        1 => Err("found 1 fault".into()),
        faults => Err(format!("found {faults} faults").into()),
    }
}

async fn check_all(url: &str, report: &mut Report) -> Option<()> {
    let settings = report.require(
        "settings",
        Settings::from_env().map_err(Into::into),
        "all are known and valid",
    )?;
    if !settings.is_sending() {
        report.add(
            "settings",
            Err("THORN_DISPATCHER is disabled, so nothing is sent; remove it".into()),
            "",
        );
    }
    let thorn =
        report.require("connection", connect(url, settings).await, "the database answers")?;
    let admin = thorn.admin();
    report.require(
        "migrations",
        admin.check_schema().await.map_err(Into::into),
        "the tables are up to date",
    )?;
    report.add("subscriptions", subscriptions(&thorn).await, "none is disabled by failures");
    let backlog = report.require(
        "backlog",
        admin.backlog(StatisticsScope::default()).await.map_err(Into::into),
        "",
    )?;
    report.0.pop();
    let waits = [
        (
            backlog.oldest_event,
            "an event has been in the outbox",
            "start `thorn worker`, or `thorn relay` if there is a broker",
        ),
        (
            backlog.oldest_change,
            "a change from a trigger has waited",
            "run a worker that has the model, with `.model::<..>()` on its builder",
        ),
        (
            backlog.oldest_due,
            "a delivery has been due",
            "start a worker or add one, and see `thorn deliveries --state pending` for a target \
             that is down",
        ),
    ];
    let late = waits.into_iter().filter_map(|(age, what, fix)| {
        age.filter(|age| *age > MAX_WAIT).map(|age| format!("{what} for {} s; {fix}", age / SECOND))
    });
    report.add(
        "backlog",
        Ok(late.collect()),
        format!(
            "{} deliveries are pending, and {} events are in the outbox",
            backlog.deliveries, backlog.events
        ),
    );
    report.add("handlers", unserved(&thorn).await, "each stored one has a worker");
    report.add(
        "triggers",
        thorn.check_triggers_async().await.map_err(Into::into),
        "no table has drifted, and no change is parked",
    );
    let depth = tokio::time::timeout(Duration::from_secs(20), admin.broker()?.depth())
        .await
        .unwrap_or_else(|late| Err(late.into()));
    let depth = report.require(
        "broker",
        depth.map_err(|error| {
            format!("{error}; check THORN_BROKER_URL, and that the broker runs").into()
        }),
        "it answers",
    )?;
    let dead = (depth.dead > 0).then(|| format!(
        "{} unreadable messages are in the dead-letter queue; look at them, then move or purge them",
        depth.dead
    ));
    report.add(
        "queues",
        Ok(dead.into_iter().collect()),
        format!("{} messages wait for a worker", depth.waiting),
    );
    Some(())
}

async fn subscriptions(thorn: &Thorn) -> Result<Vec<String>> {
    let mut faults = Vec::new();
    for info in thorn.subscriptions_async(SubscriptionQuery::new()).await? {
        for (target, why) in
            info.targets.iter().filter_map(|target| Some((&target.url, target.disabled.as_ref()?)))
        {
            faults.push(format!(
                "{target} was disabled ({why}); mend it and run `thorn subscriptions edit {} \
                 --enabled true`, or delete it",
                info.id
            ));
        }
    }
    Ok(faults)
}

#[derive(Serialize)]
struct HandlerStatus {
    name: String,
    keys: Vec<String>,
    has_backlog: bool,
    /// `None` if no worker has ever had it.
    seconds_since_served: Option<i64>,
}

async fn handlers(thorn: &Thorn) -> Result<Vec<HandlerStatus>> {
    let mut all = Vec::new();
    for handler in thorn.admin().handlers().await? {
        let pending =
            DeliveryQuery::new().subscription(handler.subscription).state(DeliveryState::Pending);
        all.push(HandlerStatus {
            name: handler.name,
            keys: handler.keys,
            has_backlog: !thorn.deliveries_async(pending.limit(1)).await?.is_empty(),
            seconds_since_served: handler.since_served.map(|age| age / SECOND),
        });
    }
    Ok(all)
}

/// A worker that a scheduler starts is away between its runs, so a handler with no work is given a day.
async fn unserved(thorn: &Thorn) -> Result<Vec<String>> {
    let mut all = handlers(thorn).await?;
    all.retain(|handler| {
        handler
            .seconds_since_served
            .is_none_or(|away| away > if handler.has_backlog { MAX_WAIT / SECOND } else { 86_400 })
    });
    let fault = |HandlerStatus { name, .. }| {
        format!(
            "no worker serves {name}; run one that has it, or drop it and its backlog with `thorn \
             handlers retire {name}`"
        )
    };
    Ok(all.into_iter().map(fault).collect())
}

pub async fn list_handlers(thorn: &Thorn, output: Output) -> Result {
    let all = handlers(thorn).await?;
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
