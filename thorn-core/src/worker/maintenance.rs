//! The service that clears away what has ended, and shows that this worker's handlers are served.

use std::sync::{Mutex, PoisonError};
use std::time::Duration;

use super::WorkerDependencies;
use super::run::Wiring;
use crate::clock::micros;
use crate::error::Result;
use crate::store::MaintenanceCursor;

pub(super) const MAINTENANCE_INTERVAL: Duration = Duration::from_secs(10);

pub(super) async fn maintenance(wiring: Wiring) -> Result<()> {
    let WorkerDependencies { options, work_queue, .. } = &*wiring.dependencies;
    let service = wiring.service("maintenance");
    let cursor = Mutex::new(MaintenanceCursor::default());
    let cursor = || cursor.lock().unwrap_or_else(PoisonError::into_inner);
    let step = |_| async {
        let from = *cursor();
        let rest = service.call(|| work_queue.maintain(micros(options.retention), from)).await?;
        *cursor() = rest;
        service.call(|| wiring.dependencies.heartbeat()).await?;
        Ok(rest.more)
    };
    wiring.maintenance.serve(step).await
}
