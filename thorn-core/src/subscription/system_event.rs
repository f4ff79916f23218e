//! System events: the `thorn.*` events with which Thorn reports on its own deliveries.
//!
//! They cannot loop: the failure of one sends nothing, and a target is disabled only once.

use serde_json::{Value, json};
use uuid::Uuid;

use super::{SubscriptionRow, TargetRow};
use crate::event::pattern::is_reserved;
use crate::event::{EventFlags, NewEvent, StoredEvent};

/// A delivery that has failed for good, with the result of its last attempt.
pub(crate) struct FailedDelivery<'a> {
    pub id: Uuid,
    pub event: &'a StoredEvent,
    /// The target's label.
    pub target: &'a str,
    pub attempts: u32,
    pub status: Option<u16>,
    pub error: Option<&'a str>,
}

/// `thorn.delivery.failed`, unless what failed is a test, erased or itself a `thorn.*` event.
pub(crate) fn delivery_failed(
    subscription: &SubscriptionRow,
    delivery: FailedDelivery<'_>,
) -> Option<NewEvent> {
    let event = delivery.event;
    if is_reserved(&event.name) || event.is_test() || event.flags.contains(EventFlags::ERASED) {
        return None;
    }
    let details = json!({
        "delivery": delivery.id,
        "event": event.name,
        "event_id": event.uuid,
        "target": delivery.target,
        "attempts": delivery.attempts,
        "status": delivery.status,
        "error": delivery.error,
    });
    Some(system_event("thorn.delivery.failed", &event.tenant, subscription, details))
}

/// What Thorn has disabled.
#[derive(Clone, Copy)]
pub enum Disabled {
    /// One target.
    Target,
    /// A target, and with it its whole subscription.
    Subscription,
}

/// `thorn.target.disabled` or `thorn.subscription.disabled`.
pub fn disabled(subscription: &SubscriptionRow, target: &TargetRow, what: Disabled) -> NewEvent {
    let name = match what {
        Disabled::Target => "thorn.target.disabled",
        Disabled::Subscription => "thorn.subscription.disabled",
    };
    let details = json!({ "target": target.label, "reason": target.disabled });
    system_event(name, &subscription.tenant, subscription, details)
}

/// `thorn.test`, for `subscription` alone.
pub(crate) fn test(subscription: &SubscriptionRow) -> NewEvent {
    let event =
        system_event("thorn.test", &subscription.tenant, subscription, json!({ "test": true }));
    NewEvent { flags: EventFlags::DIRECT, ..event }
}

/// A test that has the name and the payload of a user's event.
pub(crate) fn example(subscription: &SubscriptionRow, name: &str, payload: &Value) -> NewEvent {
    NewEvent { name: name.to_owned(), payload: payload.to_string(), ..test(subscription) }
}

/// The subscription that a system event is about.
pub(crate) fn subscription_of(event: &StoredEvent) -> Option<Uuid> {
    event.subject.as_deref()?.strip_prefix("subscriptions/")?.parse().ok()
}

fn system_event(
    name: &str,
    tenant: &str,
    subscription: &SubscriptionRow,
    mut payload: Value,
) -> NewEvent {
    payload["subscription"] = json!(subscription.uuid);
    payload["subscription_name"] = json!(subscription.name);
    payload["owner"] = json!(subscription.owner);
    NewEvent {
        uuid: Uuid::now_v7(),
        name: name.to_owned(),
        tenant: tenant.to_owned(),
        sender: None,
        source: "thorn".to_owned(),
        subject: Some(format!("subscriptions/{}", subscription.uuid)),
        series: None,
        flags: EventFlags::default(),
        payload: payload.to_string(),
        extra: None,
    }
}
