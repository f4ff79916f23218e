//! The API's tokens that expire. Those that do not are in the registry.
//!
//! They are kept apart because a server of storage format 1 takes every token in the registry for a
//! permanent one.
#![allow(missing_docs)]

use super::StoreFuture;
use crate::clock::Micros;

/// Keeps tokens for a time, by the database's clock. One that has expired is never found.
pub trait ExpiringTokens: Send + Sync {
    /// Stores a token, and gives the time at which it expires.
    fn add(&self, digest: String, caller: String, lifetime: Micros) -> StoreFuture<Micros>;

    /// All of them, or only the one with this `digest`.
    fn unexpired(&self, digest: Option<String>) -> StoreFuture<Vec<StoredToken>>;

    /// Deletes a token. Of all who try at once, one gets `true`.
    fn take(&self, digest: String) -> StoreFuture<bool>;
}

/// A bearer token of the REST API, as it is stored.
pub struct StoredToken {
    /// The digest of the token. The token itself is not stored.
    pub digest: String,
    /// Whom it stands for, in a form that only the server reads.
    pub caller: String,
    /// How long ago it was made.
    pub age: Micros,
    pub expires_at: Option<Micros>,
}
