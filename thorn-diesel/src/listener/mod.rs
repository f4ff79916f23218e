//! Listeners: code that runs in the writing process, before or after commit.

mod configured;
mod dispatch;
mod doubts;
mod impact;
#[cfg(feature = "redis")]
mod redis;
#[cfg(feature = "redis")]
mod redis_server;

use std::any::{Any, TypeId};
use std::fmt::{self, Debug, Display};
use std::marker::PhantomData;

use futures_util::future::BoxFuture;

pub use self::configured::ListenerFactory;
pub(crate) use self::configured::configure;
pub(crate) use self::dispatch::{Listeners, group_changes};
pub use self::impact::{AnyRecord, Impact, ImpactedRecord, Record};
pub(crate) use self::impact::{Audience, ChangeGroup, ModelChanges};
use crate::connection::Session;
use crate::error::ListenerError;
use crate::model::{Resource, WebhookModel};
use crate::write::Action;

/// Listeners that run inside the transaction, just before it commits.
///
/// An error rolls everything back. It reaches the caller as itself if that is the transaction's error
/// type, and else in [`Error::Listener`](crate::Error::Listener).
///
/// ```
/// # use thorn_diesel::{Impact, prelude::*};
/// let limit = ResourceChanged::any().for_actions([Action::Delete]).call(|impact| {
///     if impact.impacted_records.len() > 100 { Err("too many rows at once") } else { Ok(()) }
/// });
/// let builder = Thorn::builder().listen(limit);
/// ```
#[derive(Debug)]
pub enum ResourceChanged {}

/// Listeners that run once the outermost transaction has committed. An error or panic is only logged.
#[derive(Debug)]
pub enum AfterResourceChanged {}

/// Listeners that hear of the rows of a hooked [`read`](crate::read). An error fails the read.
#[derive(Debug)]
pub enum ResourceRead {}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Phase {
    BeforeCommit,
    AfterCommit,
    Read,
}

macro_rules! phases {
    ($($type:ident => $phase:ident,)*) => {$(
        impl $type {
            /// Starts a listener for the model `M`, whose rows it gets with their type.
            pub fn of<M: WebhookModel>() -> Listening<Self, M> {
                Listening::new(Phase::$phase, Some(TypeId::of::<M>()))
            }

            /// Starts a listener for every model, whose rows it gets as [`AnyRecord`]s.
            pub fn any() -> Listening<Self, AnyRecord> {
                Listening::new(Phase::$phase, None)
            }
        }
    )*};
}

phases! {
    ResourceChanged => BeforeCommit,
    AfterResourceChanged => AfterCommit,
    ResourceRead => Read,
}

/// Which changes a listener takes.
#[derive(Clone, Debug)]
struct Selector {
    phase: Phase,
    model: Option<TypeId>,
    resources: Option<Vec<String>>,
    actions: Option<Vec<Action>>,
    takes_captured_writes: bool,
}

impl Selector {
    fn is_in(&self, audience: Audience) -> bool {
        match audience {
            Audience::All => true,
            Audience::OfHookedWrites => !self.takes_captured_writes,
            Audience::OfCapturedWrites => self.takes_captured_writes,
        }
    }

    /// Whether it takes any kind of write to `resource`.
    fn covers_writes(&self, resource: &dyn Resource) -> bool {
        let writes = [Action::Create, Action::Update, Action::Delete];
        writes.into_iter().any(|action| self.covers(resource, action))
    }

    fn covers(&self, resource: &dyn Resource, action: Action) -> bool {
        (action == Action::Read) == (self.phase == Phase::Read)
            && self.model.is_none_or(|model| model == resource.model())
            && self
                .resources
                .as_ref()
                .is_none_or(|names| names.iter().any(|name| name == resource.name()))
            && self.actions.as_ref().is_none_or(|actions| actions.contains(&action))
    }
}

/// A listener that has no function yet. `P` is when it runs, and `M` the type of its records.
#[must_use = "a listener needs `.call(..)`"]
pub struct Listening<P, M> {
    selector: Selector,
    types: PhantomData<fn() -> (P, M)>,
}

/// The open transaction, as it is passed to a listener before commit.
///
/// The transaction's types are in a layer above this one, so they pass through as `Any`.
pub(crate) struct TransactionParts<'a> {
    pub session: &'a mut dyn Session,
    pub shared: &'a (dyn Any + Send + Sync),
    pub scope: &'a (dyn Any + Send + Sync),
}

