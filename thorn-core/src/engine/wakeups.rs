//! Hints that there is work, from this process or from others.

use std::sync::Arc;

use tokio::sync::{Notify, watch};

use super::Engine;

pub(crate) struct Wakeups {
    local: watch::Receiver<()>,
    announced: Arc<Notify>,
}

impl Engine {
    /// With `remote`, also of other processes, for as long as the result lives.
    pub(crate) fn wakeups(&self, remote: bool) -> Wakeups {
        let announced = Arc::new(Notify::new());
        if remote && self.settings.notify {
            let announced = Arc::downgrade(&announced);
            self.stores.outbox.listen(Box::new(move |news| {
                announced.upgrade().map(|to| news.then(|| to.notify_one())).is_some()
            }));
        }
        Wakeups { local: self.wake.subscribe(), announced }
    }
}

impl Wakeups {
    pub async fn next(&mut self) {
        tokio::select! {
            _ = self.local.changed() => {}
            () = self.announced.notified() => {}
        }
    }
}
