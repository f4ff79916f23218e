//! Work of any size, done as many short calls. Each keeps to the deadline, and lets others have the
//! connections and the locks before the next.

use std::sync::Arc;
use std::time::{Duration, Instant};

use thorn_core::internal::StoreFuture;

use super::StoreConnection;
use super::pool::Pool;
use super::pooled_connection::Checkout;
use crate::error::Result;

/// The most deliveries or events that one transaction changes.
pub(super) const BATCH: usize = 500;

/// The longest that SQLite sleeps between two tries for its write lock.
const LONGEST_REST: Duration = Duration::from_millis(100);

pub(super) struct Batches {
    pub readers: Arc<Pool>,
    pub writers: Arc<Pool>,
    pub has_one_writer: bool,
}

impl Batches {
    /// Runs queries, with no lock.
    pub fn read<T: Send + 'static>(
        &self,
        job: impl AsyncFnOnce(&mut StoreConnection<'_>) -> Result<T> + Send + 'static,
    ) -> StoreFuture<T> {
        self.readers.run(Checkout::Tested, async |conn| conn.read_only(job).await)
    }

    /// Runs one transaction.
    ///
    /// SQLite has no queue for its write lock: other connections try for it now and then, and would
    /// miss the instant between two batches. So there the lock stays free for as long as it was held.
    pub fn write<T: Send + 'static>(
        &self,
        job: impl AsyncFnOnce(&mut StoreConnection<'_>) -> Result<T> + Send + 'static,
    ) -> StoreFuture<T> {
        let must_rest = self.has_one_writer;
        self.writers.run(Checkout::Tested, async move |conn| {
            let timed = conn.transaction(async |conn| Ok((Instant::now(), job(conn).await?)));
            let (locked_at, outcome) = timed.await?;
            if must_rest {
                // This is the connection's own thread, so no other batch can fill the gap.
                std::thread::sleep(locked_at.elapsed().min(LONGEST_REST));
            }
            Ok(outcome)
        })
    }
}
