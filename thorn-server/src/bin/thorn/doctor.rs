//! `thorn doctor`: checks an installation, and says how to mend each fault that it finds.

use std::collections::BTreeSet;
use std::time::Duration;

use serde::Serialize;
use serde_json::json;
use thorn_core::Queue;
use thorn_core::internal::{Backlog, Micros, Pattern, StatisticsScope, rfc3339, to_micros};
use thorn_diesel::{
    Catalog, DeliveryQuery, DeliveryState, Settings, SubscriptionInfo, SubscriptionQuery, Thorn,
};
use thorn_server::internal::check_schema;

use crate::Result;
use crate::database::Database;
use crate::handlers::{self, HandlerStatus};
use crate::output::{Output, counted, print_line, printable};

const SECOND: Micros = 1_000_000;

/// Work that has waited longer than this is a fault: nothing seems to be doing it.
const MAX_WAIT: Micros = 60 * SECOND;

/// How many of a failing target's deliveries are searched for its error.
const SAMPLE: usize = 1000;

#[derive(Serialize)]
struct Finding {
    check: &'static str,
    ok: bool,
    detail: String,
}

#[derive(Default)]
struct Report(Vec<Finding>);

impl Report {
    fn pass(&mut self, check: &'static str, detail: impl ToString) {
        self.0.push(Finding { check, ok: true, detail: detail.to_string() });
    }

    fn fail(&mut self, check: &'static str, fault: impl ToString) {
        self.0.push(Finding { check, ok: false, detail: fault.to_string() });
    }

    /// Notes each fault that a check found, or the error that stopped it, or else `if_none`.
    fn add(&mut self, check: &'static str, faults: Result<Vec<String>>, if_none: impl ToString) {
        match faults {
            Ok(faults) if faults.is_empty() => self.pass(check, if_none),
            Ok(faults) => {
                for fault in faults {
                    self.fail(check, fault);
                }
            }
            Err(error) => self.fail(check, error),
        }
    }

    /// The result of a step without which the later checks cannot run. Its error is noted as a
    /// fault.
    fn require<T>(&mut self, check: &'static str, result: Result<T, impl ToString>) -> Option<T> {
        result.map_err(|error| self.fail(check, error)).ok()
    }
}

pub async fn run(database: &Database, output: Output) -> Result {
    let mut report = Report::default();
    check_all(database, &mut report).await;
    // A fault decides the exit code even if nobody reads the report.
    let printed = print(&report, output);
    match report.0.iter().filter(|finding| !finding.ok).count() {
        0 => printed,
        1 => Err("found 1 fault".into()),
        faults => Err(format!("found {faults} faults").into()),
    }
}

fn print(report: &Report, output: Output) -> Result {
    if output == Output::Json {
        return print_line(json!(report.0));
    }
    for Finding { check, ok, detail } in &report.0 {
        let verdict = if *ok { "ok" } else { "FAULT" };
        print_line(format!("{verdict:<6}{check:<15}{}", printable(detail)))?;
    }
    Ok(())
}

/// `None` if it stopped early, at a fault that the remaining checks depend on.
async fn check_all(database: &Database, report: &mut Report) -> Option<()> {
    let settings = report.require("settings", Settings::from_env())?;
    report.pass("settings", "all are valid");
    if !settings.is_sending() {
        report.fail("settings", "THORN_DISPATCHER is disabled, so nothing is sent; remove it");
    }

    let thorn = report.require("connection", database.open(settings).await)?;
    report.pass("connection", format!("{database} answers"));

    let admin = thorn.admin();
    report.require("migrations", admin.check_schema().await)?;
    report.pass("migrations", "the tables are up to date");

    match admin.sequence_faults().await {
        Ok(faults) => report.add("sequences", Ok(faults), "none is behind its table"),
        // The check tries an insert, which a replica or a role that only reads cannot.
        Err(error) => report.pass("sequences", format!("not checked: {error}")),
    }

    let subscriptions = thorn.subscriptions_async(SubscriptionQuery::new()).await;
    if let Some(all) = report.require("subscriptions", subscriptions) {
        report.add("subscriptions", Ok(disabled_targets(&all)), "none is disabled by failures");
        if let Err(error) = check_failing_targets(&thorn, &all, report).await {
            report.fail("targets", error);
        }
        // The check of the catalog, below, reports a failure to read it.
        if let Ok(catalog) = thorn.catalog_async().await {
            note_unknown_patterns(&catalog, &all, report);
        }
    }

    report.add("catalog", unfit_event_types(&thorn).await, "each example fits its schema");

    let backlog = report.require("backlog", admin.backlog(StatisticsScope::default()).await)?;
    let counts = format!(
        "{} pending, and {} in the outbox",
        counted(backlog.deliveries.unsigned_abs(), "delivery is", "deliveries are"),
        counted(backlog.events.unsigned_abs(), "event is", "events are")
    );
    report.add("backlog", Ok(overdue_work(&backlog)), counts);

    match admin.old_snapshot().await {
        Ok(None) => report.pass("snapshots", "none is old enough to slow workers down"),
        Ok(Some(holder)) => report.fail(
            "snapshots",
            format!("an old snapshot makes each poll slower, and is held by {holder}"),
        ),
        // A managed database may not grant the privilege, and that is no fault.
        Err(error) => report.pass("snapshots", format!("not checked: {error}")),
    }

    report.add("handlers", unserved_handlers(&thorn).await, "each stored one has a worker");

    let trigger_faults = thorn.check_triggers_async().await.map_err(Into::into);
    report.add("triggers", trigger_faults, "no table has drifted, and no change is parked");
    // Nothing can mend these, so they are no fault.
    for limit in thorn.trigger_limits_async().await.unwrap_or_default() {
        report.pass("triggers", limit);
    }

    if let Some(broker) = admin.broker() {
        check_broker(broker, report).await;
    }
    Some(())
}

