//! What a write is made in: its transaction's state, and the request that it belongs to.

use std::sync::{Arc, MutexGuard};

use thorn_core::Context;

use super::buffer::EventBuffer;
use super::mark::Marks;
use super::state::StateHandle;
use super::{Shared, TransactionState, loan};
use crate::capture::{Token, TriggerContext};
use crate::connection::Session;

/// A handle on a transaction. Code that joins the transaction gets one of its own, which may have
/// another context.
#[derive(Clone, Default)]
pub(super) struct Scope {
    pub context: Arc<Context>,
    pub is_muted: bool,
    /// Whether it was reached through the plain connection of a transaction that was already open.
    pub has_joined: bool,
    /// Whether its outermost level is to read the changes that triggers save, for the listeners.
    pub listens: bool,
    /// What those changes are found by.
    pub token: Option<Token>,
    pub state: StateHandle,
    /// These three belong to the connection, and so are shared even with another `Thorn`.
    pub trigger_context: Arc<TriggerContext>,
    pub marks: Arc<Marks>,
    pub buffer: Arc<EventBuffer>,
}

impl Scope {
    /// The scope for a call on `thorn.on(conn)`, which joins the transaction that has lent `conn`.
    ///
    /// The transaction of another `Thorn` passes its request on, but not its state, which is for its
    /// own listeners and handlers.
    pub fn enter(session: &mut dyn Session, shared: &Shared, context: &Context) -> Self {
        let lenders = loan::lenders(session, shared);
        let outer = lenders.innermost.unwrap_or_default();
        Self {
            context: overlay(outer.context, context),
            listens: false,
            has_joined: lenders.of_same_thorn.is_some(),
            state: lenders.of_same_thorn.map(|scope| scope.state).unwrap_or_default(),
            ..outer
        }
    }

    /// Once muted, a scope stays so, as do those that join it.
    pub fn muted_if(self, mutes: bool) -> Self {
        Self { is_muted: self.is_muted || mutes, ..self }
    }

    /// The scope for a transaction in which the user's code can make plain writes.
    ///
    /// Inside another `Thorn`'s transaction it keeps that one's token, so that both find these changes.
    pub fn for_transaction(self, shared: &Shared) -> Self {
        let has_listener = !shared.listeners.captured_models().is_empty() && !shared.is_recording();
        if !has_listener || self.has_joined || self.is_muted {
            return self;
        }
        Self { listens: true, token: Some(self.token.unwrap_or_else(Token::random)), ..self }
    }

    pub fn with_context(&self, context: Arc<Context>) -> Self {
        Self { context, ..self.clone() }
    }

    pub fn state(&self) -> MutexGuard<'_, TransactionState> {
        self.state.lock()
    }
}

/// `own`, with what it leaves unset taken from `outer`.
fn overlay(outer: Arc<Context>, own: &Context) -> Arc<Context> {
    if own.is_empty() {
        return outer;
    }
    let outer = Arc::unwrap_or_clone(outer);
    let mut context = own.clone();
    context.user = context.user.or(outer.user);
    context.tenant = context.tenant.or(outer.tenant);
    context.uri = context.uri.or(outer.uri);
    context.trace_id = context.trace_id.or(outer.trace_id);
    context.params = outer.params.into_iter().chain(context.params).collect();
    context.values = outer.values.into_iter().chain(context.values).collect();
    Arc::new(context)
}
