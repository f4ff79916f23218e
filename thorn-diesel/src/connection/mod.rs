//! The connections that Thorn can hook, blocking and async, behind one interface.
//!
//! All of Thorn's logic is written once, as async code over a [`Driver`]. A blocking connection's
//! steps are finished by the time they return, so that same code runs on it with no runtime.

mod driver;
mod row;

use std::ops::DerefMut;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;

#[cfg(feature = "_async")]
pub(crate) use self::driver::async_driver;
#[cfg(any(feature = "async-postgres", feature = "async-mysql"))]
pub(crate) use self::driver::mark_broken;
pub use self::driver::{Driver, QueryFuture, RowReader, Session};
#[allow(unused_imports)]
pub(crate) use self::driver::{blocking_driver, shared_methods};
#[cfg(feature = "async-postgres")]
pub(crate) use self::row::Cell;
pub(crate) use self::row::view;
pub use self::row::{AnyRow, Fields};
use crate::backend::Backend;

/// A connection of Diesel or diesel-async that Thorn can hook. It cannot be implemented elsewhere.
#[diagnostic::on_unimplemented(
    message = "Thorn cannot hook a `{Self}`",
    note = "turn on the feature of `thorn-diesel` for this kind of connection, such \
            as `postgres` or `async-postgres`"
)]
pub trait Connection: Send + 'static {
    /// Diesel's back end for the connection.
    type Backend: Backend;

    /// [`Blocking`] or [`Async`].
    type Mode: Mode;

    #[doc(hidden)]
    fn driver(&mut self) -> &mut dyn Driver<Self::Backend>;
}

/// A [`Connection`], or a pool's handle on one. `Via` is inferred.
#[diagnostic::on_unimplemented(
    message = "Thorn cannot hook a `{Self}`",
    note = "pass `&mut` a connection of Diesel or diesel-async, or of their pools",
    note = "each kind of connection needs its feature of `thorn-diesel`, such \
            as `postgres` or `async-postgres`"
)]
pub trait AsConnection<Via> {
    /// The connection itself.
    type Connection: Connection;

    #[doc(hidden)]
    fn as_connection(&mut self) -> &mut Self::Connection;
}

pub struct Itself;
pub struct Pointer;

#[diagnostic::do_not_recommend]
impl<C: Connection> AsConnection<Itself> for C {
    type Connection = C;

    fn as_connection(&mut self) -> &mut C {
        self
    }
}

#[diagnostic::do_not_recommend]
impl<P: DerefMut<Target: Connection + Sized>> AsConnection<Pointer> for P {
    type Connection = P::Target;

    fn as_connection(&mut self) -> &mut P::Target {
        self
    }
}

/// Whether a connection's calls return their results, or futures of them.
pub trait Mode: Sealed + 'static {
    /// `T`, or a future of it.
    type Output<'a, T: 'a>;

    #[doc(hidden)]
    const BLOCKING: bool;

    #[doc(hidden)]
    fn run<'a, T: 'a>(steps: impl Future<Output = T> + Send + 'a) -> Self::Output<'a, T>;
}

pub trait Sealed {}

/// The [`Mode`] of Diesel's connections.
#[derive(Debug)]
pub enum Blocking {}

/// The [`Mode`] of diesel-async's connections.
#[derive(Debug)]
pub enum Async {}

impl Sealed for Blocking {}
impl Sealed for Async {}

impl Mode for Blocking {
    type Output<'a, T: 'a> = T;
    const BLOCKING: bool = true;

    fn run<'a, T: 'a>(steps: impl Future<Output = T> + Send + 'a) -> T {
        wait(steps)
    }
}

impl Mode for Async {
    type Output<'a, T: 'a> = BoxFuture<'a, T>;
    const BLOCKING: bool = false;

    fn run<'a, T: 'a>(steps: impl Future<Output = T> + Send + 'a) -> BoxFuture<'a, T> {
        Box::pin(steps)
    }
}

/// Blocks on `steps`. Those of a blocking connection are done at the first poll.
pub(crate) fn wait<T>(steps: impl Future<Output = T>) -> T {
    // Inside a tokio task, its budget could otherwise stop a channel from ever being read.
    let mut steps = std::pin::pin!(tokio::task::unconstrained(steps));
    steps.as_mut().now_or_never().unwrap_or_else(|| pollster::block_on(steps))
}
