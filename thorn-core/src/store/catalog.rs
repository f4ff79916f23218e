//! What the engine asks of the database to keep the catalog.

use super::StoreFuture;
use crate::catalog::EventTypeRow;

/// Reads and changes the declared event types.
pub trait CatalogStore: Send + Sync {
    /// Adds or replaces rows. It then cancels, in batches, what is pending for owners of the types that
    /// have become internal.
    fn declare(&self, rows: Vec<EventTypeRow>) -> StoreFuture<()>;

    /// All rows, or only those of the type called `name`.
    fn event_types(&self, name: Option<String>) -> StoreFuture<Vec<EventTypeRow>>;

    /// Deletes the rows of a type.
    fn remove(&self, name: String) -> StoreFuture<()>;
}
