//! The store's connections, each on a thread of its own.
//!
//! A caller only waits for a message. So it can be a task of any runtime or a plain thread, and if
//! it goes away, its transaction still ends properly. For the same reason deadlines are kept by a
//! thread, the watchdog. It fails a call that is overdue, and lets a new thread take the place of
//! the one that is stuck.

use std::collections::{HashMap, VecDeque};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, mpsc};
use std::time::{Duration, Instant};

use thorn_core::Error as ThornError;
use thorn_core::internal::StoreFuture;
use tokio::sync::oneshot;

use super::StoreConnection;
use super::deadline::{Abandon, Deadline, no_answer};
use super::pooled_connection::{Checkout, Connector, PooledConnection};
use crate::error::{Error, Result};

/// While this many threads of one store are stuck in abandoned calls, it starts no more.
pub(crate) const MAX_ABANDONED_THREADS: usize = 64;

/// A connection that has had no job for this long is closed.
const IDLE_LIMIT: Duration = Duration::from_secs(60);

type Work = Box<dyn FnOnce(&mut PooledConnection, Option<&Deadline>) + Send>;

struct Job {
    work: Work,
    /// Fails the call, in place of its result.
    fail: oneshot::Sender<ThornError>,
    queued_at: Instant,
}

struct RunningJob {
    fail: oneshot::Sender<ThornError>,
    abandon: Abandon,
    started_at: Instant,
}

#[derive(Clone, Copy, Default, PartialEq, Eq, Hash)]
struct ThreadNumber(u64);

#[derive(Default)]
struct State {
    /// The threads that wait for a job. The last to finish is used first, so few stay in use.
    idle: Vec<(ThreadNumber, mpsc::Sender<()>)>,
    /// The jobs that wait for a thread.
    waiting: VecDeque<Job>,
    /// The jobs that run, if they have a deadline.
    running: HashMap<ThreadNumber, RunningJob>,
    /// Without those that were abandoned.
    threads: usize,
    last_thread: ThreadNumber,
    has_watchdog: bool,
    closed: bool,
}

/// Up to `size` connections, whose threads are started as they are needed.
pub(crate) struct Pool(Arc<Shared>);

struct Shared {
    connector: Connector,
    size: usize,
    state: Mutex<State>,
}

impl Pool {
    pub fn new(connector: Connector, size: usize) -> Self {
        Self(Arc::new(Shared { connector, size, state: Mutex::default() }))
    }

    /// Queues `job` at once. It runs whether or not the future is awaited.
    ///
    /// It may wait for a connection for as long as the timeout, and then has as long again to run.
    pub fn run<T: Send + 'static>(
        &self,
        checkout: Checkout,
        job: impl AsyncFnOnce(&mut StoreConnection<'_>) -> Result<T> + Send + 'static,
    ) -> StoreFuture<T> {
        let (finish, result) = oneshot::channel();
        let (fail, failure) = oneshot::channel();
        let work: Work = Box::new(move |connection, deadline| {
            // The caller may have gone away.
            let _ = finish.send(connection.run(checkout, deadline, job));
        });
        let queued = self.0.queue(Job { work, fail, queued_at: Instant::now() });
        Box::pin(async move {
            queued?;
            tokio::select! {
                biased;
                Ok(result) = result => result.map_err(Error::into_store_error),
                Ok(error) = failure => Err(error),
                else => Err(ThornError::Store("the call panicked".into())),
            }
        })
    }
}

impl Drop for Pool {
    /// Idle threads end now, and busy ones when no job is waiting.
    fn drop(&mut self) {
        let mut state = self.0.lock();
        state.closed = true;
        state.idle.clear();
    }
}

impl Shared {
    fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// How long a call may take. A wait for SQLite's write lock has a limit of its own, on top.
    fn call_limit(&self) -> Option<Duration> {
        let lock_wait = self.connector.database.as_ref().map(|database| database.lock_wait);
        Some(self.connector.timeout? + lock_wait.unwrap_or_default())
    }

    fn queue(self: &Arc<Self>, job: Job) -> Result<(), ThornError> {
        let mut state = self.lock();
        self.start_watchdog(&mut state)?;
        if let Some((_, wake)) = state.idle.pop() {
            // This cannot fail: a thread holds its receiver for as long as it is listed as idle.
            let _ = wake.send(());
        } else if state.threads < self.size
            && let Err(error) = self.start_thread(&mut state)
            && state.threads == 0
        {
            return Err(error);
        }
        state.waiting.push_back(job);
        Ok(())
    }

    fn start_thread(self: &Arc<Self>, state: &mut State) -> Result<(), ThornError> {
        if self.connector.abandoned.threads.load(SeqCst) >= MAX_ABANDONED_THREADS {
            let reason = format!(
                "{MAX_ABANDONED_THREADS} earlier calls still wait for it; restart this process if \
                 it is back"
            );
            return Err(ThornError::Store(reason.into()));
        }
        state.last_thread.0 += 1;
        let number = state.last_thread;
        let pool = self.clone();
        let started = self.connector.threads.spawn("thorn-store", move || pool.serve(number));
        started.map_err(cannot_start)?;
        state.threads += 1;
        Ok(())
    }

