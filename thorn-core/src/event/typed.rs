//! A plain event that is tied to the type of its payload.

use std::fmt;
use std::marker::PhantomData;

use serde::Serialize;

use super::{Event, Outbox};

/// An [`Event`] that can only be sent with a `T`, so that its schema in the catalog stays true.
///
/// ```
/// # use thorn_core::{Event, Outbox, TypedEvent};
/// #[derive(serde::Serialize)]
/// struct Invoice { customer: u32, cents: i64 }
///
/// fn paid() -> TypedEvent<Invoice> {
///     TypedEvent::new("invoice.paid")
/// }
///
/// fn announce<'a, O: Outbox>(invoice: &Invoice, tx: &'a mut O) -> O::Sent<'a> {
///     paid().with(|event| event.sender(invoice.customer)).send(invoice, tx)
/// }
/// ```
#[must_use]
pub struct TypedEvent<T: ?Sized> {
    event: Event,
    payload: PhantomData<fn(&T)>,
}

impl<T: ?Sized> TypedEvent<T> {
    /// Makes an event with a name such as `invoice.paid`, under the rules of [`Event::new`].
    pub fn new(name: impl Into<String>) -> Self {
        Self { event: Event::new(name), payload: PhantomData }
    }

    /// The event's name.
    pub fn name(&self) -> &str {
        self.event.name()
    }

    /// Returns a copy with a sender, a subject or anything else that `change` sets on its
    /// [`Event`].
    pub fn with(&self, change: impl FnOnce(Event) -> Event) -> Self {
        Self { event: change(self.event.clone()), payload: PhantomData }
    }

    /// Sends the event in a transaction, and returns its id. It is delivered only if that commits.
    ///
    /// # Errors
    ///
    /// The same as for [`Event::send`].
    pub fn send<'a, O: Outbox>(&self, payload: &T, outbox: &'a mut O) -> O::Sent<'a>
    where
        T: Serialize,
    {
        self.event.send(payload, outbox)
    }
}

impl<T: ?Sized> Clone for TypedEvent<T> {
    fn clone(&self) -> Self {
        self.with(|event| event)
    }
}

impl<T: ?Sized> fmt::Debug for TypedEvent<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("TypedEvent").field(&self.event).finish()
    }
}
