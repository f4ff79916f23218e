//! Wakes workers and relays when something has been committed.
//!
//! A wake-up only shortens a wait. One that is lost costs a poll interval, and never an event.

use std::sync::{Arc, Weak};

use tokio::sync::{Notify, watch};

use super::{OutboxStore, WakeupSender};

/// Sends wake-ups, and hands out their receiving ends. Its clones reach the same receivers.
#[derive(Clone)]
pub(crate) struct Notifier {
    local: watch::Sender<()>,
    /// The way to and from other processes, unless the `notify` setting is off.
    remote: Option<Arc<dyn OutboxStore>>,
}

impl Notifier {
    pub fn new(remote: Option<Arc<dyn OutboxStore>>) -> Self {
        Self { local: watch::Sender::new(()), remote }
    }

    /// Wakes the workers of this process or, if it has none, those of all others.
    pub fn wake(&self) {
        if self.local.send(()).is_err()
            && let Some(remote) = &self.remote
        {
            remote.notify();
        }
    }

    /// The wake-ups that this process sends.
    pub fn local_wakeups(&self) -> Wakeups {
        Wakeups { local: self.local.subscribe(), remote: Arc::new(Notify::new()) }
    }

    /// The wake-ups of every process. The store listens for them until the result is dropped.
    pub fn all_wakeups(&self) -> Wakeups {
        let wakeups = self.local_wakeups();
        if let Some(remote) = &self.remote {
            remote.listen(Arc::new(Arc::downgrade(&wakeups.remote)));
        }
        wakeups
    }
}

impl WakeupSender for Weak<Notify> {
    fn wake(&self) {
        if let Some(receiver) = self.upgrade() {
            receiver.notify_one();
        }
    }

    fn is_closed(&self) -> bool {
        self.strong_count() == 0
    }
}

/// The receiving end of a [`Notifier`].
pub(crate) struct Wakeups {
    local: watch::Receiver<()>,
    remote: Arc<Notify>,
}

impl Wakeups {
    /// Waits for a wake-up. Those that came since the last call count as one.
    pub async fn next(&mut self) {
        tokio::select! {
            _ = self.local.changed() => {}
            () = self.remote.notified() => {}
        }
    }
}
