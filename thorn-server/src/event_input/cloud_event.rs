//! A CloudEvent, as the fields of an event.

use super::{EventInput, InvalidEvent};

/// The attributes and extensions of a CloudEvent, each with Thorn's field for it. Others are
/// ignored.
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

impl EventInput {
    /// Reads what must be a CloudEvent in structured mode.
    pub(crate) fn parse_cloud_event(json: &[u8]) -> Result<Self, InvalidEvent> {
        Self::read_object(json)?.cloud_event()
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
}
