//! Deferred handlers. Each is stored as a subscription with one target, and is itself the transport
//! for that target, so only a worker that has the handler claims its deliveries.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;

use super::Handler;
use super::key::depth;
use crate::event::retry::Retry;
use crate::transport::{Channel, DecryptedTarget, Message, Reply, ReplyKind, Transport};

/// What the kind of a handler's target starts with.
pub(super) const HANDLER: &str = "handler:";

pub(super) struct DeferredHandler {
    pub handler: Handler,
    pub timeout: Duration,
}

impl Transport for DeferredHandler {
    fn open(self: Arc<Self>, _: DecryptedTarget) -> Result<Arc<dyn Channel>, String> {
        Ok(self)
    }
}

impl Channel for DeferredHandler {
    fn attempt<'a>(&'a self, message: &'a Message) -> BoxFuture<'a, Reply> {
        let run = tokio::time::timeout(self.timeout, self.handler.run(message, false));
        Box::pin(async move {
            run.await.unwrap_or_else(|_| Reply {
                kind: ReplyKind::LocalError,
                ..Reply::timed_out(self.timeout)
            })
        })
    }

    fn retry_policy(&self) -> Option<&Retry> {
        self.handler.retry_policy()
    }

    fn key_depth(&self) -> Option<usize> {
        self.handler.keys.iter().map(|key| depth(key)).min()
    }
}