async fn check_broker(broker: &dyn Queue, report: &mut Report) {
    let answer = tokio::time::timeout(Duration::from_secs(20), broker.depth()).await;
    let depth = match answer.unwrap_or_else(|late| Err(late.into())) {
        Ok(depth) => depth,
        Err(error) => {
            let fault = format!("{error}; check THORN_BROKER_URL, and that the broker runs");
            return report.fail("broker", fault);
        }
    };
    report.pass("broker", "it answers");
    if depth.dead > 0 {
        let fault = format!(
            "{} unreadable messages are in the dead-letter queue; look at them, then move or purge \
             them",
            depth.dead
        );
        report.fail("queues", fault);
    } else {
        report.pass("queues", format!("{} messages wait for a worker", depth.waiting));
    }
}

fn overdue_work(backlog: &Backlog) -> Vec<String> {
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
            "start a worker or add one, and see `thorn deliveries --state pending` for its target",
        ),
    ];
    let late = waits.into_iter().filter_map(|(age, what, fix)| {
        age.filter(|age| *age > MAX_WAIT).map(|age| format!("{what} for {} s; {fix}", age / SECOND))
    });
    late.collect()
}

/// Names each target whose failures keep deliveries waiting. One that is not down yet is no fault,
/// since its retries are what is meant to happen.
async fn check_failing_targets(
    thorn: &Thorn,
    subscriptions: &[SubscriptionInfo],
    report: &mut Report,
) -> Result {
    for info in subscriptions {
        for target in info.targets.iter().filter(|target| target.disabled.is_none()) {
            let Some(since) = target.failing_since else { continue };
            let query = DeliveryQuery::new().subscription(info.id).state(DeliveryState::Pending);
            let mut waiting = thorn.deliveries_async(query.limit(SAMPLE)).await?;
            waiting.retain(|delivery| delivery.target == target.url);
            if waiting.is_empty() {
                continue;
            }
            let tried = waiting.iter().find(|delivery| delivery.attempts > 0);
            let error = tried.and_then(|delivery| delivery.last_error.as_ref());
            let details = format!(
                "since {}{}; see `thorn deliveries --subscription {} --state pending`",
                rfc3339(to_micros(since) / SECOND * SECOND),
                error.map(|error| format!(" ({error})")).unwrap_or_default(),
                info.id
            );
            if target.is_down {
                report.fail("targets", format!("{} is down, and has failed {details}", target.url));
            } else {
                report.pass(
                    "targets",
                    format!("{} is retried, and has failed {details}", target.url),
                );
            }
        }
    }
    Ok(())
}

/// Points out the patterns that may be misspelt. An event need not be declared, so that is no fault, and
/// an empty catalog says nothing at all.
fn note_unknown_patterns(
    catalog: &Catalog,
    subscriptions: &[SubscriptionInfo],
    report: &mut Report,
) {
    let types = catalog.types();
    let matches_none = |pattern: Pattern| types.iter().all(|info| !pattern.matches(&info.name));
    let is_unknown =
        |text: &&str| !text.starts_with("thorn.") && Pattern::new(text).is_ok_and(matches_none);
    let patterns = subscriptions.iter().flat_map(|info| &info.patterns).map(String::as_str);
    let unknown = Vec::from_iter(BTreeSet::from_iter(patterns).into_iter().filter(is_unknown));
    if !types.is_empty() && !unknown.is_empty() {
        let advice = "if one is misspelt, find it with `thorn subscriptions list --search`";
        report.pass(
            "patterns",
            format!("no type in the catalog matches {}; {advice}", unknown.join(", ")),
        );
    }
}

fn disabled_targets(subscriptions: &[SubscriptionInfo]) -> Vec<String> {
    let mut faults = Vec::new();
    for info in subscriptions {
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
    faults
}

/// A worker that cron starts is absent between its runs, so a handler with no backlog may go
/// without one for a day.
async fn unserved_handlers(thorn: &Thorn) -> Result<Vec<String>> {
    let mut all = handlers::statuses(thorn).await?;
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

/// The library has no validator, so what an application declares is first checked here.
async fn unfit_event_types(thorn: &Thorn) -> Result<Vec<String>> {
    let catalog = thorn.catalog_async().await?;
    let faults = catalog.types().iter().filter_map(|info| {
        let fault = check_schema(info.schema.clone()?, info.example.as_ref()).err()?;
        Some(format!("{}: {fault}", info.name))
    });
    Ok(faults.collect())
}
