//! The event bus: typed events, and the handlers that take them by key.

mod deferred;
mod handler;
mod handlers;
mod key;
mod received;

use serde::Serialize;

pub use self::handler::Handler;
pub(crate) use self::handlers::{HandlerEntry, HandlerOptions, Handlers};
pub use self::received::Received;
use crate::catalog::SchemaMaker;
use crate::event::{Event, Outbox};

/// A struct that is an event. Derive it with `#[derive(BusEvent)]`.
pub trait BusEvent: Serialize {
    /// What the event is about, such as `record`.
    const TYPE: &'static str;

    /// What happened to it, such as `created`. It is empty if the key has only one part.
    const ACTION: &'static str;

    /// The event's name, on which handlers are registered and webhooks subscribe.
    const KEY: &'static str;

    /// How this value is to be delivered: its subject, series, sender and tenant.
    fn event(&self) -> Event {
        Event::new(Self::KEY)
    }

    /// The schema of `Self`, if the derive has found one.
    #[doc(hidden)]
    const __SCHEMA: fn() -> Option<SchemaMaker> = || None;

    /// Stores the event in `outbox`, to be handled if that commits, and gives its id.
    ///
    /// # Errors
    ///
    /// Those of [`Event::send`].
    fn publish<'a, O: Outbox>(&self, outbox: &'a mut O) -> O::Sent<'a> {
        self.event().send(self, outbox)
    }
}
