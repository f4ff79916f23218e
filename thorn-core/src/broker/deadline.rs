//! Deadlines for a broker of the user's. The built-in one keeps its own.

use std::sync::Arc;
use std::time::Duration;

use super::{Inbox, Queue, QueueDepth, QueueFuture, QueueMessage};
use crate::error::BoxError;

const TIMEOUT: Duration = Duration::from_secs(60);

/// A queue whose calls are dropped when they are overdue.
pub(crate) struct WithDeadline(pub Arc<dyn Queue>);

impl Queue for WithDeadline {
    fn publish<'a>(&'a self, messages: &'a [QueueMessage]) -> QueueFuture<'a, ()> {
        Box::pin(within(TIMEOUT, self.0.publish(messages)))
    }

    /// Consuming has no end, so only the queue itself can tell silence from an empty broker.
    fn consume<'a>(&'a self, inbox: &'a Inbox) -> QueueFuture<'a, ()> {
        self.0.consume(inbox)
    }

    fn depth(&self) -> QueueFuture<'_, QueueDepth> {
        Box::pin(within(TIMEOUT, self.0.depth()))
    }
}

pub(super) async fn within<T, E: Into<BoxError>>(
    limit: Duration,
    call: impl Future<Output = Result<T, E>>,
) -> Result<T, BoxError> {
    match tokio::time::timeout(limit, call).await {
        Ok(result) => result.map_err(Into::into),
        Err(_) => Err(format!("no answer within {limit:?}").into()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    struct Silent;

    impl Queue for Silent {
        fn publish<'a>(&'a self, _: &'a [QueueMessage]) -> QueueFuture<'a, ()> {
            Box::pin(std::future::pending())
        }

        fn consume<'a>(&'a self, _: &'a Inbox) -> QueueFuture<'a, ()> {
            Box::pin(std::future::pending())
        }

        fn depth(&self) -> QueueFuture<'_, QueueDepth> {
            Box::pin(std::future::pending())
        }
    }

    #[tokio::test(start_paused = true)]
    async fn calls_to_a_silent_queue_fail() {
        let queue = WithDeadline(Arc::new(Silent));
        let errors = [queue.publish(&[]).await.unwrap_err(), queue.depth().await.unwrap_err()];
        assert!(errors.iter().all(|error| error.to_string().contains("no answer")));
    }
}
