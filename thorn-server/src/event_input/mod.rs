//! An event as JSON, from `thorn send` or `POST /events`, in Thorn's own shape or in another.

mod cloud_event;
mod tapis;

use std::fmt;

use serde_json::Value;
use thorn_core::internal::{NewEvent, nearest, parse_bool, parse_time};
use thorn_core::{Context, Error, Event};
use thorn_diesel::Thorn;

use crate::json_object::{Members, ObjectError, SEVERAL_VALUES, read_object};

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

/// What is wrong with an event, and in which field if that is known.
#[derive(Debug)]
pub struct InvalidEvent {
    pub(crate) field: Option<String>,
    pub(crate) reason: String,
}

impl InvalidEvent {
    fn new(field: &str, reason: impl fmt::Display) -> Self {
        Self { field: Some(field.chars().take(80).collect()), reason: reason.to_string() }
    }

    fn without_field(reason: impl fmt::Display) -> Self {
        Self { field: None, reason: reason.to_string() }
    }
}

impl fmt::Display for InvalidEvent {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(field) = &self.field {
            write!(f, "invalid {}: ", field.escape_debug())?;
        }
        f.write_str(&self.reason)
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
            other => Self::without_field(other),
        }
    }
}

/// The fields of an event. Each stays JSON text, so that the payload's digits reach receivers
/// unchanged.
#[derive(Default)]
pub struct EventInput {
    fields: Members,
    shape: Shape,
}

/// The shape that an event came in, with what it has that no field of Thorn's can say.
#[derive(Default)]
enum Shape {
    #[default]
    Thorn,
    CloudEvent {
        content_type: Option<String>,
    },
    Tapis,
}

impl EventInput {
    /// Reads an object with Thorn's fields, a CloudEvent in structured mode, or an event of Tapis.
    pub fn parse(json: &[u8]) -> Result<Self, InvalidEvent> {
        let input = Self::read_object(json)?;
        let has = |field| input.fields.contains_key(field);
        if has("specversion") {
            input.cloud_event()
        } else if has("type") && !has("event") {
            input.tapis_event()
        } else {
            Ok(input)
        }
    }

    fn read_object(json: &[u8]) -> Result<Self, InvalidEvent> {
        let text = str::from_utf8(json)
            .map_err(|_| InvalidEvent::without_field("the text is not UTF-8; save it as UTF-8"))?;
        match read_object(text.trim_start_matches('\u{feff}').as_bytes()) {
            Ok(fields) => Ok(Self { fields, shape: Shape::Thorn }),
            Err(ObjectError::Json(error)) => Err(not_an_object(error)),
            Err(ObjectError::Repeated(name)) => Err(InvalidEvent::new(&name, SEVERAL_VALUES)),
        }
    }

    /// Sets a field to a string.
    pub fn set(&mut self, field: &str, text: &str) {
        let value = serde_json::value::to_raw_value(text).expect("a string is valid JSON");
        self.fields.insert(field.to_owned(), value);
    }

    /// Sets the payload from JSON text.
    pub fn set_data(&mut self, json: &[u8]) -> Result<(), InvalidEvent> {
        self.fields.insert(
            "data".to_owned(),
            serde_json::from_slice(json)
                .map_err(|error| InvalidEvent::new("data", format!("it is not JSON: {error}")))?,
        );
        Ok(())
    }

    /// A field as text. A number counts as its digits, so that the sender `42` is the owner `"42"`.
    pub fn text(&self, field: &str) -> Result<Option<String>, InvalidEvent> {
        match self.fields.get(field).map(|raw| (serde_json::from_str(raw.get()), raw)) {
            None | Some((Ok(Value::Null), _)) => Ok(None),
            Some((Ok(Value::String(text)), _)) => Ok(Some(text)),
            // A table's export writes 42 as 42.0, which would be nobody's.
            Some((Ok(Value::Number(_)), raw))
                if ["sender", "tenant"].contains(&field) && raw.get().contains(['.', 'e', 'E']) =>
            {
                Err(InvalidEvent::new(field, "give a string, or a whole number such as 42"))
            }
            Some((Ok(Value::Number(_)), raw)) => Ok(Some(raw.get().to_owned())),
            Some(_) => Err(InvalidEvent::new(field, "give a string")),
        }
    }