    /// The life of one connection's thread.
    fn serve(&self, number: ThreadNumber) {
        let mut connection = PooledConnection::new(self.connector.clone());
        while let Some((work, deadline)) = self.next_job(number) {
            // The job's caller hears of a panic when its channels close.
            let _ = catch_unwind(AssertUnwindSafe(|| work(&mut connection, deadline.as_ref())));
            if deadline.is_some() && self.lock().running.remove(&number).is_none() {
                self.connector.abandoned.threads.fetch_sub(1, SeqCst);
                return;
            }
        }
    }

    /// `None` if the thread should end: the pool has been dropped, or it has been idle for too long.
    fn next_job(&self, number: ThreadNumber) -> Option<(Work, Option<Deadline>)> {
        let idle_until = Instant::now() + self.idle_limit();
        let mut state = self.lock();
        loop {
            if let Some(job) = state.waiting.pop_front() {
                return Some(self.begin(&mut state, number, job));
            }
            let wait = idle_until.saturating_duration_since(Instant::now());
            if state.closed || wait.is_zero() {
                state.threads -= 1;
                return None;
            }
            let (wake, woken) = mpsc::channel();
            state.idle.push((number, wake));
            drop(state);
            let _ = woken.recv_timeout(wait);
            state = self.lock();
            state.idle.retain(|(other, _)| *other != number);
        }
    }

    fn begin(&self, state: &mut State, number: ThreadNumber, job: Job) -> (Work, Option<Deadline>) {
        let Some(timeout) = self.connector.timeout else {
            return (job.work, None);
        };
        let (deadline, abandon) = Deadline::new(timeout);
        let running = RunningJob { fail: job.fail, abandon, started_at: Instant::now() };
        state.running.insert(number, running);
        (job.work, Some(deadline))
    }

    fn idle_limit(&self) -> Duration {
        let Connector { database, timeout, .. } = &self.connector;
        match (database, timeout) {
            // Calls with no deadline are rare.
            (_, None) => Duration::ZERO,
            // The connection is closed from this side, before the server does it.
            (Some(database), Some(timeout)) if database.dialect.limits_idle_sessions() => {
                IDLE_LIMIT.min(*timeout / 2)
            }
            _ => IDLE_LIMIT,
        }
    }

    fn start_watchdog(self: &Arc<Self>, state: &mut State) -> Result<(), ThornError> {
        if let Some(call_limit) = self.call_limit().filter(|_| !state.has_watchdog) {
            let pool = self.clone();
            // It has no connection, so nobody needs to wait for its end.
            let watchdog = std::thread::Builder::new().name("thorn-deadline".to_owned());
            watchdog.spawn(move || pool.watch(call_limit)).map_err(cannot_start)?;
            state.has_watchdog = true;
        }
        Ok(())
    }

    /// The life of the watchdog. All jobs get the same time, so a new one is never due before those
    /// that it knows of, and it need not be woken.
    fn watch(self: &Arc<Self>, call_limit: Duration) {
        let mut oldest = Instant::now();
        loop {
            std::thread::sleep(call_limit.saturating_sub(oldest.elapsed()));
            let mut state = self.lock();
            self.abandon_overdue(&mut state, call_limit);
            let started = state.running.values().map(|job| job.started_at);
            match started.chain(state.waiting.front().map(|job| job.queued_at)).min() {
                Some(since) => oldest = since,
                None => return state.has_watchdog = false,
            }
        }
    }

    fn abandon_overdue(self: &Arc<Self>, state: &mut State, call_limit: Duration) {
        let is_overdue = |since: Instant| since.elapsed() >= call_limit;
        for (_, job) in state.running.extract_if(|_, job| is_overdue(job.started_at)) {
            tracing::warn!(
                after = ?call_limit,
                "abandoning a call to the database, and replacing its connection"
            );
            self.connector.abandoned.total.fetch_add(1, SeqCst);
            self.connector.abandoned.threads.fetch_add(1, SeqCst);
            state.threads -= 1;
            job.abandon.signal();
            let _ = job.fail.send(no_answer(call_limit));
        }
        while let Some(job) = state.waiting.pop_front_if(|job| is_overdue(job.queued_at)) {
            tracing::warn!(after = ?call_limit, "a call to the database got no connection");
            let _ = job.fail.send(no_answer(call_limit));
        }
        // Jobs that get no thread now fail at their own deadline.
        for _ in 0..state.waiting.len().min(self.size - state.threads) {
            let _ = self.start_thread(state);
        }
    }
}

fn cannot_start(error: std::io::Error) -> ThornError {
    ThornError::Store(error.into())
}
