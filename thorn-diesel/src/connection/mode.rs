//! Blocking and async calls.

use futures_util::FutureExt;
use futures_util::future::BoxFuture;

/// Whether a connection's calls return their results, or futures of them.
pub trait Mode: Sealed + 'static {
    /// `T`, or a future of it.
    type Output<'a, T: 'a>;

    #[doc(hidden)]
    const BLOCKING: bool;

    #[doc(hidden)]
    fn run<'a, T: 'a>(future: impl Future<Output = T> + Send + 'a) -> Self::Output<'a, T>;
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

    fn run<'a, T: 'a>(future: impl Future<Output = T> + Send + 'a) -> T {
        wait(future)
    }
}

impl Mode for Async {
    type Output<'a, T: 'a> = BoxFuture<'a, T>;
    const BLOCKING: bool = false;

    fn run<'a, T: 'a>(future: impl Future<Output = T> + Send + 'a) -> BoxFuture<'a, T> {
        Box::pin(future)
    }
}

/// Blocks on `future`. One that only uses a blocking connection is done at its first poll.
pub(crate) fn wait<T>(future: impl Future<Output = T>) -> T {
    // Inside a tokio task, a channel stays pending once the task has used up its cooperative budget,
    // and a task that blocks here would never get a new one.
    let mut future = std::pin::pin!(tokio::task::unconstrained(future));
    future.as_mut().now_or_never().unwrap_or_else(|| pollster::block_on(future))
}
