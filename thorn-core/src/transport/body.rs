//! A request's body: a format gives its shape, and a codec its encoding.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use serde::Serialize;
use serde_json::value::RawValue;
use serde_json::{Value, json};
use uuid::Uuid;

use super::{Message, Recipient};
use crate::clock::rfc3339;
use crate::error::{BoxError, Error, Result};
use crate::event::EventFlags;
use crate::event::payload::raw;
use crate::subscription::{EMAIL, Format, JSON};

const FORM: &str = "application/x-www-form-urlencoded";

impl Format {
    /// The body as JSON. The payload is copied into it, never parsed and written again.
    pub(crate) fn render(self, message: &Message, recipient: &Recipient) -> Result<String, String> {
        let payload = str::from_utf8(&message.event.payload)
            .map_err(|_| "the stored payload is not UTF-8")?;
        let checked = raw(payload)?;
        match self {
            Self::Thorn => Ok(payload.to_owned()),
            Self::CloudEvents => cloud_event(message, checked),
            Self::Notification => Ok(notification(message, recipient, payload).to_string()),
        }
    }
}

fn cloud_event(message: &Message, data: &RawValue) -> Result<String, String> {
    #[derive(Serialize)]
    struct CloudEvent<'a> {
        specversion: &'a str,
        id: Uuid,
        source: String,
        r#type: &'a str,
        #[serde(skip_serializing_if = "Option::is_none")]
        subject: Option<&'a str>,
        time: String,
        #[serde(skip_serializing_if = "Option::is_none")]
        sequence: Option<String>,
        datacontenttype: &'a str,
        data: &'a RawValue,
    }
    // A source must be a URI reference.
    const NOT_IN_URI: &percent_encoding::AsciiSet = &percent_encoding::CONTROLS
        .add(b' ')
        .add(b'"')
        .add(b'<')
        .add(b'>')
        .add(b'\\')
        .add(b'^')
        .add(b'`')
        .add(b'{')
        .add(b'|')
        .add(b'}');
    let event = &message.event;
    let body = CloudEvent {
        specversion: "1.0",
        id: event.uuid,
        source: percent_encoding::utf8_percent_encode(&event.source, NOT_IN_URI).to_string(),
        r#type: &event.name,
        subject: event.subject.as_deref(),
        time: rfc3339(message.timestamp()),
        // The extension's values are ordered as strings, hence the zeros.
        sequence: event.sequence.map(|number| format!("{number:020}")),
        datacontenttype: JSON,
        data,
    };
    serde_json::to_string(&body).map_err(|error| error.to_string())
}

fn notification(message: &Message, recipient: &Recipient, payload: &str) -> Value {
    let event = &message.event;
    let (method, address) = match recipient.label.strip_prefix("mailto:") {
        Some(mailbox) if recipient.kind == EMAIL => ("EMAIL", mailbox),
        _ => ("WEBHOOK", &*recipient.label),
    };
    json!({
        "uuid": message.delivery,
        "tenant": event.tenant,
        "subscriptionName": recipient.subscription.name,
        "eventUuid": event.uuid,
        "event": {
            "source": event.source,
            "type": event.name,
            "subject": event.subject,
            "data": (payload != "null").then_some(payload),
            "seriesId": event.series,
            "timestamp": rfc3339(message.timestamp()),
            "deleteSubscriptionsMatchingSubject": event.flags.contains(EventFlags::CLOSE_SUBJECT),
            "tenant": event.tenant,
            "user": message.extra.user.as_ref().or(message.extra.context.user.as_ref()),
            "received": rfc3339(event.created_at),
            "uuid": event.uuid,
            "seriesSeqCount": event.sequence.unwrap_or(-1),
        },
        "deliveryTarget": { "deliveryMethod": method, "deliveryAddress": address },
        "created": rfc3339(event.created_at),
    })
}

/// Encodes request bodies for one content type. A closure can be one.
pub trait Codec: Send + Sync + 'static {
    /// Turns a body from JSON text into the bytes that are signed and sent.
    fn encode(&self, json: &str) -> Result<Vec<u8>, BoxError>;
}

impl<F: Fn(&str) -> Result<Vec<u8>, BoxError> + Send + Sync + 'static> Codec for F {
    fn encode(&self, json: &str) -> Result<Vec<u8>, BoxError> {
        self(json)
    }
}

/// A field for each member, with nested values as JSON text. What is not an object goes in `data`.
fn form(json: &str) -> Result<Vec<u8>, BoxError> {
    let whole: &RawValue = serde_json::from_str(json)?;
    let members =
        serde_json::from_str(json).unwrap_or_else(|_| BTreeMap::from([("data".to_owned(), whole)]));
    let mut form = url::form_urlencoded::Serializer::new(String::new());
    for (name, value) in members {
        match serde_json::from_str::<Option<String>>(value.get()) {
            Ok(text) => form.append_pair(&name, &text.unwrap_or_default()),
            Err(_) => form.append_pair(&name, value.get()),
        };
    }
    Ok(form.finish().into_bytes())
}

/// The built-in codecs and the user's, by content type.
pub(crate) struct Codecs(HashMap<String, Arc<dyn Codec>>);

impl Codecs {
    pub fn new(added: Vec<(String, Arc<dyn Codec>)>) -> Self {
        let json = |json: &str| Ok(json.as_bytes().to_vec());
        let built_in: [(String, Arc<dyn Codec>); 2] =
            [(JSON.into(), Arc::new(json)), (FORM.into(), Arc::new(form))];
        Self(built_in.into_iter().chain(added).collect())
    }

    pub fn get(&self, content_type: &str) -> Result<Arc<dyn Codec>, Error> {
        self.0.get(content_type).cloned().ok_or_else(|| {
            let mut known: Vec<_> = self.0.keys().map(String::as_str).collect();
            known.sort_unstable();
            Error::invalid(
                "content_type",
                format!("there is no codec for {content_type:?}; use {}", known.join(" or ")),
            )
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_form_has_nested_values_as_json_text() {
        let encode = |json| String::from_utf8(form(json).unwrap()).unwrap();
        assert_eq!(
            encode(r#"{"a":"x&y é","b":1.10,"c":{"d":[1]},"e":null}"#),
            "a=x%26y+%C3%A9&b=1.10&c=%7B%22d%22%3A%5B1%5D%7D&e="
        );
        assert_eq!(encode("[1]"), "data=%5B1%5D");
    }
}
