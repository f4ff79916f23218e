//! `Thorn`: the handle that an application writes, sends and subscribes through.

mod builder;
mod database;
mod manage;

use std::fmt;
use std::sync::Arc;

use serde::Serialize;
use thorn_core::internal::{Admin, Engine, EventEnvironment, EventOptions, NewEvent};
use thorn_core::{BusEvent, Clock, Context, Event, Relay, Settings, Worker};
use uuid::Uuid;

pub use self::builder::Builder;
use crate::backend::{AsConnection, Connection};
use crate::capture::Capture;
use crate::connection::{Async, Blocking, wait};
use crate::error::{Error, Result};
use crate::listener::Listeners;
use crate::store::SqlStore;
use crate::testing::Recorder;
use crate::transaction::{Hooked, Transaction, TransactionState};

/// Thorn on one database. It is cheap to clone, and clones share everything.
///
/// Methods that reach the database block, and are safe to call inside a runtime. Each has a twin
/// that ends in `_async` and works with any runtime.
#[derive(Clone)]
pub struct Thorn(Arc<Shared>);

struct Shared {
    engine: Arc<Engine>,
    store: Arc<SqlStore>,
    capture: Arc<Capture>,
    options: Arc<EventOptions>,
    clock: Clock,
    listeners: Listeners,
    recorder: Option<Recorder>,
}

impl Thorn {
    /// Starts with the default settings, and no reverser, listener or handler.
    pub fn builder() -> Builder {
        Builder::default()
    }

    /// Runs `body` in a transaction. Its events are delivered if, and only if, that commits.
    ///
    /// `conn` is one of Diesel's connections, or a pooled one. An error or a panic rolls back. For a
    /// context or an isolation level, use `thorn.on(conn).context(..).transaction(..)`.
    ///
    /// ```
    /// # include!(concat!(env!("CARGO_MANIFEST_DIR"), "/src/doctest_setup.rs"));
    /// # fn main() { example!(|thorn, conn, events| {
    /// let outcome: Result<(), thorn_diesel::Error> = thorn.transaction(conn, |tx| {
    ///     thorn_diesel::delete(articles::table).execute(tx)?;
    ///     Err(diesel::result::Error::RollbackTransaction.into())
    /// });
    /// assert!(outcome.is_err() && events.names().is_empty());
    ///
    /// thorn.transaction(conn, |tx| Event::new("site.rebuilt").send(&[1, 2], tx))?;
    /// assert_eq!(events.names(), ["site.rebuilt"]);
    /// # }); }
    /// ```
    pub fn transaction<P, Via, T, E>(
        &self,
        conn: &mut P,
        body: impl FnOnce(&mut Transaction<'_, P::Connection>) -> Result<T, E>,
    ) -> Result<T, E>
    where
        P: AsConnection<Via, Connection: Connection<Mode = Blocking>>,
        E: From<Error> + 'static,
    {
        self.on(conn).transaction(body)
    }

    /// [`transaction`](Self::transaction) for diesel-async:
    /// `thorn.transaction_async(conn, async |tx| ..).await`.
    ///
    /// If the future is dropped half way, nothing commits, and a pool discards the connection.
    pub async fn transaction_async<P, Via, T, E>(
        &self,
        conn: &mut P,
        body: impl AsyncFnOnce(&mut Transaction<'_, P::Connection>) -> Result<T, E>,
    ) -> Result<T, E>
    where
        P: AsConnection<Via, Connection: Connection<Mode = Async>>,
        E: From<Error> + 'static,
    {
        self.on(conn).transaction_async(body).await
    }

    /// Hooks a connection without opening a transaction: `statement.execute(&mut thorn.on(conn))`.
    pub fn on<'c, P: AsConnection<Via>, Via>(
        &'c self,
        conn: &'c mut P,
    ) -> Hooked<'c, P::Connection> {
        Hooked::new(conn.as_connection(), self)
    }

    /// Sends an event in a transaction of Thorn's own, and gives its id.
    ///
    /// ```
    /// # include!(concat!(env!("CARGO_MANIFEST_DIR"), "/src/doctest_setup.rs"));
    /// # fn main() { example!(|thorn, conn, events| {
    /// thorn.send(&Event::new("backup.finished").subject("backups/7"), ["articles"])?;
    /// assert_eq!(events.assert_sent("backup.finished").data[0], "articles");
    /// # }); }
    /// ```
    pub fn send(&self, event: &Event, payload: impl Serialize) -> Result<Uuid> {
        wait(self.send_async(event, payload))
    }

    /// The async twin of [`send`](Self::send).
    pub async fn send_async(&self, event: &Event, payload: impl Serialize) -> Result<Uuid> {
        self.send_prepared(self.prepare(event, &payload)?).await
    }

