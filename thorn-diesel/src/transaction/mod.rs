//! Transactions and hooked connections: where statements run and events are stored.
//!
//! This file has the public types. A call on one of them goes to `hooked_call`, a statement on to
//! `write`, and the end of a transaction or savepoint to `level`.

mod at_commit;
mod buffer;
mod captured_writes;
mod erased;
mod hooked_call;
mod hooked_on;
mod level;
mod listener;
mod loan;
mod mark;
mod scope;
mod shared;
mod state;
mod trigger_context;
mod write;

use std::fmt;
use std::sync::Arc;

use thorn_core::internal::{EventEnvironment, NewEvent};
use thorn_core::{Context, Outbox};
use uuid::Uuid;

use self::hooked_call::MadeOn;
pub(crate) use self::hooked_call::Operation;
pub use self::hooked_call::{EventBuilder, HookedCall};
pub use self::hooked_on::HookedOn;
use self::level::{AsErased, Level};
use self::loan::Loan;
use self::scope::Scope;
pub(crate) use self::shared::{RecordedEvents, Shared};
pub(crate) use self::state::TransactionState;
pub use self::write::HookedStatement;
use crate::backend::{Backend, Connection};
use crate::connection::{Async, Blocking, Isolation, Mode, wait};
use crate::error::{Error, Result};

/// What a hooked statement runs on: a [`Transaction`] or a [`Hooked`] connection. It cannot be
/// implemented elsewhere. A function that also runs plain queries takes a [`HookedOn`].
#[diagnostic::on_unimplemented(
    message = "a hooked statement cannot run on a `{Self}`",
    label = "pass the `tx` of `thorn.transaction(conn, |tx| ..)`, or `&mut thorn.on(conn)`"
)]
pub trait HookedConnection: Send {
    /// Diesel's back end for the connection.
    type Backend: Backend;

    /// [`Blocking`] or [`Async`].
    type Mode: Mode;

    #[doc(hidden)]
    fn hooked_call(&mut self) -> HookedCall<'_, Self::Backend>;
}

/// `Result<T, Error>` on a blocking connection, and a future of that on an async one.
pub type Reply<'a, H, T> = <<H as HookedConnection>::Mode as Mode>::Output<'a, Result<T>>;

/// An open transaction or savepoint: the `tx` of [`Thorn::transaction`](crate::Thorn::transaction).
///
/// Run Thorn's statements on it, and Diesel's own on [`conn`](Self::conn). It is not a Diesel
/// connection itself, so a write cannot miss its events by accident.
pub struct Transaction<'t, C> {
    pub(crate) conn: &'t mut C,
    pub(crate) shared: &'t Shared,
    scope: &'t Scope,
}

