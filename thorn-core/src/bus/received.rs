//! An event as a handler sees it.

use std::borrow::Cow;
use std::time::SystemTime;

use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::Value;
use serde_json::value::RawValue;
use uuid::Uuid;

use crate::clock::from_micros;
use crate::event::context::Context;
use crate::event::{EventFlags, NewEvent, payload};
use crate::transport::Message;

/// An event as a handler or a test gets it, with its payload read as `T`.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Received<T = Value> {
    /// The event's id, which is the same if the handler runs again.
    pub id: Uuid,
    /// Its name.
    pub name: String,
    /// Its tenant, which is `default` if it named none.
    pub tenant: String,
    /// The owner whose subscriptions receive it.
    pub sender: Option<String>,
    /// What it is about. For a model's event that is `table/key` by default.
    pub subject: Option<String>,
    /// The series in which it is delivered in order.
    pub series: Option<String>,
    /// The `ref` of a model's event: the URL of its row.
    pub reference: Option<String>,
    /// When it happened.
    pub timestamp: SystemTime,
    /// The request behind it.
    pub context: Context,
    /// Its payload, or the `data` of a model event.
    pub data: T,
}

impl<T: DeserializeOwned> Received<T> {
    pub(crate) fn read(message: &Message) -> Result<Self, String> {
        #[derive(Deserialize)]
        struct Envelope<'a> {
            r#ref: Option<String>,
            #[serde(borrow)]
            data: &'a RawValue,
        }
        let event = &message.event;
        let unfit = |error| format!("the payload is not a {}: {error}", std::any::type_name::<T>());
        let mut reference = None;
        let mut data = Cow::from(&event.payload);
        if event.flags.contains(EventFlags::MODEL) {
            let envelope: Envelope<'_> = serde_json::from_slice(&event.payload).map_err(unfit)?;
            reference = envelope.r#ref;
            data = envelope.data.get().as_bytes().into();
        }
        let mut context = message.extra.context.clone();
        context.user = message.extra.user.clone().or(context.user);
        Ok(Self {
            id: event.uuid,
            name: event.name.clone(),
            tenant: event.tenant.clone(),
            sender: event.sender.clone(),
            subject: event.subject.clone(),
            series: event.series.clone(),
            reference,
            timestamp: from_micros(message.timestamp()),
            context,
            data: payload::read(&data).map_err(unfit)?,
        })
    }
}

impl Received {
    #[doc(hidden)]
    pub fn unstored(event: NewEvent) -> Option<Self> {
        Self::read(&Message::unstored(event)).ok()
    }
}
