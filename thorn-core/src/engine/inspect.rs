//! Ways to find out why something did not arrive.

use std::sync::Arc;
use std::time::SystemTime;

use serde::Serialize;
use uuid::Uuid;

use super::Engine;
use crate::clock::to_micros;
use crate::error::{Error, Result};
use crate::event::Extra;
use crate::store::delivery::Delivery;
use crate::store::delivery_id;
use crate::subscription::{SubscriptionQuery, system_event};
use crate::transport::{DecryptedTarget, Message};
use crate::worker::Startup;

/// What a delivery sends, as its subscription is now. Signatures and secret values are left out.
#[derive(Serialize)]
#[allow(missing_docs)]
pub struct Preview {
    pub headers: Vec<(String, String)>,
    pub body: String,
}

impl Engine {
    /// Sends `thorn.test` to one subscription alone, whatever its filters, and gives the event's id.
    pub async fn send_test(&self, id: Uuid) -> Result<Uuid> {
        let found = self.stores.subscriptions.list(SubscriptionQuery::new().id(id)).await?;
        let row = super::subscribe::require_one(found, id)?;
        if !row.enabled || row.targets.iter().all(|target| target.disabled.is_some()) {
            return Err(Error::Conflict(
                "the subscription is disabled and gets no events; enable it first".to_owned(),
            ));
        }
        let event = system_event::test(&row);
        let id = event.uuid;
        self.stores.outbox.append(Box::new(std::iter::once(Ok(event)))).await?;
        self.wake();
        Ok(id)
    }

    /// The request of a delivery. For a handler or a deleted target it is the bare payload.
    pub(super) async fn preview(&self, delivery: &Delivery) -> Result<Preview> {
        let event = self.stores.log.event(delivery.event_id).await?;
        let event =
            Arc::new(event.ok_or_else(|| Error::NotFound(format!("event {}", delivery.event_id)))?);
        let row = self
            .stores
            .subscriptions
            .list(SubscriptionQuery::new().id(delivery.subscription))
            .await?
            .pop();
        let transports = self.transports()?;
        let rendered = row.map(Arc::new).and_then(|row| {
            let target = row
                .targets
                .iter()
                .find(|target| delivery_id(event.uuid, target.id) == delivery.id)?;
            let recipient = DecryptedTarget::new(
                row.clone(),
                target,
                &self.vault,
                to_micros(SystemTime::now()),
            )
            .ok()?;
            let message = Message {
                delivery: delivery.id,
                extra: Extra::load(event.extra.as_deref()).ok()?,
                event: event.clone(),
            };
            transports.get(&target.kind)?.clone().open(recipient).ok()?.preview(&message).ok()
        });
        let (headers, body) = rendered.unwrap_or_else(|| (Vec::new(), event.payload.clone()));
        Ok(Preview { headers, body: String::from_utf8_lossy(&body).into_owned() })
    }
}
