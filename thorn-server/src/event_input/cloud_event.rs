//! A CloudEvent, as the fields of an event.

use serde::de::IgnoredAny;
use thorn_core::internal::{is_json_type, media_type};

use super::{EventInput, InvalidEvent, Shape};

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
        if self.fields.contains_key("data_base64") {
            return Err(InvalidEvent::new(
                "data_base64",
                "the payload must be JSON or text; put it in `data`",
            ));
        }
        for required in ["id", "source", "type"] {
            self.text(required)?
                .ok_or_else(|| InvalidEvent::new(required, "This field is required."))?;
        }
        let has_other_type = |declared: &String| {
            media_type(declared) != "application/json" && !declared.trim().is_empty()
        };
        let content_type = self.text("datacontenttype")?.filter(has_other_type);
        let content_type = content_type.filter(|_| self.fields.contains_key("data"));
        let rename =
            |(theirs, ours): (&str, &str)| Some((ours.to_owned(), self.fields.remove(theirs)?));
        let fields = CLOUD_EVENT.into_iter().filter_map(rename).collect();
        Ok(Self { fields, shape: Shape::CloudEvent { content_type } })
    }

    /// Sets the payload from the body of a CloudEvent in binary mode.
    ///
    /// Many clients send JSON under the label that their library has by default. So an object or an
    /// array stays JSON under any label, and so does any JSON under curl's, which is that of a form.
    pub(crate) fn set_body(&mut self, content_type: &str, body: &[u8]) -> Result<(), InvalidEvent> {
        let is_json = serde_json::from_slice::<IgnoredAny>(body).is_ok();
        let media_type = media_type(content_type);
        let is_form = media_type == "application/x-www-form-urlencoded";
        if body.is_empty() && (media_type.is_empty() || is_form || is_json_type(content_type)) {
            return Ok(());
        }
        if media_type.is_empty() || (is_json && is_form) {
            return self.set_data(body);
        }
        self.set("datacontenttype", content_type);
        let is_structure = is_json && matches!(body.trim_ascii_start(), [b'{' | b'[', ..]);
        if is_structure || is_json_type(content_type) {
            return self.set_data(body);
        }
        let is_wide =
            ["utf-16", "utf-32"].iter().any(|it| content_type.to_lowercase().contains(it));
        let text = str::from_utf8(body).ok().filter(|_| !is_wide);
        let reason = "the body must be JSON, or text in UTF-8";
        self.set("data", text.ok_or_else(|| InvalidEvent::new("data", reason))?);
        Ok(())
    }
}
