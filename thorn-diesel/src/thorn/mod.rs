//! `Thorn`: the handle that an application writes, sends and subscribes through.

mod around_migration;
mod builder;
mod database;
mod manage;
#[cfg(all(test, feature = "sqlite"))]
mod tests;
pub(crate) mod url;

use std::fmt;
use std::sync::Arc;

use serde::Serialize;
use thorn_core::internal::{Admin, Engine, NewEvent};
use thorn_core::{BusEvent, Context, Event, Relay, Worker};
use uuid::Uuid;

pub use self::builder::Builder;
use crate::backend::{AsConnection, Connection};
use crate::connection::{Async, Blocking, wait};
use crate::error::{Error, Result};
use crate::store::SqlStore;
use crate::transaction::{Hooked, Shared, Transaction, TransactionState};

/// The handle through which an application writes with events, and manages its webhooks.
///
/// Make one for each database with [`Thorn::builder`]. It is cheap to clone, and clones share
/// everything.
///
/// Methods that reach the database block, and are safe to call inside a runtime. Each has a twin
/// that ends in `_async` and works with any runtime.
///
/// Dropping the last clone closes its connections, and waits up to two seconds for that. Do so
/// before the process ends: libpq can crash a process that exits while a thread is using it.
///
/// # Errors
///
/// The methods that take no connection use Thorn's own connections. They fail with
/// [`Error::Thorn`], which holds a [`ThornError`](crate::ThornError). Each method names the errors
/// that are its own, and these two are shared by all:
///
/// - `ThornError::Store` if the database cannot be reached, refuses a statement, or does not answer
///   within the `database_timeout` setting. A [recording](Builder::recording) `Thorn` has no
///   database, so it gives this error too, except when it sends or publishes an event.
/// - `ThornError::Schema` if Thorn's tables are missing or out of date, which
///   [`migrate`](Self::migrate) mends, or were written by a newer release of Thorn.
#[derive(Clone)]
pub struct Thorn {
    shared: Arc<Shared>,
    store: Arc<SqlStore>,
    accepts_trigger_limits: bool,
}

impl Thorn {
    /// Starts to build a `Thorn`, with the default settings and no listener or handler.
    pub fn builder() -> Builder {
        Builder::default()
    }

    /// Runs `body` in a transaction. Its events are delivered if, and only if, that commits.
    ///
    /// `conn` is one of Diesel's connections, or a pooled one. An error or a panic rolls back. For
    /// a context or an isolation level, use `thorn.on(conn).context(..).transaction(..)`.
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
    ///
    /// # Errors
    ///
    /// An error that `body` returns comes back as it is. Thorn's own are converted into `E`:
    ///
    /// - [`Error::Diesel`] if the transaction cannot begin or commit.
    /// - [`Error::Aborted`] if `body` ignored an error after which the transaction cannot commit.
    /// - [`Error::Listener`] if a [`ResourceChanged`](crate::ResourceChanged) listener fails. If
    ///   the listener's error is an `E`, it comes back as it is.
    /// - The [errors of a hooked statement](crate::RunHooked#errors), from the work that waits for
    ///   the commit, such as building the [`at_commit`](crate::ModelEvent::at_commit) events.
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
    ///
    /// # Errors
    ///
    /// The same as for [`transaction`](Self::transaction).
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

