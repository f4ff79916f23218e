//! Deferred handlers. Each is stored as a subscription with one target, and is itself the transport
//! for that target, so only a worker that has the handler claims its deliveries.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use uuid::Uuid;

use super::Handler;
use super::handler::BlockOn;
use super::key::{depth, patterns};
use crate::clock::Micros;
use crate::event::retry::Retry;
use crate::subscription::vault::Vault;
use crate::subscription::{
    EVERY_TENANT, HANDLER, StoredOptions, StoredSecrets, SubscriptionRow, TargetRow,
};
use crate::transport::{AttemptResult, Channel, DecryptedTarget, Message, ResultKind, Transport};

pub(super) struct DeferredHandler {
    pub handler: Handler,
    pub timeout: Duration,
}

impl DeferredHandler {
    /// The kind of its target, which no other handler's has.
    pub fn target_kind(&self) -> String {
        format!("{HANDLER}{}", self.handler.name)
    }

    /// Its subscription: the stored one brought up to date, or else a new one.
    pub fn to_row(
        &self,
        stored: Option<SubscriptionRow>,
        vault: &Vault,
        now: Micros,
    ) -> SubscriptionRow {
        let mut row = stored.unwrap_or_else(|| self.new_row(now));
        let all_patterns: Vec<_> = self.handler.keys.iter().flat_map(|key| patterns(key)).collect();
        row.pattern = all_patterns.join(" ");
        StoredOptions { unordered: !self.handler.ordered, ..StoredOptions::default() }
            .store(&mut row);
        StoredSecrets::default().store(&mut row, vault);
        row
    }

    fn new_row(&self, now: Micros) -> SubscriptionRow {
        let kind = self.target_kind();
        SubscriptionRow {
            uuid: Uuid::now_v7(),
            tenant: EVERY_TENANT.to_owned(),
            name: self.handler.name.clone(),
            enabled: true,
            created_at: now,
            targets: vec![TargetRow { label: kind.clone(), kind, ..TargetRow::default() }],
            ..SubscriptionRow::default()
        }
    }
}

impl Transport for DeferredHandler {
    fn open(self: Arc<Self>, _: DecryptedTarget) -> Result<Arc<dyn Channel>, String> {
        Ok(self)
    }
}

impl Channel for DeferredHandler {
    fn attempt<'a>(&'a self, message: &'a Message) -> BoxFuture<'a, AttemptResult> {
        let run =
            tokio::time::timeout(self.timeout, self.handler.run(message, BlockOn::ThreadPool));
        Box::pin(async move {
            // A slow handler is a failure on this side, so the circuit breaker is not told of it.
            run.await.unwrap_or_else(|_| AttemptResult {
                kind: ResultKind::LocalError,
                ..AttemptResult::timed_out(self.timeout)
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
