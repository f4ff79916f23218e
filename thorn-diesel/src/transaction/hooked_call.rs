//! One call on a hooked connection, and whether it needs a transaction of its own.

use thorn_core::internal::{EventEnvironment, EventFlags, NewEvent};

use super::erased::ErasedTransaction;
use super::level::Level;
use super::scope::Scope;
use super::{HookedStatement, Shared};
use crate::backend::{Backend, Connection};
use crate::connection::{Driver, Isolation, Mode, Query, ResultFuture, RowReader};
use crate::error::Result;
use crate::model::Resource;
use crate::write::{Action, AnyChange, Fragment, StatementLevel};

/// Builds a model's events, for which it may have to load related rows.
pub trait EventBuilder<'a, DB: Backend>: Send {
    fn build_events<'c>(
        self: Box<Self>,
        driver: &'c mut dyn Driver<DB>,
        environment: EventEnvironment<'c>,
    ) -> ResultFuture<'c, Vec<NewEvent>>
    where
        'a: 'c;
}

/// What a call does.
pub(crate) enum Operation<'a, DB: Backend> {
    Write(HookedStatement<'a, DB>),
    /// Sends an event of this model by hand.
    SendModelEvent(Box<dyn EventBuilder<'a, DB> + 'a>, &'static dyn Resource),
    /// Sends an event of no model.
    SendEvent(Box<NewEvent>),
}

impl<DB: Backend> Operation<'_, DB> {
    /// Whether it stores an idempotency key before its event. Should the event fail and the key stay,
    /// a second try would be taken for a repeat.
    fn stores_key_apart(&self) -> bool {
        matches!(self, Self::SendEvent(event) if event.flags.contains(EventFlags::IDEMPOTENT))
            && DB::STORE.repeats().uses_keys()
    }
}

/// The connection of one call, without its type.
pub struct HookedCall<'s, DB: Backend> {
    driver: &'s mut dyn Driver<DB>,
    shared: &'s Shared,
    scope: Scope,
    made_on: MadeOn,
    is_blocking: bool,
}

/// What a call was made on.
pub(super) enum MadeOn {
    /// A [`Transaction`](super::Transaction).
    Transaction,
    /// A [`Hooked`](super::Hooked) connection, which may ask for an isolation level.
    Connection(Option<Isolation>),
}

impl<'s, DB: Backend> HookedCall<'s, DB> {
    pub(super) fn new<C: Connection<Backend = DB>>(
        conn: &'s mut C,
        shared: &'s Shared,
        scope: Scope,
        made_on: MadeOn,
    ) -> Self {
        Self { driver: conn.driver(), shared, scope, made_on, is_blocking: C::Mode::BLOCKING }
    }

    pub(super) fn environment(&self) -> EventEnvironment<'_> {
        self.shared.environment(&self.scope.context)
    }

    pub(crate) async fn write(self, statement: HookedStatement<'_, DB>) -> Result<usize> {
        self.run(Operation::Write(statement)).await
    }

    /// Gives the number of rows that a statement wrote, and 0 for a send.
    pub(crate) fn run<'a: 's>(self, operation: Operation<'a, DB>) -> ResultFuture<'s, usize> {
        Box::pin(async move {
            let Self { driver, shared, mut scope, made_on, is_blocking } = self;
            // A listener that gets the connection can make plain writes, as a transaction's body can.
            if let (MadeOn::Connection(_), Operation::Write(write)) = (&made_on, &operation)
                && shared.listeners.may_lend_connection(write.hooks.resource())
            {
                scope = scope.for_transaction(shared);
            }
            let mut tx = ErasedTransaction { driver, shared, scope: &scope };
            match made_on {
                MadeOn::Transaction => {
                    tx.resume_buffering()?;
                    run_on_transaction(tx, operation).await
                }
                MadeOn::Connection(_) if scope.has_joined => run_joined(tx, operation).await,
                MadeOn::Connection(isolation) => {
                    run_on_connection(tx, operation, isolation, is_blocking).await
                }
            }
        })
    }

    pub(crate) fn has_read_listener(&self, resource: &dyn Resource) -> bool {
        self.shared.listeners.hears_read(resource)
    }

    /// Runs a query, and tells the listeners of the models that `reader` returns.
    pub(crate) async fn read(
        self,
        resource: &'static dyn Resource,
        query: Fragment<'_, DB>,
        reader: RowReader<'_, DB>,
    ) -> Result<()> {
        self.scope.state().health.mark_unverified();
        let loading = self.driver.load(Query::new().fragment(&*query), reader);
        let models = loading.await?.into_iter().filter_map(|row| row.model);
        let reads = models.map(|model| AnyChange::new(Action::Read, None, Some(model)));
        self.shared.listeners.after_read(resource, reads.collect(), self.scope.context).await
    }
}

