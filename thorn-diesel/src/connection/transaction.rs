//! How a transaction begins.

/// A transaction's isolation level. On SQLite every transaction is serializable.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Isolation {
    /// Each statement sees what had committed when it began.
    ReadCommitted,
    /// All see what had committed when the first began.
    RepeatableRead,
    /// Transactions act as if they ran one after another.
    Serializable,
}

impl Isolation {
    #[cfg(any(feature = "_postgres", feature = "_mysql"))]
    pub(crate) fn sql(self) -> &'static str {
        match self {
            Self::ReadCommitted => "READ COMMITTED",
            Self::RepeatableRead => "REPEATABLE READ",
            Self::Serializable => "SERIALIZABLE",
        }
    }
}
