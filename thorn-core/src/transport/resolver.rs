//! Looking up a host for the HTTP client, which gets only the addresses that the guard allows.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use reqwest::dns::{Addrs, Name, Resolve, Resolving};
use tokio::sync::watch;

use crate::subscription::guard::{Access, Guard};

/// The system's resolver gives up sooner. This is for one of the user's that never does.
const LONGEST_LOOKUP: Duration = Duration::from_secs(60);

#[derive(Clone)]
pub(super) struct GuardedResolver {
    guard: Arc<Guard>,
    access: Access,
    /// Each lookup holds a receiver of this for as long as its thread runs.
    lookups: watch::Sender<()>,
}

impl GuardedResolver {
    pub fn new(guard: Arc<Guard>, access: Access) -> Self {
        Self { guard, access, lookups: watch::Sender::new(()) }
    }

    /// A lookup cannot be cancelled, and has a thread and a socket. So an attempt that times out
    /// waits here with its slot, or names that hang would use up the threads that all others need.
    pub async fn wait_for_lookups(&self) {
        let _ = tokio::time::timeout(LONGEST_LOOKUP, self.lookups.closed()).await;
    }
}

impl Resolve for GuardedResolver {
    fn resolve(&self, name: Name) -> Resolving {
        let guard = self.guard.clone();
        let access = self.access;
        let running = self.lookups.subscribe();
        let look_up = move || {
            let _running = running;
            guard.resolve(name.as_str(), access)
        };
        Box::pin(async move {
            let allowed = tokio::task::spawn_blocking(look_up).await??;
            Ok(Box::new(allowed.into_iter().map(|address| SocketAddr::new(address, 0))) as Addrs)
        })
    }
}
