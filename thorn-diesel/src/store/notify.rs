//! Wake-ups between processes, on databases that have them. They only shorten a poll's wait.
//!
//! A `NOTIFY` inside the writer's transaction would take one global lock at every commit. So it is
//! sent afterwards, on another connection, and once for all the commits of the last moment.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use thorn_core::internal::OnNotification;

use super::Database;
use super::pool::{Pool, PooledConnection};

const LEAST_GAP: Duration = Duration::from_millis(5);

pub(super) struct Notifier {
    pool: Pool,
    notify: Option<&'static str>,
    queued: Arc<AtomicBool>,
}

/// Clears the flag when its job begins, or is dropped for want of a connection.
struct Queued(Arc<AtomicBool>);

impl Drop for Queued {
    fn drop(&mut self) {
        self.0.store(false, Ordering::SeqCst);
    }
}

impl Notifier {
    pub fn new(database: Arc<Database>) -> Self {
        let notify = database
            .dialect
            .and_then(|dialect| dialect.notify_and_listen())
            .map(|[notify, _]| notify);
        Self { pool: Pool::new(database, 1), notify, queued: Arc::default() }
    }

    pub fn announce(&self) {
        if let Some(notify) = self.notify
            && !self.queued.swap(true, Ordering::SeqCst)
        {
            let queued = Queued(self.queued.clone());
            drop(self.pool.work(async move |session| {
                drop(queued);
                let result = session.batch(notify).await;
                std::thread::sleep(LEAST_GAP);
                Ok(result?)
            }));
        }
    }
}

/// Listens on a thread of its own until `wake` says that its worker is gone.
pub(super) fn watch(database: Arc<Database>, wake: OnNotification) {
    let Some([_, listen]) = database.dialect.and_then(|dialect| dialect.notify_and_listen()) else {
        return;
    };
    let keep_listening = move || {
        let mut line = PooledConnection::new(database);
        while let Err(error) = line.run(false, async |session| {
            session.batch(listen).await?;
            while wake(session.notified(Duration::from_secs(3)).await?) {}
            Ok(())
        }) && wake(false)
        {
            tracing::debug!(
                error = error.to_string(),
                "cannot listen for wake-ups; polling goes on"
            );
            std::thread::sleep(Duration::from_secs(1));
        }
    };
    if let Err(error) =
        std::thread::Builder::new().name("thorn-listen".into()).spawn(keep_listening)
    {
        tracing::warn!(%error, "cannot listen for wake-ups; polling goes on");
    }
}
