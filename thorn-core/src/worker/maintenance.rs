//! The service that clears away what has ended, and the one that shows that this worker's handlers
//! are served.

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
        Ok(rest.more)
    };
    wiring.maintenance.serve(step).await
}

/// It is apart from maintenance, so that a purge that is stuck does not make the worker seem gone.
pub(super) async fn heartbeat(wiring: Wiring) -> Result<()> {
    let service = wiring.service("heartbeat");
    loop {
        service.call(|| wiring.dependencies.heartbeat()).await?;
        tokio::time::sleep(MAINTENANCE_INTERVAL).await;
    }
}
