//! A hooked call with its types erased, and whether it needs a transaction around it.

use thorn_core::Context;
use thorn_core::internal::{EventEnvironment, NewEvent};

use super::erased::ErasedTransaction;
use super::level::Level;
use super::{Shared, TransactionState};
use crate::backend::{Backend, Connection};
use crate::connection::{Driver, Isolation, Mode, Query, ResultFuture, RowReader};
use crate::error::Result;
use crate::model::{Cleared, Hooks, Resource};
use crate::write::{Action, AnyChange, Fragment, Returning, Statement};

/// A statement on a model's table.
pub struct HookedStatement<'a, DB: Backend> {
    pub(crate) hooks: &'static dyn Hooks<DB>,
    pub(crate) statement: Statement<'a, DB>,
    pub(crate) returning: Option<Returning<'a, DB>>,
    pub(crate) cleared: Option<Cleared>,
}

impl<'a, DB: Backend> HookedStatement<'a, DB> {
    pub(crate) fn new(hooks: &'static dyn Hooks<DB>, statement: Statement<'a, DB>) -> Self {
        Self { hooks, statement, returning: None, cleared: None }
    }
}

/// Builds events that may need related rows.
pub trait EventBuilder<'a, DB: Backend>: Send {
    fn build_events<'c>(
        self: Box<Self>,
        driver: &'c mut dyn Driver<DB>,
        environment: EventEnvironment<'c>,
    ) -> ResultFuture<'c, Vec<NewEvent>>
    where
        'a: 'c;
}

pub(crate) enum Operation<'a, DB: Backend> {
    Write(HookedStatement<'a, DB>),
    /// A model's event, sent by hand.
    Send(Box<dyn EventBuilder<'a, DB> + 'a>, &'static dyn Resource),
    Put(Box<NewEvent>),
}

/// The connection of one hooked call.
pub struct HookedCall<'s, DB: Backend> {
    driver: &'s mut dyn Driver<DB>,
    shared: &'s Shared,
    context: &'s Context,
    /// That of Thorn's transaction, if the call is in one.
    state: Option<&'s mut TransactionState>,
    isolation: Option<Isolation>,
    blocking: bool,
}

impl<'s, DB: Backend> HookedCall<'s, DB> {
    pub(super) fn new<C: Connection<Backend = DB>>(
        conn: &'s mut C,
        shared: &'s Shared,
        context: &'s Context,
        state: Option<&'s mut TransactionState>,
        isolation: Option<Isolation>,
    ) -> Self {
        Self {
            driver: conn.driver(),
            shared,
            context,
            state,
            isolation,
            blocking: C::Mode::BLOCKING,
        }
    }

    pub(super) fn environment(&self) -> EventEnvironment<'s> {
        self.shared.environment(self.context)
    }

    pub(crate) async fn write(self, job: HookedStatement<'_, DB>) -> Result<usize> {
        self.run(Operation::Write(job)).await
    }

    /// Gives a statement's count of rows.
    pub(crate) fn run<'a: 's>(self, work: Operation<'a, DB>) -> ResultFuture<'s, usize> {
        Box::pin(async move {
            let Self { driver, shared, context, state, isolation, blocking } = self;
            if let Some(state) = state {
                return ErasedTransaction { driver, shared, context, state }.run(work, false).await;
            }
            let joins = driver.depth()? > 0;
            let mut inside = ErasedTransaction {
                driver,
                shared,
                context,
                state: &mut TransactionState::default(),
            };
            if (isolation.is_none() || joins) && inside.is_one_step(&work) {
                // A blocking connection is readied only if it turns out to need it.
                if !blocking {
                    DB::TRANSACTIONS.enable_lock_wait(inside.driver).await?;
                }
                inside.state.foreign = joins && !shared.is_recording();
                let count = inside.run(work, false).await?;
                shared.after_commit(inside.state, context).await;
                return Ok(count);
            }
            let mut level = Level::new(inside);
            level.open(isolation.filter(|_| !joins)).await?;
            let result = level.inside.run(work, true).await;
            level.close(result.is_ok()).await.and(result)
        })
    }

    pub(crate) fn is_read_heard(&self, resource: &dyn Resource) -> bool {
        self.shared.listeners.hears_read(resource)
    }

    /// Runs a query whose `reader` keeps the rows that listeners are to hear of.
    pub(crate) async fn read(
        self,
        resource: &'static dyn Resource,
        query: Fragment<'_, DB>,
        reader: RowReader<'_, DB>,
    ) -> Result<()> {
        if let Some(state) = self.state {
            state.doubted = true;
        }
        let step = self.driver.load(Query::new().fragment(&*query), reader);
        let rows = step.await?.into_iter().filter_map(|found| found.row);
        let rows: Vec<_> =
            rows.map(|row| AnyChange { action: Action::Read, old: None, new: Some(row) }).collect();
        self.shared.listeners.after_read(resource, rows, self.context).await
    }
}
