//! The store's connections, each on a thread of its own.
//!
//! A caller only waits for a message. So it can be a task of any runtime or a plain thread, and if
//! it goes away, its transaction still ends properly.

use std::collections::VecDeque;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, mpsc};

use thorn_core::internal::StoreFuture;
use thorn_core::{Clock, Error as ThornError};
use tokio::sync::oneshot;

use super::database::cannot_connect;
use super::{Database, StoreConnection, migrate};
use crate::connection::{Session, load_value};
use crate::error::{Error, Result};
use crate::sql::Sql;

/// What all connections of one store are made from.
#[derive(Clone)]
pub(super) struct Connector {
    /// `None` for a `Thorn` that only records.
    pub database: Option<Arc<Database>>,
    pub clock: Clock,
}

/// What to do about a connection that may have died while it was idle.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Checkout {
    /// Test it first, and replace it if it is dead. This is for callers who will not try again.
    Tested,
    /// Use it as it is, which saves a round trip. A worker tries again after a failure anyway.
    Untested,
}

/// One thread's connection, opened when it is first needed and again after a failure.
pub(super) struct PooledConnection {
    connector: Connector,
    session: Option<Box<dyn Session>>,
    /// Drives the socket of an async connection.
    #[cfg(feature = "_async")]
    runtime: Option<Arc<tokio::runtime::Runtime>>,
}

impl PooledConnection {
    pub fn new(connector: Connector) -> Self {
        Self {
            connector,
            session: None,
            #[cfg(feature = "_async")]
            runtime: tokio::runtime::Builder::new_current_thread()
                .enable_all()
                .build()
                .ok()
                .map(Arc::new),
        }
    }

    /// Runs `job` to its end, on this thread.
    pub fn run<T>(
        &mut self,
        checkout: Checkout,
        job: impl AsyncFnOnce(&mut StoreConnection<'_>) -> Result<T>,
    ) -> Result<T> {
        #[cfg(feature = "_async")]
        if let Some(runtime) = self.runtime.clone() {
            return runtime.block_on(self.run_async(checkout, job));
        }
        pollster::block_on(self.run_async(checkout, job))
    }

    /// The connection is kept for the next job unless the database failed or a transaction is open.
    async fn run_async<T>(
        &mut self,
        checkout: Checkout,
        job: impl AsyncFnOnce(&mut StoreConnection<'_>) -> Result<T>,
    ) -> Result<T> {
        let Connector { database, clock } = &self.connector;
        let database = database.as_ref().ok_or_else(|| {
            cannot_connect("this `Thorn` only records events; build one with `connect`")
        })?;
        let mut session = check_out(self.session.take(), checkout, database).await?;
        let conn =
            &mut StoreConnection { session: &mut *session, dialect: database.dialect, clock };
        let result = job(conn).await;
        if let Err(Error::Diesel(_)) = result {
            // If the tables are missing or too new, that says more than the database's own error.
            return match migrate::check(conn).await {
                Err(wrong_format @ Error::Thorn(_)) => Err(wrong_format),
                _ => result,
            };
        }
        if session.depth() == Ok(0) {
            self.session = Some(session);
        }
        result
    }
}

async fn check_out(
    idle: Option<Box<dyn Session>>,
    checkout: Checkout,
    database: &Database,
) -> Result<Box<dyn Session>> {
    if let Some(mut session) = idle
        && (checkout == Checkout::Untested || is_alive(&mut *session).await)
    {
        return Ok(session);
    }
    Ok(database.connect().await?)
}

async fn is_alive(session: &mut dyn Session) -> bool {
    load_value::<i64>(session, &Sql::new("SELECT 1")).await.is_ok()
}

type Job = Box<dyn FnOnce(&mut PooledConnection) + Send>;

#[derive(Default)]
struct PoolState {
    /// The threads that wait for a job. The last to finish is used first, so few stay in use.
    idle: Vec<mpsc::Sender<Job>>,
    /// The jobs that wait for a thread.
    waiting: VecDeque<Job>,
    threads: usize,
    closed: bool,
}

/// Up to `size` connections, whose threads are started as they are needed.
pub(super) struct Pool {
    connector: Connector,
    state: Arc<Mutex<PoolState>>,
    size: usize,
}

impl Pool {
    pub fn new(connector: Connector, size: usize) -> Self {
        Self { connector, state: Arc::default(), size }
    }

    /// Queues `job` at once. It runs whether or not the future is awaited.
    pub fn run<T: Send + 'static>(
        &self,
        checkout: Checkout,
        job: impl AsyncFnOnce(&mut StoreConnection<'_>) -> Result<T> + Send + 'static,
    ) -> StoreFuture<T> {
        let (sender, result) = oneshot::channel();
        let started = self.dispatch(Box::new(move |connection| {
            // The caller may have gone away.
            let _ = sender.send(connection.run(checkout, job));
        }));
        Box::pin(async move {
            started.map_err(|error| ThornError::Store(error.into()))?;
            let result = result.await.map_err(|_| ThornError::Store("the call panicked".into()))?;
            result.map_err(Error::into_store_error)
        })
    }

    fn dispatch(&self, job: Job) -> std::io::Result<()> {
        let mut state = lock(&self.state);
        if let Some(thread) = state.idle.pop() {
            // This cannot fail: a thread holds its receiver for as long as it is listed as idle.
            let _ = thread.send(job);
        } else if state.threads < self.size {
            let connector = self.connector.clone();
            let shared = self.state.clone();
            std::thread::Builder::new()
                .name("thorn-store".into())
                .spawn(move || serve(PooledConnection::new(connector), &shared, job))?;
            state.threads += 1;
        } else {
            state.waiting.push_back(job);
        }
        Ok(())
    }
}

impl Drop for Pool {
    /// Idle threads end now, and busy ones when no job is waiting.
    fn drop(&mut self) {
        let mut state = lock(&self.state);
        state.closed = true;
        state.idle.clear();
    }
}

fn lock(state: &Mutex<PoolState>) -> MutexGuard<'_, PoolState> {
    state.lock().unwrap_or_else(PoisonError::into_inner)
}

/// The life of one thread.
fn serve(mut connection: PooledConnection, state: &Mutex<PoolState>, first: Job) {
    let mut next = Some(first);
    while let Some(job) = next {
        // The job's caller hears of a panic when its channel closes.
        let _ = catch_unwind(AssertUnwindSafe(|| job(&mut connection)));
        next = wait_for_job(state);
    }
}

/// `None` once the pool has been dropped and no job is waiting.
fn wait_for_job(state: &Mutex<PoolState>) -> Option<Job> {
    let mut state = lock(state);
    if state.closed || !state.waiting.is_empty() {
        return state.waiting.pop_front();
    }
    let (sender, receiver) = mpsc::channel();
    state.idle.push(sender);
    drop(state);
    receiver.recv().ok()
}