impl<C: Connection> Transaction<'_, C> {
    /// Lends the plain connection, for Diesel's own queries.
    ///
    /// Their writes give no events, unless the model has `capture = triggers`. A function that is
    /// given the connection can still write with events in this transaction, through
    /// `thorn.on(conn)` or `thorn.transaction(conn, ..)`.
    ///
    /// A blocking connection to PostgreSQL first stores the events that the transaction has kept
    /// in memory. If that fails, so does the transaction, with that error.
    pub fn conn(&mut self) -> &mut C {
        if C::Mode::BLOCKING {
            wait(self.as_erased().store_buffered_before_loan());
        } else {
            self.scope.buffer.strand();
        }
        self.scope.state().health.mark_unverified();
        self.conn
    }

    /// Returns the context that [`Hooked::context`] attached, which is empty if none was.
    pub fn context(&self) -> &Context {
        &self.scope.context
    }

    fn reborrow(&mut self) -> Transaction<'_, C> {
        Transaction { conn: self.conn, shared: self.shared, scope: self.scope }
    }

    /// Runs `body` in a savepoint. If it fails, its writes and events are undone and the
    /// transaction goes on.
    ///
    /// # Errors
    ///
    /// An error that `body` returns comes back as it is. Thorn's own are converted into `E`:
    ///
    /// - [`Error::Diesel`] if the savepoint cannot be made or released.
    /// - [`Error::Aborted`] if an error was ignored, earlier or in `body`, after which the
    ///   transaction cannot commit.
    pub fn transaction<T, E>(
        &mut self,
        body: impl FnOnce(&mut Transaction<'_, C>) -> Result<T, E>,
    ) -> Result<T, E>
    where
        C: Connection<Mode = Blocking>,
        E: From<Error> + 'static,
    {
        Level::new(self.reborrow()).run(None, body)
    }

    /// [`transaction`](Self::transaction) for an async connection.
    ///
    /// # Errors
    ///
    /// The same as for [`transaction`](Self::transaction).
    pub async fn transaction_async<T, E>(
        &mut self,
        body: impl AsyncFnOnce(&mut Transaction<'_, C>) -> Result<T, E>,
    ) -> Result<T, E>
    where
        C: Connection<Mode = Async>,
        E: From<Error> + 'static,
    {
        Level::new(self.reborrow()).run_async(None, body).await
    }
}

impl<C: Connection> HookedConnection for Transaction<'_, C> {
    type Backend = C::Backend;
    type Mode = C::Mode;

    fn hooked_call(&mut self) -> HookedCall<'_, C::Backend> {
        HookedCall::new::<C>(self.conn, self.shared, self.scope.clone(), MadeOn::Transaction)
    }
}

/// A connection on which Thorn's statements can run, from [`Thorn::on`](crate::Thorn::on).
///
/// Each statement on it commits together with its events, or joins the transaction that is open. If
/// Thorn opened that transaction, the statement shares its context and its listeners' calls too.
#[must_use]
pub struct Hooked<'c, C> {
    conn: &'c mut C,
    shared: &'c Shared,
    context: Context,
    isolation: Option<Isolation>,
    is_muted: bool,
}

impl<'c, C: Connection> Hooked<'c, C> {
    pub(crate) fn new(conn: &'c mut C, shared: &'c Shared) -> Self {
        Self { conn, shared, context: Context::new(), isolation: None, is_muted: false }
    }

    /// Attaches a request's context to all that is written through this. Inside an open transaction
    /// of Thorn's, what it leaves unset comes from that transaction's context.
    pub fn context(self, context: Context) -> Self {
        Self { context, ..self }
    }

    /// Sets the isolation level of the transactions that this opens.
    ///
    /// Inside an open transaction it is too late for that. There a single statement ignores the
    /// level, and [`transaction`](Self::transaction) fails with Diesel's `AlreadyInTransaction`.
    pub fn isolation(self, isolation: Isolation) -> Self {
        Self { isolation: Some(isolation), ..self }
    }

    /// Turns off the model events and listeners of what runs on this, as for a backfill.
    ///
    /// That holds for its statements and its transactions, and for models with `capture = triggers`
    /// too. Events that are sent by hand still go. A plain write on [`conn`](Self::conn) is in no
    /// such transaction, and so is not muted.
    ///
    /// ```
    /// # include!(concat!(env!("CARGO_MANIFEST_DIR"), "/src/doctest_setup.rs"));
    /// # fn main() { example!(|thorn, conn, events| {
    /// thorn.on(conn).muted().transaction(|tx| thorn_diesel::delete(articles::table).execute(tx))?;
    /// assert!(events.names().is_empty());
    /// # }); }
    /// ```
    pub fn muted(self) -> Self {
        Self { is_muted: true, ..self }
    }

    /// Lends the plain connection, for Diesel's own queries.
    ///
    /// Their writes give no events, unless the model has `capture = triggers`.
    pub fn conn(&mut self) -> &mut C {
        self.conn
    }

