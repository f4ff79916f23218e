//! The connections that Thorn can hook, blocking and async, behind one interface.
//!
//! All of Thorn's logic is written once, as async code over a [`Driver`]. A blocking connection's
//! futures are complete by the time they are returned, so that same code runs on it with no runtime.

mod backend;
mod driver;
mod macros;
mod mode;
mod query;
mod row;
mod sql;
mod transaction;

pub use self::backend::DriverBackend;
pub(crate) use self::backend::bind_scalar;
pub(crate) use self::driver::THORN_COMMENT;
pub use self::driver::{
    AnyModel, Driver, EachRow, Key, LoadedRow, QueryFuture, ResultFuture, RowReader, Session,
};
#[cfg(feature = "_async")]
pub(crate) use self::macros::async_driver;
#[cfg(any(feature = "async-postgres", feature = "async-mysql"))]
pub(crate) use self::macros::mark_broken;
#[allow(unused_imports)]
pub(crate) use self::macros::{blocking_driver, shared_methods};
pub(crate) use self::mode::wait;
pub use self::mode::{Async, Blocking, Mode};
pub use self::query::Query;
pub(crate) use self::query::render;
pub use self::row::AnyRow;
#[cfg(feature = "async-postgres")]
pub(crate) use self::row::Cell;
pub(crate) use self::row::view;
pub(crate) use self::sql::{load_column, load_rows, load_value};
#[cfg(feature = "_postgres")]
pub use self::transaction::BufferMark;
pub use self::transaction::{Committer, Isolation, TransactionDialect};