    /// Wraps a connection so that Thorn's statements can run on it, without opening a transaction.
    ///
    /// Use it as in `statement.execute(&mut thorn.on(conn))`. If `conn` comes from
    /// [`Transaction::conn`], what is written joins that transaction.
    pub fn on<'c, P: AsConnection<Via>, Via>(
        &'c self,
        conn: &'c mut P,
    ) -> Hooked<'c, P::Connection> {
        Hooked::new(conn.as_connection(), &self.shared)
    }

    /// Sends an event that belongs to no transaction of yours, and returns its id.
    ///
    /// The event is stored at once, and a [worker](Self::worker) delivers it. To send it only if
    /// your own writes commit, use [`Event::send`].
    ///
    /// ```
    /// # include!(concat!(env!("CARGO_MANIFEST_DIR"), "/src/doctest_setup.rs"));
    /// # fn main() { example!(|thorn, conn, events| {
    /// thorn.send(&Event::new("backup.finished").subject("backups/7"), ["articles"])?;
    /// assert_eq!(events.assert_sent("backup.finished").data[0], "articles");
    /// # }); }
    /// ```
    ///
    /// # Errors
    ///
    /// `ThornError::Invalid` or `ThornError::Event` if the [event is refused](Event#errors), and
    /// the [shared errors](Thorn#errors).
    pub fn send(&self, event: &Event, payload: impl Serialize) -> Result<Uuid> {
        wait(self.send_async(event, payload))
    }

    /// The async twin of [`send`](Self::send).
    ///
    /// # Errors
    ///
    /// The same as for [`send`](Self::send).
    pub async fn send_async(&self, event: &Event, payload: impl Serialize) -> Result<Uuid> {
        self.send_prepared(self.prepare(event, &payload)?).await
    }

    #[doc(hidden)]
    pub async fn send_prepared(&self, event: NewEvent) -> Result<Uuid> {
        let id = event.uuid;
        let mut state = TransactionState::default();
        if self.shared.is_sending() {
            if self.shared.needs_after_commit(&event) {
                state.events.push(event.clone());
            }
            if self.shared.is_storing() {
                self.engine().stores().outbox.append(vec![event]).await?;
                self.engine().wake();
            }
        }
        self.shared.after_commit(state).await;
        Ok(id)
    }

    /// Sends a struct that derives `BusEvent`, outside any transaction of yours, and returns its
    /// id.
    ///
    /// # Errors
    ///
    /// The same as for [`send`](Self::send).
    pub fn publish(&self, event: &impl BusEvent) -> Result<Uuid> {
        self.send(&event.event(), event)
    }

    /// The async twin of [`publish`](Self::publish).
    ///
    /// # Errors
    ///
    /// The same as for [`send`](Self::send).
    pub async fn publish_async(&self, event: &impl BusEvent) -> Result<Uuid> {
        self.send_async(&event.event(), event).await
    }

    /// Makes a worker, which delivers this database's events and runs this `Thorn`'s handlers.
    ///
    /// No webhook is sent until a worker runs, in this process or in another.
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
        self.shared.engine.worker()
    }

    /// Makes a relay, which moves this database's events to a message broker, in place of a worker.
    pub fn relay(&self) -> Relay {
        self.shared.engine.relay()
    }

    /// What `thorn-server` needs beyond the public methods.
    #[doc(hidden)]
    pub fn admin(&self) -> Admin<'_> {
        self.shared.engine.admin()
    }

    fn engine(&self) -> &Engine {
        &self.shared.engine
    }

    #[doc(hidden)]
    pub fn prepare(
        &self,
        event: &Event,
        payload: &impl Serialize,
    ) -> Result<NewEvent, thorn_core::Error> {
        event.prepare(payload, self.shared.environment(&Context::new()))
    }

    /// Stores all of `events` or none, and counts them.
    #[doc(hidden)]
    pub async fn send_all<I>(&self, events: I) -> Result<u64>
    where
        I: IntoIterator<Item = Result<NewEvent, thorn_core::Error>, IntoIter: Send + 'static>,
    {
        if !self.shared.is_storing() {
            return Ok(events.into_iter().try_fold(0, |count, event| event.map(|_| count + 1))?);
        }
        let stored = self.engine().stores().outbox.import(Box::new(events.into_iter()));
        Ok(stored.await.inspect(|_| self.engine().wake())?)
    }
}

impl fmt::Debug for Thorn {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Thorn").field("settings", self.engine().settings()).finish_non_exhaustive()
    }
}
