//! The error of hooked statements, transactions and `Thorn`.

mod listener;

use diesel::result::Error as DieselError;
use thorn_core::Error as ThornError;

pub use self::listener::ListenerError;

pub(crate) type Result<T, E = Error> = std::result::Result<T, E>;

/// The error of Thorn's statements and transactions, and of the methods of [`Thorn`](crate::Thorn).
///
/// It converts from and into Diesel's error, so a function that returns `QueryResult` can use `?`
/// on a hooked statement. [`IntoQueryResult`] converts a whole result.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A statement failed as it would have in Diesel, whose error is the `source()`.
    // `transparent` would leave Diesel's error out of the chain of sources.
    #[error("{0}")]
    Diesel(#[from] DieselError),

    /// An event, subscription or setting was refused, or Thorn's own tables could not be used.
    #[error(transparent)]
    Thorn(#[from] ThornError),

    /// Thorn cannot tell which rows a statement wrote, so the statement was undone.
    #[error("cannot hook this write to {table}: {reason}")]
    #[non_exhaustive]
    Unhookable {
        /// The table.
        table: String,
        /// Why not, and what to do instead.
        reason: &'static str,
    },

    /// The transaction was rolled back, because it went on after an error that left it unable to
    /// commit.
    ///
    /// To carry on after an error, run the part that may fail in
    /// [`Transaction::transaction`](crate::Transaction::transaction).
    #[error(
        "the transaction was rolled back, because an error inside it was ignored ({0}); \
         to carry on after an error, run the failing part in `tx.transaction(..)`"
    )]
    Aborted(String),

    /// A listener returned an error, so the transaction was rolled back or the read failed.
    #[error(transparent)]
    Listener(ListenerError),

    /// The write was undone, because it needs Thorn to see the commit of a transaction of Diesel's.
    ///
    /// An [`AfterResourceChanged`](crate::AfterResourceChanged) listener and an
    /// [eager](crate::Handler::eager) handler both wait for the commit. Open the transaction with
    /// [`Thorn::transaction`](crate::Thorn::transaction) instead.
    #[error(
        "{0}, but Thorn cannot see this transaction commit; open it with `thorn.transaction`, not \
         with Diesel"
    )]
    UnknownCommit(String),

    /// A listener wants the write but cannot use its connection, so the write was undone.
    #[error(
        "a listener of {table} needs a `{wanted}`; write through such a connection, or give the \
         listener this one's type"
    )]
    #[non_exhaustive]
    WrongConnection {
        /// The table.
        table: &'static str,
        /// The type of connection that the listener was registered for.
        wanted: &'static str,
    },
}

impl From<Error> for DieselError {
    fn from(error: Error) -> Self {
        match error {
            Error::Diesel(error) => error,
            other => Self::QueryBuilderError(Box::new(other)),
        }
    }
}

impl Error {
    /// Returns the error that a listener gave, if this is [`Error::Listener`] and holds an `E`.
    pub fn listener_error<E: 'static>(&self) -> Option<&E> {
        match self {
            Self::Listener(error) => error.downcast_ref(),
            _ => None,
        }
    }

    /// As the caller's error type. A listener's error that has this type is given back as it is.
    pub(crate) fn into_own<E: From<Self> + 'static>(self) -> E {
        match self {
            Self::Listener(error) => {
                error.downcast().unwrap_or_else(|error| Self::Listener(error).into())
            }
            other => other.into(),
        }
    }

    /// As an error of Thorn's own tables.
    pub(crate) fn into_store_error(self) -> ThornError {
        match self {
            Self::Thorn(error) => error,
            other => ThornError::Store(Box::new(other)),
        }
    }
}

pub trait Sealed {}

impl<T> Sealed for Result<T> {}

/// Gives the result of a hooked statement Diesel's error type.
///
/// ```
/// # include!(concat!(env!("CARGO_MANIFEST_DIR"), "/src/doctest_setup.rs"));
/// # fn main() { example!(|thorn, conn, events| {
/// fn remove(thorn: &Thorn, conn: &mut SqliteConnection, id: i32) -> QueryResult<Article> {
///     thorn_diesel::delete(articles::table.find(id)).get_result(&mut thorn.on(conn)).into_query_result()
/// }
/// assert_eq!(remove(&thorn, conn, 9).err(), Some(diesel::NotFound));
/// # }); }
/// ```
pub trait IntoQueryResult<T>: Sealed {
    /// Converts the error into Diesel's.
    ///
    /// # Errors
    ///
    /// It fails if `self` is an error. Diesel's errors stay as they are, and any other [`Error`] is
    /// boxed in a `QueryBuilderError`.
    fn into_query_result(self) -> diesel::QueryResult<T>;
}

impl<T> IntoQueryResult<T> for Result<T> {
    fn into_query_result(self) -> diesel::QueryResult<T> {
        self.map_err(DieselError::from)
    }
}

/// Diesel's `optional`, for the results of hooked statements.
pub trait OptionalResult<T>: Sealed {
    /// Turns Diesel's `NotFound`, which means that there was no row, into `Ok(None)`.
    ///
    /// # Errors
    ///
    /// Any other error is passed on. That includes [`ThornError::NotFound`].
    fn optional(self) -> Result<Option<T>>;

    /// Turns the error of an update that has nothing to set into `Ok(None)`.
    ///
    /// # Errors
    ///
    /// Any other error is passed on.
    fn optional_empty_changeset(self) -> Result<Option<T>>;
}

impl<T> OptionalResult<T> for Result<T> {
    fn optional_empty_changeset(self) -> Result<Option<T>> {
        match self {
            Err(Error::Diesel(DieselError::QueryBuilderError(cause)))
                if cause.is::<diesel::result::EmptyChangeset>() =>
            {
                Ok(None)
            }
            other => other.map(Some),
        }
    }

    fn optional(self) -> Result<Option<T>> {
        match self {
            Err(Error::Diesel(DieselError::NotFound)) => Ok(None),
            other => other.map(Some),
        }
    }
}
