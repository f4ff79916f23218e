//! Test events and previews of requests, with which a user finds out why something did not arrive.

use std::sync::Arc;
use std::time::SystemTime;

use serde::Serialize;
use uuid::Uuid;

use super::Engine;
use crate::clock::to_micros;
use crate::error::{Error, Result};
use crate::event::{Extra, NewEvent, StoredEvent};
use crate::store::delivery::Delivery;
use crate::store::delivery_id;
use crate::subscription::{SubscriptionQuery, SubscriptionRow, system_event};
use crate::text::cut;
use crate::transport::{DecryptedTarget, Message, RequestPreview, Transports};
use crate::worker::Startup;

/// What a delivery sends, as its subscription is now. Signatures and secret values are left out.
#[derive(Default, Serialize)]
#[allow(missing_docs)]
pub struct Preview {
    pub headers: Vec<(String, String)>,
    pub body: String,
}

impl Engine {
    /// Sends `thorn.test` to one subscription alone, whatever its filters, and gives the event's id.
    pub async fn send_test(&self, id: Uuid) -> Result<Uuid> {
        let row = self.testable(id).await?;
        self.store_test(system_event::test(&row)).await
    }

    /// The same with the example that the catalog has for the type called `name`.
    pub async fn send_example(&self, id: Uuid, name: &str) -> Result<Uuid> {
        let row = self.testable(id).await?;
        let refuse = |fault| Error::invalid("event", format!("{:?} {fault}", cut(name, 80)));
        // An owner must not learn that an internal type exists.
        let declared = self.event_type(name).await?;
        let declared = declared.filter(|info| !(info.internal && row.owner.is_some()));
        let declared = declared.ok_or_else(|| refuse("is not in this subscription's catalog"))?;
        let example =
            declared.example.ok_or_else(|| refuse("has no example; send a plain test"))?;
        self.store_test(system_event::example(&row, name, &example)).await
    }

    async fn testable(&self, id: Uuid) -> Result<SubscriptionRow> {
        let found = self.stores.subscriptions.list(SubscriptionQuery::new().id(id)).await?;
        let row = super::subscribe::require_one(found, id)?;
        if !row.enabled || row.targets.iter().all(|target| target.disabled.is_some()) {
            return Err(Error::Conflict(
                "the subscription is disabled and gets no events; enable it first".to_owned(),
            ));
        }
        Ok(row)
    }

    async fn store_test(&self, event: NewEvent) -> Result<Uuid> {
        let id = event.uuid;
        self.stores.outbox.append(vec![event]).await?;
        self.wake();
        Ok(id)
    }

    /// The request of a delivery. For a handler or a deleted target it is the bare payload.
    pub(super) async fn preview(&self, delivery: &Delivery) -> Result<Preview> {
        if delivery.erased {
            return Ok(Preview::default());
        }
        let event = self.stores.log.event(delivery.event_id).await?;
        let event = event.ok_or_else(|| Error::NotFound(format!("event {}", delivery.event_id)))?;
        let event = Arc::new(event);
        let query = SubscriptionQuery::new().id(delivery.subscription);
        let subscription = self.stores.subscriptions.list(query).await?.pop();
        let transports = self.transports()?;
        let rendered =
            subscription.and_then(|row| self.render(delivery.id, &event, row, &transports));
        let (headers, body) = rendered.unwrap_or_else(|| (Vec::new(), event.payload.clone()));
        Ok(Preview { headers, body: String::from_utf8_lossy(&body).into_owned() })
    }

    /// `None` if the target is gone, or if an attempt would fail before it sent anything.
    fn render(
        &self,
        delivery: Uuid,
        event: &Arc<StoredEvent>,
        subscription: SubscriptionRow,
        transports: &Transports,
    ) -> Option<RequestPreview> {
        let subscription = Arc::new(subscription);
        let row = subscription
            .targets
            .iter()
            .find(|target| delivery_id(event.uuid, target.id) == delivery)?;
        let now = to_micros(SystemTime::now());
        let target = DecryptedTarget::new(subscription.clone(), row, &self.vault, now).ok()?;
        let extra = Extra::load(event.extra.as_deref()).ok()?;
        let channel = transports.get(&row.kind)?.clone().open(target).ok()?;
        channel.preview(&Message { delivery, event: event.clone(), extra }).ok()
    }
}
