//! The service that extends this worker's leases, for as long as it holds them.

use super::WorkerDependencies;
use super::run::Wiring;
use crate::clock::micros;
use crate::error::Result;

pub(super) async fn renewal(wiring: Wiring) -> Result<()> {
    let WorkerDependencies { options, work_queue, .. } = &*wiring.dependencies;
    let service = wiring.service("renewal");
    let renew = || async {
        let leases = wiring.sending.leases().await;
        if leases.is_empty() {
            return Ok(());
        }
        work_queue.renew(leases, micros(options.lease)).await
    };
    loop {
        tokio::time::sleep(options.lease / 3).await;
        service.call(renew).await?;
    }
}
