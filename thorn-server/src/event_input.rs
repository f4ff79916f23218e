//! An event as JSON: a line of `thorn send --file`, the body of `POST /events`, or a CloudEvent.

use std::collections::BTreeMap;
use std::fmt;

use serde_json::Value;
use serde_json::value::RawValue;
use thorn_core::internal::{NewEvent, nearest, parse_time};
use thorn_core::{Error, Event};
use thorn_diesel::Thorn;

const FIELDS: [&str; 13] = [
    "event",
    "data",
    "subject",
    "series",
    "sender",
    "public",
    "tenant",
    "user",
    "source",
    "timestamp",
    "idempotency_key",
    "end_series",
    "delete_subscriptions_matching_subject",
];

/// The attributes and extensions of a CloudEvent that Thorn has a field for. It ignores the others.
const CLOUD_EVENT: [(&str, &str); 10] = [
    ("type", "event"),
    ("id", "idempotency_key"),
    ("source", "source"),
    ("subject", "subject"),
    ("time", "timestamp"),
    ("data", "data"),
    ("partitionkey", "series"),
    ("tenant", "tenant"),
    ("sender", "sender"),
    ("user", "user"),
];

/// What is wrong with an event, and in which field if that is known.
#[derive(Debug)]
pub struct InvalidEvent(pub Option<String>, pub String);

impl InvalidEvent {
    fn new(field: &str, reason: impl fmt::Display) -> Self {
        Self(Some(field.chars().take(80).collect()), reason.to_string())
    }
}

impl fmt::Display for InvalidEvent {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().try_for_each(|field| write!(f, "invalid {}: ", field.escape_debug()))?;
        f.write_str(&self.1)
    }
}

impl std::error::Error for InvalidEvent {}

impl From<Error> for InvalidEvent {
    fn from(error: Error) -> Self {
        match error {
            Error::Invalid { field, reason, .. } => {
                Self::new(if field == "payload" { "data" } else { field }, reason)
            }
            Error::Event { reason, .. } => reason
                .downcast::<Error>()
                .map_or_else(|other| Self::new("data", other), |inner| (*inner).into()),
            other => Self(None, other.to_string()),
        }
    }
}

/// The fields of an event. Each stays JSON text, so that the payload's digits reach receivers
/// unchanged.
#[derive(Default)]
pub struct EventInput(BTreeMap<String, Box<RawValue>>);

impl EventInput {
    /// Reads an object with Thorn's fields, or a CloudEvent in structured mode.
    pub fn parse(json: &[u8]) -> Result<Self, InvalidEvent> {
        let text = str::from_utf8(json).map_err(|_| {
            InvalidEvent(None, "the text is not UTF-8; save it as UTF-8".to_owned())
        })?;
        let fields = serde_json::from_str(text.trim_start_matches('\u{feff}')).map_err(
            |error| match error.is_data() {
                true => InvalidEvent(
                    None,
                    r#"expected an object, as in {"event": "user.created", "data": {}}"#.to_owned(),
                ),
                false => InvalidEvent(
                    None,
                    format!(
                        "invalid JSON: {}",
                        error.to_string().replace("line 1 column", "column")
                    ),
                ),
            },
        )?;
        let input = Self(fields);
        if input.0.contains_key("specversion") { input.cloud_event() } else { Ok(input) }
    }

    /// Takes the fields as a CloudEvent's attributes.
    pub fn cloud_event(mut self) -> Result<Self, InvalidEvent> {
        if self.text("specversion")?.as_deref() != Some("1.0") {
            return Err(InvalidEvent::new("specversion", "only CloudEvents 1.0 is accepted"));
        }
        if self.0.contains_key("data_base64") {
            return Err(InvalidEvent::new(
                "data_base64",
                "the payload must be JSON; put it in `data`",
            ));
        }
        for required in ["id", "source", "type"] {
            self.text(required)?
                .ok_or_else(|| InvalidEvent::new(required, "This field is required."))?;
        }
        Ok(Self(
            CLOUD_EVENT
                .into_iter()
                .filter_map(|(theirs, ours)| Some((ours.to_owned(), self.0.remove(theirs)?)))
                .collect(),
        ))
    }

    /// Sets a field to a string.
    pub fn set(&mut self, field: &str, text: &str) {
        self.0.extend(serde_json::value::to_raw_value(text).map(|value| (field.to_owned(), value)));
    }

    /// Sets the payload from JSON text.
    pub fn set_data(&mut self, json: &[u8]) -> Result<(), InvalidEvent> {
        self.0.insert(
            "data".to_owned(),
            serde_json::from_slice(json)
                .map_err(|error| InvalidEvent::new("data", format!("it is not JSON: {error}")))?,
        );
        Ok(())
    }

    /// A number counts as its digits, so that the sender `42` is the owner `"42"`.
    pub fn text(&self, field: &str) -> Result<Option<String>, InvalidEvent> {
        match self.0.get(field).map(|raw| (serde_json::from_str(raw.get()), raw)) {
            None | Some((Ok(Value::Null), _)) => Ok(None),
            Some((Ok(Value::String(text)), _)) => Ok(Some(text)),
            Some((Ok(Value::Number(_)), raw)) => Ok(Some(raw.get().to_owned())),
            Some(_) => Err(InvalidEvent::new(field, "give a string")),
        }
    }

    fn flag(&self, field: &str) -> Result<bool, InvalidEvent> {
        let flag = self
            .0
            .get(field)
            .map(|raw| serde_json::from_str::<Option<bool>>(raw.get()))
            .transpose();
        Ok(flag
            .map_err(|_| InvalidEvent::new(field, "give true or false"))?
            .flatten()
            .unwrap_or(false))
    }

    /// Checks the event, and makes its outbox row. With no `data`, its payload is `{}`.
    pub fn prepare(
        &self,
        thorn: &Thorn,
        context: thorn_core::Context,
    ) -> Result<NewEvent, InvalidEvent> {
        if let Some(unknown) = self.0.keys().find(|field| !FIELDS.contains(&field.as_str())) {
            let hint = nearest(unknown, FIELDS)
                .map_or("put it inside `data`".to_owned(), |known| {
                    format!("did you mean {known}?")
                });
            return Err(InvalidEvent::new(unknown, format!("there is no such field; {hint}")));
        }
        let mut event = Event::new(
            self.text("event")?
                .ok_or_else(|| InvalidEvent::new("event", "This field is required."))?,
        )
        .context(context);
        type Setter = fn(Event, String) -> Event;
        let texts: [(&str, Setter); 7] = [
            ("subject", Event::subject),
            ("series", Event::series),
            ("sender", Event::sender),
            ("tenant", Event::tenant),
            ("user", Event::user),
            ("source", Event::source),
            ("idempotency_key", Event::idempotency_key),
        ];
        for (field, set) in texts {
            event = self.text(field)?.into_iter().fold(event, set);
        }
        let flags =
            [Event::public, Event::end_series, Event::delete_subscriptions_matching_subject];
        for (field, set) in
            ["public", "end_series", "delete_subscriptions_matching_subject"].into_iter().zip(flags)
        {
            event = if self.flag(field)? { set(event) } else { event };
        }
        if let Some(time) = self.text("timestamp")? {
            event = event.timestamp(
                parse_time(&time).map_err(|reason| InvalidEvent::new("timestamp", reason))?,
            );
        }
        Ok(match self.0.get("data") {
            Some(data) => thorn.prepare(&event, data),
            None => thorn.prepare(&event, &serde_json::Map::new()),
        }?)
    }
}
