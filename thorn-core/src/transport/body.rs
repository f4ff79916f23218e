//! Renders an event as the JSON body of each [`Format`]. A codec then encodes that body.

use fluent_uri::UriRef;
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};
use serde::Serialize;
use serde_json::value::RawValue;
use serde_json::{Value, json};
use uuid::Uuid;

use super::{DecryptedTarget, Message};
use crate::clock::rfc3339;
use crate::error::Result;
use crate::event::EventFlags;
use crate::event::payload::raw;
use crate::subscription::{EMAIL, Format, JSON};

impl Format {
    /// The body as JSON. The payload is copied into it, never parsed and written again.
    pub(crate) fn render(
        self,
        message: &Message,
        target: &DecryptedTarget,
    ) -> Result<String, String> {
        let payload = str::from_utf8(&message.event.payload)
            .map_err(|_| "the stored payload is not UTF-8")?;
        let checked = raw(payload)?;
        match self {
            Self::Thorn => Ok(payload.to_owned()),
            Self::CloudEvents => cloud_event(message, checked),
            Self::Notification => Ok(notification(message, target, payload).to_string()),
        }
    }
}

/// The payload for a body that has it as a string. What was sent as text is not encoded again.
fn as_text(message: &Message, payload: &str) -> Option<String> {
    let is_text = message.has_text_type() || message.event.flags.contains(EventFlags::TAPIS);
    let text = is_text.then(|| serde_json::from_str(payload).ok()).flatten();
    text.or_else(|| (payload != "null").then(|| payload.to_owned()))
}

fn cloud_event(message: &Message, payload: &RawValue) -> Result<String, String> {
    #[derive(Serialize)]
    #[serde(untagged)]
    enum Data<'a> {
        Json(&'a RawValue),
        Text(Option<String>),
    }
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
        partitionkey: Option<&'a str>,
        #[serde(skip_serializing_if = "Option::is_none")]
        sequence: Option<String>,
        #[serde(skip_serializing_if = "std::ops::Not::not")]
        test: bool,
        datacontenttype: &'a str,
        data: Data<'a>,
    }
    let event = &message.event;
    let body = CloudEvent {
        specversion: "1.0",
        id: event.uuid,
        source: uri_reference(&event.source),
        r#type: &event.name,
        // CloudEvents allows neither of these two to be empty.
        subject: event.subject.as_deref().filter(|subject| !subject.is_empty()),
        partitionkey: event.series.as_deref().filter(|series| !series.is_empty()),
        time: rfc3339(message.timestamp()),
        // CloudEvents compares sequence values as strings, so they are padded to one length.
        sequence: event.sequence.map(|number| format!("{number:020}")),
        test: event.is_test(),
        datacontenttype: message.extra.content_type.as_deref().unwrap_or(JSON),
        data: match message.has_text_type() {
            true => Data::Text(as_text(message, payload.get())),
            false => Data::Json(payload),
        },
    };
    serde_json::to_string(&body).map_err(|error| error.to_string())
}

/// The characters that no URI has.
const NOT_IN_URI: &AsciiSet = &CONTROLS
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

/// Those, and the ones that a URI allows only in certain places.
const NOT_EVERYWHERE: &AsciiSet =
    &NOT_IN_URI.add(b'%').add(b'[').add(b']').add(b'#').add(b':').add(b'@');

/// A source as CloudEvents wants it. One that is a URI reference already stays as it is.
fn uri_reference(source: &str) -> String {
    let encoded = utf8_percent_encode(source, NOT_IN_URI).to_string();
    if UriRef::parse(encoded.as_str()).is_ok() {
        return encoded;
    }
    utf8_percent_encode(source, NOT_EVERYWHERE).to_string()
}

/// The body of a Tapis notification, whose `data` is the payload as a string.
fn notification(message: &Message, target: &DecryptedTarget, payload: &str) -> Value {
    let event = &message.event;
    let (method, address) = match target.label.strip_prefix("mailto:") {
        Some(mailbox) if target.kind == EMAIL => ("EMAIL", mailbox),
        _ => ("WEBHOOK", &*target.label),
    };
    let mut body = json!({
        "uuid": message.delivery,
        "tenant": event.tenant,
        "subscriptionName": target.subscription.name,
        "eventUuid": event.uuid,
        "event": {
            "source": event.source,
            "type": event.name,
            "subject": event.subject,
            "data": as_text(message, payload),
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
    });
    if event.flags.contains(EventFlags::TAPIS) {
        body["event"]["endSeries"] = event.flags.contains(EventFlags::END_SERIES).into();
    }
    if event.is_test() {
        body["test"] = true.into();
    }
    body
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    #[test]
    fn a_source_is_encoded_only_if_it_must_be() {
        for valid in ["urn:a:b", "https://u@[::1]:80/a%20b?c#d", "/jobs"] {
            assert_eq!(uri_reference(valid), valid);
        }
        assert_eq!(uri_reference("https://example.com/a é"), "https://example.com/a%20%C3%A9");
        assert_eq!(uri_reference("12:30"), "12%3A30");
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

        #[test]
        fn any_source_gives_a_uri_reference(source in "(//|a:)?([ -~]|[%:/?#@é\\n]){1,10}") {
            prop_assert!(UriRef::parse(uri_reference(&source).as_str()).is_ok());
        }
    }
}
