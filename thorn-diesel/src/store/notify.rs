//! Notifications between processes, on databases that have them. They only shorten a poll's wait.
//!
//! A `NOTIFY` inside the writer's transaction would take one global lock at every commit. So it is
//! sent afterwards, on another connection, and once for all the commits of the last moment.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use thorn_core::internal::WakeupSender;

use super::StoreConnection;
use super::pool::Pool;
use super::pooled_connection::{Checkout, Connector};
use super::threads::Threads;
use crate::connection::wait;
use crate::error::Result;

/// The least time between two notifications from one process.
const MIN_GAP: Duration = Duration::from_millis(5);

/// How long one round of listening lasts. Each begins with a statement, which shows that the
/// connection still works, and ends with a look at whether the worker is still there.
const LISTEN_ROUND: Duration = Duration::from_secs(3);

/// The range of one wait for a notification. Through libpq, one is seen only at the end of a wait.
/// One often follows another, so the waits start short and grow.
const SHORTEST_WAIT: Duration = Duration::from_millis(1);
const LONGEST_WAIT: Duration = Duration::from_millis(20);

const RECONNECT_DELAY: Duration = Duration::from_secs(1);

/// Sends notifications.
pub(super) struct Notifier {
    pool: Pool,
    /// `None` if the database has no notifications.
    statement: Option<&'static str>,
    /// Whether a notification waits to be sent. It then stands for later commits too.
    is_queued: Arc<AtomicBool>,
}

/// Clears that flag when the notification is about to be sent, or is dropped for want of a connection.
struct QueuedGuard(Arc<AtomicBool>);

impl Drop for QueuedGuard {
    fn drop(&mut self) {
        self.0.store(false, Ordering::SeqCst);
    }
}

impl Notifier {
    pub fn new(connector: Connector) -> Self {
        let statement = connector.database.as_ref().and_then(|database| database.dialect.notify());
        Self { pool: Pool::new(connector, 1), statement, is_queued: Arc::default() }
    }

    /// Returns at once. A failure is ignored, since polling finds the work anyway.
    pub fn notify(&self) {
        let Some(statement) = self.statement else {
            return;
        };
        if self.is_queued.swap(true, Ordering::SeqCst) {
            return;
        }
        let queued = QueuedGuard(self.is_queued.clone());
        drop(self.pool.run(Checkout::Untested, async move |conn| {
            drop(queued);
            let result = conn.session.batch(statement).await;
            std::thread::sleep(MIN_GAP);
            Ok(result?)
        }));
    }
}

/// Listens on a connection of its own, until `sender` is closed or the store is dropped.
pub(super) fn listen(connector: Connector, sender: Arc<dyn WakeupSender>) {
    let Some(statement) =
        connector.database.as_ref().and_then(|database| database.dialect.listen())
    else {
        return;
    };
    let round = connector.timeout.map_or(LISTEN_ROUND, |timeout| LISTEN_ROUND.min(timeout / 2));
    let (pool, threads) = (Pool::new(connector.clone(), 1), connector.threads.clone());
    let keep_listening = move || {
        while !sender.is_closed() && !threads.is_closing() {
            let (sender, threads) = (sender.clone(), threads.clone());
            let listened = pool.run(Checkout::Untested, async move |conn| {
                conn.session.batch(statement).await?;
                pass_on(conn, &*sender, &threads, round).await
            });
            if let Err(error) = wait(listened) {
                let error = error.to_string();
                tracing::debug!(error, "cannot listen for wake-ups; polling goes on");
                std::thread::sleep(RECONNECT_DELAY);
            }
        }
    };
    if let Err(error) = connector.threads.spawn("thorn-listen", keep_listening) {
        tracing::warn!(%error, "cannot listen for wake-ups; polling goes on");
    }
}

async fn pass_on(
    conn: &mut StoreConnection<'_>,
    sender: &dyn WakeupSender,
    threads: &Threads,
    round: Duration,
) -> Result<()> {
    let began = Instant::now();
    let mut quiet_since = began;
    while began.elapsed() < round && !threads.is_closing() {
        let at_most = (quiet_since.elapsed() / 10).clamp(SHORTEST_WAIT, LONGEST_WAIT);
        if conn.session.notified(at_most).await? {
            sender.wake();
            quiet_since = Instant::now();
        }
    }
    Ok(())
}