    /// Runs `body` in a transaction that has this context and isolation level.
    ///
    /// # Errors
    ///
    /// Those of [`Thorn::transaction`](crate::Thorn::transaction). If an isolation level is set and
    /// a transaction is already open, [`Error::Diesel`] holds `AlreadyInTransaction`.
    pub fn transaction<T, E>(
        &mut self,
        body: impl FnOnce(&mut Transaction<'_, C>) -> Result<T, E>,
    ) -> Result<T, E>
    where
        C: Connection<Mode = Blocking>,
        E: From<Error> + 'static,
    {
        let scope = &self.scope().for_transaction(self.shared);
        Level::new(Transaction { conn: self.conn, shared: self.shared, scope })
            .run(self.isolation, body)
    }

    /// [`transaction`](Self::transaction) for an async connection.
    ///
    /// # Errors
    ///
    /// The same as for [`transaction`](Self::transaction).
    pub async fn transaction_async<T, E>(
        &mut self,
        body: impl AsyncFnOnce(&mut Transaction<'_, C>) -> Result<T, E>,
    ) -> Result<T, E>
    where
        C: Connection<Mode = Async>,
        E: From<Error> + 'static,
    {
        let scope = &self.scope().for_transaction(self.shared);
        let level = Level::new(Transaction { conn: self.conn, shared: self.shared, scope });
        level.run_async(self.isolation, body).await
    }

    fn scope(&mut self) -> Scope {
        Scope::enter(self.conn.driver(), self.shared, &self.context).muted_if(self.is_muted)
    }
}

impl<C: Connection> HookedConnection for Hooked<'_, C> {
    type Backend = C::Backend;
    type Mode = C::Mode;

    fn hooked_call(&mut self) -> HookedCall<'_, C::Backend> {
        let scope = self.scope();
        HookedCall::new::<C>(self.conn, self.shared, scope, MadeOn::Connection(self.isolation))
    }
}

impl<C: Connection> Level<Transaction<'_, C>> {
    fn loan(&mut self) -> Result<Arc<Loan>> {
        Ok(Loan::new(self.tx.conn.driver(), self.tx.shared, self.tx.scope)?)
    }

    fn run<T, E: From<Error> + 'static>(
        mut self,
        isolation: Option<Isolation>,
        body: impl FnOnce(&mut Transaction<'_, C>) -> Result<T, E>,
    ) -> Result<T, E> {
        self.tx.as_erased().start_buffering(C::Mode::BLOCKING)?;
        wait(self.open(isolation))?;
        let result = self.loan()?.during(|| body(&mut self.tx));
        wait(self.close(&result)).map_err(Error::into_own::<E>)?;
        result
    }

    async fn run_async<T, E: From<Error> + 'static>(
        mut self,
        isolation: Option<Isolation>,
        body: impl AsyncFnOnce(&mut Transaction<'_, C>) -> Result<T, E>,
    ) -> Result<T, E> {
        self.tx.as_erased().start_buffering(C::Mode::BLOCKING)?;
        self.open(isolation).await?;
        let loan = self.loan()?;
        let result = loan.during_async(async { body(&mut self.tx).await }).await;
        self.close(&result).await.map_err(Error::into_own::<E>)?;
        result
    }
}

macro_rules! outboxes {
    ($($type:ident)*) => {$(
        impl<C: Connection> Outbox for $type<'_, C> {
            type Sent<'a> = <C::Mode as Mode>::Output<'a, Result<Uuid>> where Self: 'a;

            fn put(
                &mut self,
                build: impl FnOnce(EventEnvironment<'_>) -> Result<NewEvent, thorn_core::Error>,
            ) -> Self::Sent<'_> {
                let hooked_call = self.hooked_call();
                let event = build(hooked_call.environment());
                C::Mode::run(async move {
                    let event = event?;
                    let id = event.uuid;
                    hooked_call.run(Operation::SendEvent(Box::new(event))).await.map(|_| id)
                })
            }
        }

        impl<C> fmt::Debug for $type<'_, C> {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.debug_struct(stringify!($type)).finish_non_exhaustive()
            }
        }
    )*};
}

outboxes!(Transaction Hooked);
