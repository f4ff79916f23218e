//! What a transport is given: the target to send to, and the event to send.

use std::sync::Arc;
use std::time::Duration;

use uuid::Uuid;

use crate::clock::{Micros, duration, to_micros};
use crate::error::Result;
use crate::event::{EventId, Extra, NewEvent, StoredEvent};
use crate::input::is_json_type;
use crate::subscription::secret::Secret;
use crate::subscription::vault::Vault;
use crate::subscription::{StoredOptions, StoredSecrets, SubscriptionRow, TargetRow};

/// A target with its subscription, decrypted.
pub(crate) struct DecryptedTarget {
    pub subscription: Arc<SubscriptionRow>,
    pub options: StoredOptions,
    pub secrets: StoredSecrets,
    pub kind: String,
    pub label: Arc<str>,
    pub address: Secret,
    /// The database's time at the claim.
    pub now: Micros,
}

impl DecryptedTarget {
    pub fn new(
        subscription: Arc<SubscriptionRow>,
        target: &TargetRow,
        vault: &Vault,
        now: Micros,
    ) -> Result<Self> {
        Ok(Self {
            options: StoredOptions::load(&subscription)?,
            secrets: StoredSecrets::load(&subscription, vault)?,
            kind: target.kind.clone(),
            label: target.label.as_str().into(),
            address: vault.open(&target.address, subscription.uuid)?.into(),
            subscription,
            now,
        })
    }

    /// The subscription's own timeout, or else the event's, or else `default`.
    pub fn timeout(&self, message: &Message, default: Duration) -> Duration {
        self.options.timeout.or(message.extra.timeout).map_or(default, duration)
    }
}

/// What one delivery carries.
pub(crate) struct Message {
    pub delivery: Uuid,
    pub event: Arc<StoredEvent>,
    pub extra: Extra,
}

impl Message {
    /// A message for an eager handler, which gets its event straight after commit, with no
    /// delivery.
    pub fn unstored(event: NewEvent) -> Self {
        let NewEvent { uuid, name, tenant, sender, source, subject, series, flags, payload, extra } =
            event;
        let created_at = to_micros(std::time::SystemTime::now());
        let payload = payload.into_bytes();
        let event = StoredEvent {
            id: EventId::default(),
            uuid,
            name,
            tenant,
            sender,
            source,
            subject,
            series,
            sequence: None,
            flags,
            created_at,
            payload,
            extra,
        };
        Self {
            delivery: uuid,
            extra: Extra::load(event.extra.as_deref()).unwrap_or_default(),
            event: Arc::new(event),
        }
    }

    /// Whether it came as a CloudEvent whose data is not JSON.
    pub fn has_text_type(&self) -> bool {
        self.extra.content_type.as_deref().is_some_and(|declared| !is_json_type(declared))
    }

    /// When the event happened.
    pub fn timestamp(&self) -> Micros {
        self.extra.timestamp.unwrap_or(self.event.created_at)
    }
}
