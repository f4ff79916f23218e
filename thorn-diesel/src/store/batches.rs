//! Work of any size, done as many short calls. Each keeps to the deadline, and lets others have the
//! connections and the locks before the next.

use std::sync::Arc;

use thorn_core::internal::StoreFuture;

use super::StoreConnection;
use super::pool::Pool;
use super::pooled_connection::Checkout;
use crate::error::Result;

/// The most deliveries or events that one transaction changes.
pub(super) const BATCH: usize = 500;

pub(super) struct Batches {
    pub readers: Arc<Pool>,
    pub writers: Arc<Pool>,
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
    pub fn write<T: Send + 'static>(
        &self,
        job: impl AsyncFnOnce(&mut StoreConnection<'_>) -> Result<T> + Send + 'static,
    ) -> StoreFuture<T> {
        self.writers.run(Checkout::Tested, async |conn| conn.transaction(job).await)
    }
}
