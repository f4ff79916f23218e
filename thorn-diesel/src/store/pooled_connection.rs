//! One of the store's connections: opening it, running a job on it, and knowing when to replace it.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::SeqCst};
use std::time::{Duration, Instant};

use thorn_core::{Clock, Error as ThornError};

use super::database::cannot_connect;
use super::deadline::{Deadline, server_limit};
use super::threads::Threads;
use super::{Database, Opened, StoreConnection, migrate};
use crate::connection::{Session, load_value};
use crate::error::{Error, Result};
use crate::sql::Sql;

/// A connection discards its plans whenever its calls have taken this long in all. To plan anew costs a
/// hundredth of that, and a plan that has gone bad as the queue grew uses the time up soon.
const WORK_BETWEEN_PLANS: Duration = Duration::from_millis(200);

/// What all connections of one store are made from.
#[derive(Clone)]
pub(crate) struct Connector {
    /// `None` for a `Thorn` that only records.
    pub database: Option<Arc<Database>>,
    pub clock: Clock,
    /// The deadline of each call, if calls have one.
    pub timeout: Option<Duration>,
    /// Whether the connections keep their statements prepared, where they may.
    pub prepares: bool,
    pub abandoned: Arc<AbandonedCalls>,
    pub threads: Arc<Threads>,
}

impl Connector {
    pub fn database(&self) -> Result<&Arc<Database>> {
        let only_records = "this `Thorn` only records events; build one with `connect`";
        Ok(self.database.as_ref().ok_or_else(|| cannot_connect(only_records))?)
    }
}

/// The calls of one store that were given up while they ran.
#[derive(Default)]
pub(crate) struct AbandonedCalls {
    /// How many there have been.
    pub total: AtomicU64,
    /// How many of their threads are still blocked.
    pub threads: AtomicUsize,
}

/// What to do about a connection that may have died while it was idle.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Checkout {
    /// Test it first, and replace it if it is dead. This is for callers who will not try again.
    Tested,
    /// Use it as it is, which saves a round trip. A worker tries again after a failure anyway.
    Untested,
}

/// One thread's connection, opened when it is first needed and again after a failure.
pub(super) struct PooledConnection {
    connector: Connector,
    opened: Option<Opened>,
    /// How long its calls have taken since its plans were last discarded.
    worked: Duration,
    /// How many calls had been abandoned when it was last used.
    abandoned_before: u64,
    /// Drives the socket of an async connection.
    #[cfg(feature = "_async")]
    runtime: Option<Arc<tokio::runtime::Runtime>>,
}

impl PooledConnection {
    pub fn new(connector: Connector) -> Self {
        Self {
            connector,
            opened: None,
            worked: Duration::ZERO,
            abandoned_before: 0,
            #[cfg(feature = "_async")]
            runtime: None,
        }
    }

    /// Runs `job` on this thread. An async connection stops as soon as the call is abandoned. A
    /// blocking one cannot be interrupted, and stops before its next commit.
    pub fn run<T>(
        &mut self,
        checkout: Checkout,
        deadline: Option<&Deadline>,
        job: impl AsyncFnOnce(&mut StoreConnection<'_>) -> Result<T>,
    ) -> Result<T> {
        #[cfg(feature = "_async")]
        let runtime = self.runtime()?;
        let run = async {
            let Some(deadline) = deadline else {
                return self.run_async(checkout, None, job).await;
            };
            tokio::select! {
                biased;
                error = deadline.passed() => Err(error.into()),
                result = self.run_async(checkout, Some(deadline), job) => result,
            }
        };
        #[cfg(feature = "_async")]
        return runtime.block_on(run);
        #[cfg(not(feature = "_async"))]
        pollster::block_on(run)
    }

    /// A runtime needs open files, so one that could not be built is tried again for the next job.
    #[cfg(feature = "_async")]
    fn runtime(&mut self) -> Result<Arc<tokio::runtime::Runtime>> {
        if let Some(runtime) = &self.runtime {
            return Ok(runtime.clone());
        }
        let built = tokio::runtime::Builder::new_current_thread().enable_all().build();
        let runtime = built.map_err(|error| cannot_connect(&error.to_string()))?;
        Ok(self.runtime.insert(Arc::new(runtime)).clone())
    }

    /// The connection is kept for the next job unless the database failed or a transaction is open.
    async fn run_async<T>(
        &mut self,
        checkout: Checkout,
        deadline: Option<&Deadline>,
        job: impl AsyncFnOnce(&mut StoreConnection<'_>) -> Result<T>,
    ) -> Result<T> {
        let database = self.connector.database()?.clone();
        let Opened { mut session, dialect } = self.check_out(checkout, &database).await?;
        if self.worked >= WORK_BETWEEN_PLANS {
            self.worked = Duration::ZERO;
            session.batch_if(dialect.discard_plans()).await?;
        }
        let conn = &mut StoreConnection {
            session: &mut *session,
            dialect,
            clock: &self.connector.clock,
            deadline,
        };
        let began = Instant::now();
        let result = job(conn).await;
        self.worked += began.elapsed();
        if let Err(Error::Diesel(_)) = result {
            // If the tables are missing or too new, that says more than the database's own error.
            return match migrate::check(conn).await {
                Err(wrong_format @ Error::Thorn(_)) => Err(wrong_format),
                _ => result,
            };
        }
        let database_failed = matches!(result, Err(Error::Thorn(ThornError::Store(_))));
        if !database_failed && session.depth() == Ok(0) {
            self.opened = Some(Opened { session, dialect });
        }
        result
    }

    async fn check_out(&mut self, checkout: Checkout, database: &Database) -> Result<Opened> {
        // What silences one connection, such as a failover, mostly silences them all. Finding that
        // out for each would cost a deadline each.
        let abandoned = self.connector.abandoned.total.load(SeqCst);
        if std::mem::replace(&mut self.abandoned_before, abandoned) != abandoned {
            self.opened = None;
        }
        if let Some(mut opened) = self.opened.take()
            && (checkout == Checkout::Untested || is_alive(&mut *opened.session).await)
        {
            return Ok(opened);
        }
        let mut opened = database.connect_for_pool(self.connector.prepares).await?;
        if let Some(timeout) = self.connector.timeout {
            let setup = opened.dialect.set_up_session(server_limit(timeout));
            opened.session.batch_if(setup.as_deref()).await?;
        }
        Ok(opened)
    }
}

async fn is_alive(session: &mut dyn Session) -> bool {
    load_value::<i64>(session, &Sql::new("SELECT 1")).await.is_ok()
}
