//! Finding a subscription or a delivery by what a person has at hand, for the API and the command.

use thorn_core::{Delivery, DeliveryQuery, SubscriptionInfo, SubscriptionQuery};
use thorn_diesel::{Error, Thorn};
use uuid::Uuid;

/// The subscription in `scope` that has `key` as its id, or else those that have it as their name.
pub async fn subscriptions_by_key(
    thorn: &Thorn,
    scope: SubscriptionQuery,
    key: &str,
) -> Result<Vec<SubscriptionInfo>, Error> {
    let key = key.trim();
    if let Ok(id) = key.parse()
        && let Some(found) = thorn.subscriptions_async(scope.clone().id(id)).await?.pop()
    {
        return Ok(vec![found]);
    }
    // No name has one, and PostgreSQL would refuse the query.
    if key.contains('\0') {
        return Ok(Vec::new());
    }
    thorn.subscriptions_async(scope.name(key)).await
}

/// The delivery in `scope` that has this id, or else the deliveries of the event that has it.
pub async fn deliveries_by_id(
    thorn: &Thorn,
    scope: DeliveryQuery,
    id: Uuid,
) -> Result<Vec<Delivery>, Error> {
    let found = thorn.deliveries_async(scope.clone().id(id)).await?;
    if found.is_empty() { thorn.deliveries_async(scope.event_id(id)).await } else { Ok(found) }
}

/// Narrows `query` to an event that is given by its id, or to those with a name or a pattern.
pub fn of_event(query: DeliveryQuery, key: &str) -> DeliveryQuery {
    match key.trim().parse() {
        Ok(id) => query.event_id(id),
        Err(_) => query.event(key),
    }
}
