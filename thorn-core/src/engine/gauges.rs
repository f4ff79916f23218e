//! Reports the state of the queues to the recorder of the `metrics` crate, while a worker or a relay
//! runs. The names are those of `/metrics`.

use std::sync::Arc;
use std::time::Duration;

use ::metrics::gauge;

use super::Engine;
use crate::clock::Micros;
use crate::store::{Backlog, StatisticsScope};

/// Counting a large backlog takes a while, so it is not done more often than a usual scrape.
const INTERVAL: Duration = Duration::from_secs(15);

impl Engine {
    /// It never ends. A gauge that cannot be read keeps its last value.
    pub(super) async fn export_gauges(self: Arc<Self>) {
        loop {
            gauge!("thorn_stalled_services").set(self.admin().stalled_services().len() as f64);
            match self.stores.log.backlog(StatisticsScope::default()).await {
                Ok(backlog) => export_backlog(&backlog),
                Err(error) => tracing::warn!(error = error.to_string(), "cannot count the backlog"),
            }
            if let Some(broker) = &self.broker {
                let depth = broker.depth().await;
                gauge!("thorn_broker_up").set(u8::from(depth.is_ok()));
                if let Ok(depth) = depth {
                    gauge!("thorn_broker_waiting").set(depth.waiting as f64);
                    gauge!("thorn_broker_dead_letters").set(depth.dead as f64);
                }
            }
            tokio::time::sleep(INTERVAL).await;
        }
    }
}

fn export_backlog(backlog: &Backlog) {
    let seconds = |span: Option<Micros>| span.unwrap_or(0) as f64 / 1e6;
    gauge!("thorn_backlog").set(backlog.deliveries as f64);
    gauge!("thorn_oldest_due_seconds").set(seconds(backlog.oldest_due));
    gauge!("thorn_outbox_events").set(backlog.events as f64);
    gauge!("thorn_outbox_lag_seconds").set(seconds(backlog.oldest_event));
    gauge!("thorn_saved_changes").set(backlog.changes as f64);
    gauge!("thorn_parked_changes").set(backlog.parked as f64);
}