async fn run_on_transaction<DB: Backend>(
    mut tx: ErasedTransaction<'_, DB>,
    operation: Operation<'_, DB>,
) -> Result<usize> {
    if operation.stores_key_apart() && !DB::TRANSACTIONS.is_ended_by_any_error() {
        return run_in_level(tx, operation, None).await;
    }
    tx.fail_if_aborted()?;
    tx.follow_diesel_rollbacks().await?;
    tx.run(operation, StatementLevel::NotOpened).await
}

/// On the plain connection of an open transaction, an operation is still atomic with its events.
async fn run_joined<DB: Backend>(
    tx: ErasedTransaction<'_, DB>,
    operation: Operation<'_, DB>,
) -> Result<usize> {
    let scope = tx.scope;
    let depth = tx.driver.depth()?;
    // Only a level sets a mark.
    let needs_mark = scope.state().has_diesel_savepoint_at(depth)
        && matches!(&operation, Operation::SendEvent(event) if tx.shared.needs_after_commit(event));
    if needs_mark || !tx.is_atomic_alone(&operation) {
        return run_in_level(tx, operation, None).await;
    }
    let result = run_on_transaction(tx, operation).await;
    // The caller still has the plain connection.
    scope.state().health.mark_unverified();
    result
}

async fn run_on_connection<DB: Backend>(
    mut tx: ErasedTransaction<'_, DB>,
    operation: Operation<'_, DB>,
    isolation: Option<Isolation>,
    is_blocking: bool,
) -> Result<usize> {
    // Inside a transaction of Diesel's, it is too late to choose the isolation level.
    let depth = tx.driver.depth()?;
    let isolation = isolation.filter(|_| depth == 0);
    if isolation.is_some() || !tx.is_atomic_alone(&operation) {
        return run_in_level(tx, operation, isolation).await;
    }
    // A blocking driver does this by itself, and only if a statement finds the database busy.
    if !is_blocking {
        DB::TRANSACTIONS.enable_lock_wait(tx.driver).await?;
    }
    tx.note_committer(depth);
    let count = tx.run(operation, StatementLevel::NotOpened).await?;
    tx.after_commit().await;
    Ok(count)
}

async fn run_in_level<DB: Backend>(
    tx: ErasedTransaction<'_, DB>,
    operation: Operation<'_, DB>,
    isolation: Option<Isolation>,
) -> Result<usize> {
    let mut level = Level::new(tx);
    level.open(isolation).await?;
    let result = level.tx.run(operation, StatementLevel::OpenedByCaller).await;
    level.close(&result).await?;
    result
}

impl<DB: Backend> ErasedTransaction<'_, DB> {
    /// Whether `operation` is a single statement, and so needs no transaction around it.
    fn is_atomic_alone(&self, operation: &Operation<'_, DB>) -> bool {
        match operation {
            Operation::Write(statement) => !self.needs_transaction(statement),
            Operation::SendModelEvent(..) => false,
            Operation::SendEvent(_) => !operation.stores_key_apart(),
        }
    }

    async fn run(&mut self, operation: Operation<'_, DB>, level: StatementLevel) -> Result<usize> {
        self.fail_if_aborted()?;
        let result = match operation {
            Operation::Write(statement) => self.write(statement, level).await,
            Operation::SendModelEvent(builder, model) => {
                self.send(builder, model).await.map(|()| 0)
            }
            Operation::SendEvent(event) => self.store_events(vec![*event], None).await.map(|()| 0),
        };
        if result.is_err() {
            self.scope.state().health.mark_unverified();
        }
        result
    }

    async fn send<'a>(
        &mut self,
        builder: Box<dyn EventBuilder<'a, DB> + 'a>,
        model: &'static dyn Resource,
    ) -> Result<()> {
        let environment = self.environment();
        let events = builder.build_events(self.driver, environment).await?;
        self.store_events(events, Some(model)).await
    }
}