type CallFuture<'a> = BoxFuture<'a, Result<(), ListenerError>>;

/// A listener's function, with its types erased.
pub(crate) type Call = Box<
    dyn for<'a> Fn(&'a ChangeGroup, Option<TransactionParts<'a>>) -> CallFuture<'a> + Send + Sync,
>;

/// The type of connection that a listener needs.
#[derive(Clone, Copy)]
pub(crate) struct ConnectionType {
    id: TypeId,
    name: &'static str,
}

impl ConnectionType {
    pub fn of<C: 'static>() -> Self {
        Self { id: TypeId::of::<C>(), name: std::any::type_name::<C>() }
    }
}

/// Code that runs in the process that writes or reads a model's rows.
///
/// Make one from [`ResourceChanged`], [`AfterResourceChanged`] or [`ResourceRead`], and pass it to
/// [`Builder::listen`](crate::Builder::listen). One for writes is called once for each
/// transaction, table and action, with all the rows. One for reads is called once for each read that
/// returns rows.
#[must_use]
pub struct Listener {
    selector: Selector,
    /// Set if it takes the transaction.
    connection: Option<ConnectionType>,
    effect: Effect,
}

enum Effect {
    Call(Call),
    /// The payload is stored as this event, for a handler to pass on.
    #[cfg_attr(not(feature = "redis"), allow(dead_code))]
    Store(Box<thorn_core::Event>),
}

impl<P, M: Record> Listening<P, M> {
    fn new(phase: Phase, model: Option<TypeId>) -> Self {
        Self {
            selector: Selector {
                phase,
                model,
                resources: None,
                actions: None,
                takes_captured_writes: false,
            },
            types: PhantomData,
        }
    }

    /// Hears only the models whose tables have these names.
    pub fn for_resources(mut self, names: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.selector.resources = Some(names.into_iter().map(Into::into).collect());
        self
    }

    /// Hears only these actions, such as [`Action::Delete`].
    pub fn for_actions(mut self, actions: impl IntoIterator<Item = Action>) -> Self {
        self.selector.actions = Some(actions.into_iter().collect());
        self
    }

    /// Finishes the listener with the function to call, on any type of connection.
    ///
    /// [`ResourceChanged`], [`AfterResourceChanged`] and [`ResourceRead`] each say what an error of
    /// that function does.
    pub fn call<E>(
        self,
        listener: impl Fn(&Impact<M>) -> Result<(), E> + Send + Sync + 'static,
    ) -> Listener
    where
        E: Display + Debug + Send + Sync + 'static,
    {
        self.call_async(move |impact| std::future::ready(listener(&impact)))
    }

    /// Finishes the listener with an async function.
    ///
    /// A write on a blocking connection blocks until the future is done, and starts no runtime for
    /// it.
    pub fn call_async<F, E>(
        self,
        listener: impl Fn(Impact<M>) -> F + Send + Sync + 'static,
    ) -> Listener
    where
        F: Future<Output = Result<(), E>> + Send + 'static,
        E: Display + Debug + Send + Sync + 'static,
    {
        self.finish(
            None,
            Box::new(move |group, _| {
                let called = listener(group.impact());
                Box::pin(async { called.await.map_err(ListenerError::new) })
            }),
        )
    }

    pub(crate) fn finish(self, connection: Option<ConnectionType>, call: Call) -> Listener {
        Listener { selector: self.selector, connection, effect: Effect::Call(call) }
    }
}

macro_rules! with_captured_writes {
    ($($phase:ident)*) => {$(
        impl<M> Listening<$phase, M> {
            /// Also hears plain Diesel writes to models with `capture = triggers`.
            ///
            /// Only writes inside [`Thorn::transaction`](crate::Thorn::transaction) are heard, and
            /// each only once.
            ///
            /// Such a model must be registered with [`Builder::model`](crate::Builder::model), and
            /// [`connect`](crate::Builder::connect) refuses a listener that hears none. While the
            /// model's triggers are missing, each such transaction fails with
            /// [`Error::Unhookable`](crate::Error::Unhookable).
            pub fn with_captured_writes(mut self) -> Self {
                self.selector.takes_captured_writes = true;
                self
            }
        }
    )*};
}

with_captured_writes!(ResourceChanged AfterResourceChanged);

impl Debug for Listener {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Listener").field(&self.selector).finish()
    }
}

impl<P, M> Debug for Listening<P, M> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Listening").field(&self.selector).finish()
    }
}
