//! Asking a service to look for work. Requests that come while it is busy count as one.

use tokio::sync::watch;

use crate::error::Result;
use crate::store::WakeReason;

#[derive(Clone, Copy, Default)]
struct Requests {
    count: u64,
    /// The number of the last one that came with news of work.
    last_notified: u64,
}

/// Its clones reach the same service.
#[derive(Clone, Default)]
pub(crate) struct WorkSignal {
    requests: watch::Sender<Requests>,
    /// How many requests the service has seen through to the end of its work.
    served: watch::Sender<u64>,
}

impl WorkSignal {
    pub fn notify(&self, reason: WakeReason) {
        self.requests.send_modify(|requests| {
            requests.count += 1;
            if reason == WakeReason::Notified {
                requests.last_notified = requests.count;
            }
        });
    }

    /// Asks for a look that begins after this moment, and waits until nothing is left to do.
    pub async fn notify_and_wait(&self) {
        self.notify(WakeReason::Poll);
        let number = self.requests.borrow().count;
        // This cannot fail, since `self` has the sender.
        let _ = self.served.subscribe().wait_for(|served| *served >= number).await;
    }

    /// The service's side. For each request it repeats `step` while that says that there is more.
    pub async fn serve<F>(&self, mut step: impl FnMut(WakeReason) -> F) -> Result<()>
    where
        F: Future<Output = Result<bool>>,
    {
        let mut requests = self.requests.subscribe();
        loop {
            let served = *self.served.borrow();
            let next =
                requests.wait_for(|requests| requests.count > served).await.map(|seen| *seen);
            let Ok(next) = next else { return Ok(()) };
            let mut reason =
                if next.last_notified > served { WakeReason::Notified } else { WakeReason::Poll };
            while step(reason).await? {
                reason = WakeReason::Notified;
            }
            self.served.send_replace(next.count);
        }
    }
}
