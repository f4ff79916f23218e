//! `/metrics`, in Prometheus's text format.

use std::fmt::Display;

use axum::http::header::CONTENT_TYPE;
use axum::response::IntoResponse;
use thorn_core::QueueDepth;
use thorn_core::internal::{Backlog, Histogram, Metrics};

use super::status::{PROBE_TIMEOUT, seconds};
use super::{ApiError, ApiResult, Call};
use crate::caller::Caller;

pub(super) async fn metrics(call: Call) -> ApiResult {
    if call.caller != Caller::operator() {
        return Err(ApiError::forbidden(
            "Metrics cover every tenant, so only the operator of all may read them.",
        ));
    }
    let admin = call.thorn.admin();
    let backlog = admin.backlog(call.caller.statistics_scope()).await?;
    let metrics = admin.metrics();
    let mut out = Exposition::default();
    write_backlog(&mut out, &backlog);
    let stalled = admin.stalled_services().len();
    out.single("stalled_services", "Services of this process that have stalled.", stalled);
    write_attempts(&mut out, metrics);
    if let Some(broker) = admin.broker() {
        let depth = tokio::time::timeout(PROBE_TIMEOUT, broker.depth()).await;
        write_broker(&mut out, depth.ok().and_then(Result::ok), metrics);
    }
    Ok(([(CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], out.0).into_response())
}

fn write_backlog(out: &mut Exposition, backlog: &Backlog) {
    out.single("backlog", "Deliveries that are pending.", backlog.deliveries);
    out.single(
        "oldest_due_seconds",
        "How long the first delivery that could be claimed has been due.",
        seconds(backlog.oldest_due),
    );
    out.single("outbox_events", "Events that are not yet fanned out or relayed.", backlog.events);
    out.single(
        "outbox_lag_seconds",
        "The age of the first of them: the lag of the worker or relay.",
        seconds(backlog.oldest_event),
    );
    out.single("saved_changes", "Changes from triggers that wait for a worker.", backlog.changes);
    out.single("parked_changes", "Changes from triggers that gave an error.", backlog.parked);
}

fn write_attempts(out: &mut Exposition, metrics: &Metrics) {
    out.family("attempts_total", "counter", "Attempts of this process, by outcome.");
    for (outcome, count) in [
        ("success", &metrics.succeeded),
        ("failure", &metrics.failed),
        ("timeout", &metrics.timed_out),
    ] {
        out.sample(&format!("attempts_total{{outcome=\"{outcome}\"}}"), count.get());
    }
    out.histogram(
        "attempt_duration_seconds",
        "How long this process's attempts took.",
        &metrics.attempt_duration,
    );
    out.histogram(
        "delivery_latency_seconds",
        "From the sending of an event to its delivery by this process.",
        &metrics.latency,
    );
}

/// `depth` is `None` if the broker did not answer.
fn write_broker(out: &mut Exposition, depth: Option<QueueDepth>, metrics: &Metrics) {
    out.single("broker_up", "Whether the broker answers.", u8::from(depth.is_some()));
    if let Some(depth) = depth {
        out.single("broker_waiting", "Messages that wait for a worker.", depth.waiting);
        out.single("broker_dead_letters", "Messages in the dead-letter queue.", depth.dead);
    }
    out.single(
        "relayed_total",
        "Events that this process has moved to the broker.",
        metrics.relayed.get(),
    );
    out.single(
        "consumed_total",
        "Messages that this process has taken from it.",
        metrics.consumed.get(),
    );
    out.single(
        "dead_letters_total",
        "Messages that this process could not read.",
        metrics.dead_letters.get(),
    );
    out.single(
        "broker_errors_total",
        "Failures of the broker that this process has seen.",
        metrics.broker_errors.get(),
    );
}

/// The text of the response, as it is written.
#[derive(Default)]
struct Exposition(String);

impl Exposition {
    fn family(&mut self, name: &str, kind: &str, help: &str) {
        self.0 += &format!("# HELP thorn_{name} {help}\n# TYPE thorn_{name} {kind}\n");
    }

    fn sample(&mut self, name: &str, value: impl Display) {
        self.0 += &format!("thorn_{name} {value}\n");
    }

    fn single(&mut self, name: &str, help: &str, value: impl Display) {
        self.family(name, if name.ends_with("_total") { "counter" } else { "gauge" }, help);
        self.sample(name, value);
    }

    fn histogram(&mut self, name: &str, help: &str, histogram: &Histogram) {
        self.family(name, "histogram", help);
        let bounds = Histogram::BOUNDS.iter().map(f64::to_string).chain(["+Inf".to_owned()]);
        let mut total = 0;
        for (bound, count) in bounds.zip(&histogram.counts) {
            total += count.get();
            self.sample(&format!("{name}_bucket{{le=\"{bound}\"}}"), total);
        }
        self.sample(&format!("{name}_sum"), histogram.sum.get() as f64 / 1e6);
        self.sample(&format!("{name}_count"), total);
    }
}