    #[doc(hidden)]
    pub async fn send_prepared(&self, event: NewEvent) -> Result<Uuid> {
        let (id, mut state) = (event.uuid, TransactionState::default());
        if self.settings().is_sending() {
            state.events.extend(
                (self.is_recording() || self.engine().is_eager(&event.name)).then(|| event.clone()),
            );
            self.send_all([Ok(event)]).await?;
        }
        self.after_commit(&mut state, &Context::new()).await;
        Ok(id)
    }

    /// Publishes a typed event in a transaction of Thorn's own, and gives its id.
    pub fn publish(&self, event: &impl BusEvent) -> Result<Uuid> {
        self.send(&event.event(), event)
    }

    /// The async twin of [`publish`](Self::publish).
    pub async fn publish_async(&self, event: &impl BusEvent) -> Result<Uuid> {
        self.send_async(&event.event(), event).await
    }

    /// A worker that delivers this database's events, and runs this `Thorn`'s handlers.
    ///
    /// ```
    /// # #[cfg(not(feature = "sqlite"))] fn main() {}
    /// # #[cfg(feature = "sqlite")]
    /// # #[tokio::main(flavor = "current_thread")]
    /// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// # let folder = tempfile::tempdir()?;
    /// # let url = folder.path().join("blog.db").display().to_string();
    /// let thorn = thorn_diesel::Thorn::builder().connect(&url)?;
    /// thorn.migrate_async().await?;
    ///
    /// let worker = thorn.worker().spawn();
    /// // Serve requests, until it is time to stop.
    /// worker.shutdown().await?;
    /// # Ok(()) }
    /// ```
    pub fn worker(&self) -> Worker {
        self.0.engine.worker()
    }

    /// A relay that moves this database's events to the broker, in place of a worker.
    pub fn relay(&self) -> Relay {
        self.0.engine.relay()
    }

    #[doc(hidden)]
    pub fn admin(&self) -> Admin<'_> {
        self.0.engine.admin()
    }

    #[doc(hidden)]
    pub fn engine(&self) -> &Engine {
        &self.0.engine
    }

    #[doc(hidden)]
    pub fn prepare(
        &self,
        event: &Event,
        payload: &impl Serialize,
    ) -> Result<NewEvent, thorn_core::Error> {
        event.prepare(payload, self.environment(&Context::new()))
    }

    /// Stores all of `events` or none, and counts them.
    #[doc(hidden)]
    pub async fn send_all<I>(&self, events: I) -> Result<u64>
    where
        I: IntoIterator<Item = Result<NewEvent, thorn_core::Error>, IntoIter: Send + 'static>,
    {
        if !self.is_storing() {
            return Ok(events.into_iter().try_fold(0, |count, event| event.map(|_| count + 1))?);
        }
        let stored = self.engine().stores().outbox.append(Box::new(events.into_iter()));
        Ok(stored.await.inspect(|_| self.engine().wake())?)
    }

    pub(crate) fn settings(&self) -> &Settings {
        self.0.engine.settings()
    }

    pub(crate) fn clock(&self) -> &Clock {
        &self.0.clock
    }

    pub(crate) fn capture(&self) -> &Capture {
        &self.0.capture
    }

    pub(crate) fn listeners(&self) -> &Listeners {
        &self.0.listeners
    }

    pub(crate) fn environment<'a>(&'a self, context: &'a Context) -> EventEnvironment<'a> {
        EventEnvironment { options: &self.0.options, context }
    }

    pub(crate) fn is_recording(&self) -> bool {
        self.0.recorder.is_some()
    }

    /// Whether events go into Thorn's tables.
    pub(crate) fn is_storing(&self) -> bool {
        self.settings().is_sending() && !self.is_recording()
    }

    /// Whether plain Diesel's writes can give events, through triggers.
    pub(crate) fn captures(&self) -> bool {
        !self.0.capture.models().is_empty()
    }

    /// Does what waits for the commit of the transaction that `state` belongs to.
    pub(crate) async fn after_commit(&self, state: &mut TransactionState, context: &Context) {
        if state.stored || (self.captures() && self.is_storing()) {
            self.engine().wake();
        }
        if let Some(recorder) = &self.0.recorder {
            recorder.add(&state.events);
        }
        if !state.changes.is_empty() {
            self.listeners().after_commit(&state.changes, context).await;
        }
        for event in std::mem::take(&mut state.events) {
            self.engine().run_eager(event).await;
        }
    }
}

impl fmt::Debug for Thorn {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Thorn").field("settings", self.settings()).finish_non_exhaustive()
    }
}
