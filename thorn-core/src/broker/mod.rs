//! A broker between applications' outboxes and the workers' database.

#[cfg(feature = "amqp")]
mod amqp;
mod consumer;
mod consumer_health;
mod deadline;
mod inbox;
mod message;
mod relay;

use std::path::PathBuf;
use std::pin::Pin;
use std::sync::Arc;

pub(crate) use self::consumer::Consumer;
pub(crate) use self::deadline::WithDeadline;
pub use self::inbox::Inbox;
pub(crate) use self::inbox::InboxDependencies;
pub use self::message::QueueMessage;
pub use self::relay::Relay;
pub(crate) use self::relay::{RelayDependencies, RelayOptions};
use crate::error::{BoxError, Error, Result};
use crate::subscription::secret::Secret;

/// What each method of a [`Queue`] returns.
pub type QueueFuture<'a, T> = Pin<Box<dyn Future<Output = Result<T, BoxError>> + Send + 'a>>;

/// A message broker that carries events from a [`Relay`] to the workers.
///
/// RabbitMQ is built in, with the feature `amqp`. For another, implement this and pass it to the
/// builder's `queue`.
///
/// After an error Thorn logs it, waits and calls again, so each call should reconnect if it must. A
/// call of `publish` or `depth` that takes more than a minute is dropped, and counts as an error.
pub trait Queue: Send + Sync + 'static {
    /// Sends messages to the broker, and returns once it has stored them all.
    ///
    /// No two of them are in the same series.
    ///
    /// # Errors
    ///
    /// Fail unless every message is stored. The relay then publishes all of them again.
    fn publish<'a>(&'a self, messages: &'a [QueueMessage]) -> QueueFuture<'a, ()>;

    /// Passes messages to [`Inbox::store`], and acknowledges them after it, until it is dropped.
    ///
    /// Messages with the same [`partition`](QueueMessage::partition) must reach the inbox in order.
    ///
    /// # Errors
    ///
    /// Fail if the broker or the inbox does, and leave what was not stored unacknowledged.
    fn consume<'a>(&'a self, inbox: &'a Inbox) -> QueueFuture<'a, ()>;

    /// Counts the messages that wait, which also shows that the broker can be reached.
    ///
    /// # Errors
    ///
    /// Fail if the broker cannot be reached.
    fn depth(&self) -> QueueFuture<'_, QueueDepth>;
}

/// How many messages a broker holds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct QueueDepth {
    /// Those that wait for a worker.
    pub waiting: u64,
    /// Those that no worker could read.
    pub dead: u64,
}

/// How to reach a built-in broker.
#[cfg_attr(not(feature = "amqp"), expect(dead_code))]
pub(crate) struct BrokerOptions {
    pub url: Option<Secret>,
    /// The name of the exchange, with which the names of the queues start.
    pub exchange: String,
    /// How many queues the series are spread over.
    pub queues: usize,
    pub root_ca: Option<PathBuf>,
}

/// The built-in broker for the scheme of the URL, if a URL is set. It connects when it is first
/// used.
pub(crate) fn built_in(options: &BrokerOptions) -> Result<Option<Arc<dyn Queue>>> {
    let refuse = |reason| Err(Error::setting("THORN_BROKER_URL", reason));
    match options.url.as_ref().map(|url| url.expose()) {
        None => Ok(None),
        #[cfg(feature = "amqp")]
        Some(url) if url.starts_with("amqp") => {
            Ok(Some(Arc::new(amqp::RabbitMq::new(url, options)?)))
        }
        Some(url) if url.starts_with("amqp") => {
            refuse("this build has no RabbitMQ client; turn on the `amqp` feature")
        }
        Some(_) => refuse("it must start with amqp:// or amqps://"),
    }
}
