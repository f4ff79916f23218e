//! An event of Tapis, as the fields of one of Thorn's.

use super::{EventInput, InvalidEvent, Shape};

/// Each with Thorn's name for it.
const RENAMED: [(&str, &str); 4] = [
    ("type", "event"),
    ("seriesId", "series"),
    ("endSeries", "end_series"),
    ("deleteSubscriptionsMatchingSubject", "delete_subscriptions_matching_subject"),
];

/// Tapis lacks the last three. Without the two that name its receivers, no owner could get the event.
const SAME: [&str; 9] = [
    "source",
    "subject",
    "timestamp",
    "data",
    "tenant",
    "user",
    "sender",
    "public",
    "idempotency_key",
];

/// The service sets these itself, and a client may send back what it has received.
const IGNORED: [&str; 3] = ["uuid", "received", "seriesSeqCount"];

impl EventInput {
    pub(super) fn tapis_event(mut self) -> Result<Self, InvalidEvent> {
        self.fields.retain(|name, _| !IGNORED.contains(&name.as_str()));
        self.refuse_fields_other_than(&[&RENAMED.map(|(theirs, _)| theirs)[..], &SAME].concat())?;
        for name in ["subject", "seriesId", "tenant", "user"] {
            if self.text(name)?.is_some_and(|text| text.trim().is_empty()) {
                self.fields.remove(name);
            }
        }
        match self.fields.get("data").map(|data| data.get()) {
            None => self.set_data(b"null")?,
            Some(json) if json == "null" || json.starts_with('"') => {}
            Some(_) => {
                let reason = "an event with `type` is one of Tapis, whose data is a string or null; for \
                              other JSON, write `event` in place of `type`";
                return Err(InvalidEvent::new("data", reason));
            }
        }
        for (theirs, ours) in RENAMED {
            if let Some(value) = self.fields.remove(theirs) {
                self.fields.insert(ours.to_owned(), value);
            }
        }
        Ok(Self { shape: Shape::Tapis, ..self })
    }
}

/// The fault, with its field as Tapis calls it.
pub(super) fn under_its_name(fault: InvalidEvent) -> InvalidEvent {
    match RENAMED.iter().find(|(_, ours)| fault.field.as_deref() == Some(ours)) {
        Some((theirs, _)) => InvalidEvent::new(theirs, fault.reason),
        None => fault,
    }
}
