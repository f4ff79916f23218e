//! The store's connections, each on a thread of its own.
//!
//! A caller only waits for a message. So it can be a task of any runtime or a plain thread, and if
//! it goes away, its transaction still ends properly.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, Mutex, PoisonError, mpsc};

use thorn_core::Error as ThornError;
use thorn_core::internal::StoreFuture;
use tokio::sync::oneshot;

use super::{Database, migrate};
use crate::connection::Session;
use crate::error::{Error, Result};
use crate::sql::Sql;

type Job = Box<dyn FnOnce(&mut PooledConnection) + Send>;

/// One thread's connection, opened when it is first needed and again after a failure.
pub(super) struct PooledConnection {
    database: Arc<Database>,
    session: Option<Box<dyn Session>>,
    #[cfg(feature = "_async")]
    runtime: Option<tokio::runtime::Runtime>,
}

impl PooledConnection {
    pub fn new(database: Arc<Database>) -> Self {
        Self {
            database,
            session: None,
            #[cfg(feature = "_async")]
            runtime: tokio::runtime::Builder::new_current_thread().enable_all().build().ok(),
        }
    }

    /// With `verify`, a connection that died while idle is replaced before `job` sees it.
    pub fn run<T>(
        &mut self,
        verify: bool,
        job: impl AsyncFnOnce(&mut dyn Session) -> Result<T>,
    ) -> Result<T> {
        let steps = async {
            let mut kept = self.session.take();
            if verify
                && let Some(session) = &mut kept
                && Sql::new("SELECT 1").int(&mut **session).await.is_err()
            {
                kept = None;
            }
            let mut session = match kept {
                Some(session) => session,
                None => self.database.connect().await?,
            };
            let result = job(&mut *session).await;
            match result {
                // Tables that are missing explain the failure better than the database does.
                Err(Error::Diesel(error)) => match migrate::check(&mut *session).await {
                    Err(schema @ Error::Thorn(_)) => Err(schema),
                    _ => Err(error.into()),
                },
                result => {
                    self.session = (session.depth() == Ok(0)).then_some(session);
                    result
                }
            }
        };
        #[cfg(feature = "_async")]
        if let Some(runtime) = &self.runtime {
            return runtime.block_on(steps);
        }
        pollster::block_on(steps)
    }
}

/// The threads that wait for a job, last in first out so that the warmest connection is used.
#[derive(Default)]
struct Queue {
    idle: Vec<mpsc::Sender<Job>>,
    waiting: std::collections::VecDeque<Job>,
    threads: usize,
    closed: bool,
}

pub(super) struct Pool {
    database: Arc<Database>,
    queue: Arc<Mutex<Queue>>,
    size: usize,
}

impl Pool {
    pub fn new(database: Arc<Database>, size: usize) -> Self {
        Self { database, queue: Arc::default(), size }
    }

    /// Runs a job for a caller who will not try again.
    pub fn call<T: Send + 'static>(
        &self,
        job: impl AsyncFnOnce(&mut dyn Session) -> Result<T> + Send + 'static,
    ) -> StoreFuture<T> {
        self.submit(true, job)
    }

    /// Runs a job for a worker, which will.
    pub fn work<T: Send + 'static>(
        &self,
        job: impl AsyncFnOnce(&mut dyn Session) -> Result<T> + Send + 'static,
    ) -> StoreFuture<T> {
        self.submit(false, job)
    }

    fn submit<T: Send + 'static>(
        &self,
        verify: bool,
        job: impl AsyncFnOnce(&mut dyn Session) -> Result<T> + Send + 'static,
    ) -> StoreFuture<T> {
        let (done, result) = oneshot::channel();
        let started = self.dispatch(Box::new(move |line| drop(done.send(line.run(verify, job)))));
        Box::pin(async move {
            started.map_err(|error| ThornError::Store(error.into()))?;
            let result = result.await.map_err(|_| ThornError::Store("the call panicked".into()))?;
            result.map_err(Error::into_store_error)
        })
    }

    fn dispatch(&self, job: Job) -> std::io::Result<()> {
        let mut queue = self.queue.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(thread) = queue.idle.pop() {
            // The thread holds its receiver for as long as it is listed.
            drop(thread.send(job));
        } else if queue.threads < self.size {
            let (line, shared) = (self.database.clone(), self.queue.clone());
            std::thread::Builder::new()
                .name("thorn-store".into())
                .spawn(move || serve(PooledConnection::new(line), &shared, job))?;
            queue.threads += 1;
        } else {
            queue.waiting.push_back(job);
        }
        Ok(())
    }
}

fn serve(mut line: PooledConnection, queue: &Mutex<Queue>, first: Job) {
    let next = || {
        let mut queue = queue.lock().unwrap_or_else(PoisonError::into_inner);
        if queue.closed || !queue.waiting.is_empty() {
            return queue.waiting.pop_front();
        }
        let (sender, receiver) = mpsc::channel();
        queue.idle.push(sender);
        drop(queue);
        receiver.recv().ok()
    };
    for job in std::iter::once(first).chain(std::iter::from_fn(next)) {
        // The job's caller hears of a panic when its channel closes.
        let _ = catch_unwind(AssertUnwindSafe(|| job(&mut line)));
    }
}

impl Drop for Pool {
    fn drop(&mut self) {
        let mut queue = self.queue.lock().unwrap_or_else(PoisonError::into_inner);
        queue.closed = true;
        queue.idle.clear();
    }
}
