//! Thorn's metrics through the `metrics` crate.

use std::collections::BTreeMap;

use metrics_util::debugging::{DebugValue, DebuggingRecorder, Snapshotter};
use thorn_diesel::{Event, Subscription};

use crate::store::Service;
use crate::support::{Answer, Kind, Receiver, until};

/// Adds what has been recorded since the last look to `totals`. A histogram counts its samples.
fn add_recorded(recorded: &Snapshotter, totals: &mut BTreeMap<String, f64>) {
    for (key, _, _, value) in recorded.snapshot().into_vec() {
        let labels =
            String::from_iter(key.key().labels().map(|label| format!(" {}", label.value())));
        *totals.entry(format!("{}{labels}", key.key().name())).or_default() += match value {
            DebugValue::Counter(count) => count as f64,
            DebugValue::Gauge(value) => value.0,
            DebugValue::Histogram(samples) => samples.len() as f64,
        };
    }
}

/// The runtime has one thread, so its recorder hears of no other test.
#[tokio::test]
async fn an_embedded_worker_reports_to_the_application_s_recorder() {
    let service = Service::new(Kind::Sqlite);
    let receiver = Receiver::new(|_, n| Answer::Status(if n == 0 { 400 } else { 200 })).await;
    service.thorn.subscribe(Subscription::webhook("held", &receiver.url).paused(true)).unwrap();
    service.send_many(5, |_| Event::new("held"));
    service.work().await;
    service.subscribe("a", &receiver);

    let recorder = DebuggingRecorder::new();
    let _installed = ::metrics::set_default_local_recorder(&recorder);
    let worker = service.thorn.worker().spawn();
    let mut totals = BTreeMap::new();
    until("the gauges are set", || {
        add_recorded(&recorder.snapshotter(), &mut totals);
        totals.get("thorn_parked_changes").copied()
    })
    .await;
    assert_eq!(totals["thorn_backlog"], 5.0);
    service.send_many(3, |_| Event::new("a"));
    receiver.has(3).await;
    worker.shutdown().await.unwrap();
    add_recorded(&recorder.snapshotter(), &mut totals);
    let names = [
        "attempts_total success",
        "attempts_total failure",
        "attempt_duration_seconds",
        "delivery_latency_seconds",
    ];
    assert_eq!(names.map(|name| totals[&format!("thorn_{name}")]), [2.0, 1.0, 3.0, 2.0]);
}
