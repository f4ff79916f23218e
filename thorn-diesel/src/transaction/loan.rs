//! How `thorn.on(conn)` finds the transaction that has lent it `conn`.
//!
//! A Diesel connection has no room for Thorn's state, so it is known by its address. A transaction
//! borrows its connection, which keeps that address from changing or being reused. The loan is listed
//! only while the transaction's code is running: a future's is listed anew for each poll. So none is
//! left behind, even by a future that is leaked.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use diesel::QueryResult;

use super::Shared;
use super::scope::Scope;
use crate::connection::Session;

/// Of two loans of one connection, the later is inside the earlier.
static RUNNING: Mutex<Vec<Arc<Loan>>> = Mutex::new(Vec::new());

/// A level's connection, in the hands of the user's code.
pub(super) struct Loan {
    connection_address: usize,
    thorn_address: usize,
    /// How many levels the connection has open. One that was swapped into its place has fewer.
    depth: u32,
    scope: Scope,
}

impl Loan {
    pub fn new(
        session: &mut dyn Session,
        shared: &Shared,
        scope: &Scope,
    ) -> QueryResult<Arc<Self>> {
        Ok(Arc::new(Self {
            connection_address: address(session),
            thorn_address: address(shared),
            depth: session.depth()?,
            scope: scope.clone(),
        }))
    }

    /// Lists the loan while `code` runs.
    pub fn during<T>(self: &Arc<Self>, code: impl FnOnce() -> T) -> T {
        running().push(self.clone());
        let _listed = Listed(self);
        code()
    }

    /// Lists the loan whenever `code` is polled.
    pub async fn during_async<T>(self: Arc<Self>, code: impl Future<Output = T>) -> T {
        let mut code = std::pin::pin!(code);
        std::future::poll_fn(|task| self.during(|| code.as_mut().poll(task))).await
    }
}

struct Listed<'l>(&'l Arc<Loan>);

impl Drop for Listed<'_> {
    fn drop(&mut self) {
        running().retain(|loan| !Arc::ptr_eq(loan, self.0));
    }
}

/// The scopes of the levels that have lent a connection.
#[derive(Default)]
pub(super) struct Lenders {
    pub innermost: Option<Scope>,
    /// The innermost of those that the asking `Thorn`, or a clone of it, has opened.
    pub of_same_thorn: Option<Scope>,
}

pub(super) fn lenders(session: &mut dyn Session, shared: &Shared) -> Lenders {
    let Ok(depth @ 1..) = session.depth() else {
        return Lenders::default();
    };
    let connection_address = address(session);
    let running = running();
    let mut loans = running
        .iter()
        .filter(|loan| loan.connection_address == connection_address && loan.depth <= depth);
    let innermost = loans.clone().next_back();
    let of_same_thorn = loans.rfind(|loan| loan.thorn_address == address(shared));
    Lenders {
        innermost: innermost.map(|loan| loan.scope.clone()),
        of_same_thorn: of_same_thorn.map(|loan| loan.scope.clone()),
    }
}

fn running() -> MutexGuard<'static, Vec<Arc<Loan>>> {
    RUNNING.lock().unwrap_or_else(PoisonError::into_inner)
}

fn address<T: ?Sized>(value: &T) -> usize {
    std::ptr::from_ref(value).addr()
}