    /// A field that is true or false, and false if it is null or missing.
    fn flag(&self, field: &str) -> Result<bool, InvalidEvent> {
        let text = self.fields.get(field).map(|raw| raw.get().trim_matches('"'));
        let flag = text.filter(|text| *text != "null").map_or(Ok(false), parse_bool);
        flag.map_err(|reason| InvalidEvent::new(field, reason))
    }

    /// Checks the event, and makes its outbox row. With no `data`, its payload is `{}`.
    pub fn prepare(&self, thorn: &Thorn, context: Context) -> Result<NewEvent, InvalidEvent> {
        self.prepare_under_own_names(thorn, context).map_err(|fault| match self.shape {
            Shape::Tapis => tapis::under_its_name(fault),
            _ => fault,
        })
    }

    fn prepare_under_own_names(
        &self,
        thorn: &Thorn,
        context: Context,
    ) -> Result<NewEvent, InvalidEvent> {
        self.refuse_fields_other_than(&FIELDS)?;
        let event = self.to_event()?.context(context);
        let prepared = match self.fields.get("data") {
            Some(data) => thorn.prepare(&event, data),
            None => thorn.prepare(&event, &serde_json::Map::new()),
        };
        Ok(prepared?)
    }

    fn refuse_fields_other_than(&self, known: &[&str]) -> Result<(), InvalidEvent> {
        let Some(unknown) = self.fields.keys().find(|field| !known.contains(&field.as_str()))
        else {
            return Ok(());
        };
        let hint = match nearest(unknown, known.iter().copied()) {
            Some(known) => format!("did you mean {known}?"),
            None => "put it inside `data`".to_owned(),
        };
        Err(InvalidEvent::new(unknown, format!("there is no such field; {hint}")))
    }

    /// The event that the fields other than `data` describe.
    fn to_event(&self) -> Result<Event, InvalidEvent> {
        type SetText = fn(Event, String) -> Event;
        type SetFlag = fn(Event) -> Event;
        let texts: [(&str, SetText); 7] = [
            ("subject", Event::subject),
            ("series", Event::series),
            ("sender", Event::sender),
            ("tenant", Event::tenant),
            ("user", Event::user),
            ("source", Event::source),
            ("idempotency_key", Event::idempotency_key),
        ];
        let flags: [(&str, SetFlag); 3] = [
            ("public", Event::public),
            ("end_series", Event::end_series),
            ("delete_subscriptions_matching_subject", Event::delete_subscriptions_matching_subject),
        ];

        let name = self
            .text("event")?
            .ok_or_else(|| InvalidEvent::new("event", "This field is required."))?;
        let event = Event::new(name.trim());
        let mut event = match &self.shape {
            Shape::CloudEvent { content_type: Some(given) } => {
                event.data_content_type(given.clone())
            }
            Shape::Tapis => event.of_tapis(),
            _ => event,
        };
        for (field, set) in texts {
            if let Some(text) = self.text(field)? {
                event = set(event, text);
            }
        }
        for (field, set) in flags {
            if self.flag(field)? {
                event = set(event);
            }
        }
        if let Some(text) = self.text("timestamp")? {
            let time =
                parse_time(&text).map_err(|reason| InvalidEvent::new("timestamp", reason))?;
            event = event.timestamp(time);
        }
        Ok(event)
    }
}

fn not_an_object(error: serde_json::Error) -> InvalidEvent {
    if error.is_data() {
        return InvalidEvent::without_field(
            r#"expected an object, as in {"event": "user.created", "data": {}}"#,
        );
    }
    // An event in a file is one line, and the caller names which.
    let message = error.to_string().replace("line 1 column", "column");
    InvalidEvent::without_field(format!("invalid JSON: {message}"))
}
