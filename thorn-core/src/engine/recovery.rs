//! Replaying, cancelling and erasing. Each can make a delivery due, and so wakes the workers.

use uuid::Uuid;

use super::Engine;
use crate::clock::micros;
use crate::error::Result;
use crate::store::{Erased, Erasure, Replay, ReplayRequest, Replayed};

impl Engine {
    /// Makes a finished delivery pending again, or its next retry due now.
    pub async fn replay(&self, delivery: Uuid) -> Result<()> {
        self.stores.log.replay(delivery).await.inspect(|()| self.wake())
    }

    /// Sends a subscription what `replay` asks for.
    pub async fn replay_subscription(
        &self,
        subscription: Uuid,
        replay: Replay,
    ) -> Result<Replayed> {
        replay.check()?;
        let request = ReplayRequest {
            subscription,
            replay,
            retention: micros(self.settings.retention),
            has_broker: self.broker.is_some(),
        };
        self.stores.log.replay_subscription(request).await.inspect(|_| self.wake())
    }

    /// Erases what `erasure` names.
    pub async fn erase(&self, erasure: Erasure) -> Result<Erased> {
        erasure.check()?;
        self.stores.log.erase(erasure).await.inspect(|_| self.wake())
    }

    /// Cancels one pending delivery.
    pub async fn cancel(&self, delivery: Uuid) -> Result<()> {
        self.stores.log.cancel(delivery).await.inspect(|()| self.wake())
    }

    /// Cancels a subscription's pending deliveries, and counts them.
    pub async fn cancel_pending(&self, subscription: Uuid) -> Result<u64> {
        self.stores.log.cancel_pending(subscription).await.inspect(|_| self.wake())
    }
}
