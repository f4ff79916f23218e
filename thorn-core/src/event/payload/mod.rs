//! Payloads: serialised once, when the event is sent, and text from then on.

mod iso_time;
mod read;
mod system_time;

use serde::Serialize;
use serde_json::Value;
use serde_json::value::RawValue;

use self::iso_time::IsoTime;
pub(crate) use self::read::read;
#[cfg(feature = "schemars")]
pub(crate) use self::system_time::MEMBERS as SYSTEM_TIME_MEMBERS;
use crate::error::{BoxError, Error, Result};

/// Leaves room for a format's envelope under the 128 levels at which common parsers give up.
const MAX_DEPTH: usize = 100;

/// Converts `value` as Thorn does a payload, with the `time` crate's values in ISO 8601.
///
/// `serde_json::json!` has turned those into arrays of numbers before Thorn sees them, so inside
/// that macro write `to_value(&self.created_at)?`.
///
/// # Errors
///
/// As `serde_json::to_value`: if the value's `Serialize` fails, or a map has a key that JSON cannot
/// write as text.
pub fn to_value(value: impl Serialize) -> serde_json::Result<Value> {
    serde_json::to_value(IsoTime(&value))
}

/// JSON text.
pub struct Payload(String);

impl Payload {
    /// Serialises `value`.
    pub fn new(value: &(impl Serialize + ?Sized)) -> Result<Self, BoxError> {
        serde_json::to_string(&IsoTime(value))
            .map(Self)
            .map_err(|error| format!("the payload does not serialise to JSON: {error}").into())
    }

    /// The body of a model event, around its `data`.
    pub fn envelope(event: &str, reference: Option<&str>, sender: &Value, data: &Self) -> Self {
        let mut text =
            Vec::with_capacity(64 + event.len() + reference.map_or(0, str::len) + data.0.len());
        // Writing JSON values to memory cannot fail.
        text.extend(br#"{"event":"#);
        let _ = serde_json::to_writer(&mut text, event);
        text.extend(br#","ref":"#);
        let _ = serde_json::to_writer(&mut text, &reference);
        text.extend(br#","sender":"#);
        let _ = serde_json::to_writer(&mut text, sender);
        Self(String::from_utf8(text).unwrap_or_default() + r#","data":"# + &data.0 + "}")
    }

    /// `{}`.
    pub fn empty() -> Self {
        Self("{}".to_owned())
    }

    pub(crate) fn into_text(self) -> String {
        self.0
    }

    pub(crate) fn check(&self, max_bytes: usize) -> Result<()> {
        let reason = if self.0.len() > max_bytes {
            let bytes = self.0.len();
            format!(
                "it has {bytes} bytes and the limit is {max_bytes}; send less, or raise \
                 THORN_MAX_PAYLOAD"
            )
        } else if self.0.len() > 2 * MAX_DEPTH && depth(&self.0) > MAX_DEPTH {
            format!("it is nested more than {MAX_DEPTH} levels deep; flatten it")
        } else {
            return Ok(());
        };
        Err(Error::invalid("payload", reason))
    }
}

/// Stored text as JSON that is written out again character for character.
pub(crate) fn raw(text: &str) -> Result<&RawValue, String> {
    serde_json::from_str(text).map_err(|error| format!("the stored payload is not JSON: {error}"))
}

/// How deeply the arrays and objects of `json` are nested.
fn depth(json: &str) -> usize {
    let mut depth = 0usize;
    let mut deepest = 0;
    let mut quoted = false;
    let mut bytes = json.bytes();
    while let Some(byte) = bytes.next() {
        match byte {
            b'"' => quoted = !quoted,
            b'\\' => drop(bytes.next()),
            b'[' | b'{' if !quoted => {
                depth += 1;
                deepest = deepest.max(depth);
            }
            b']' | b'}' if !quoted => depth = depth.saturating_sub(1),
            _ => {}
        }
    }
    deepest
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    fn text(value: impl Serialize) -> String {
        Payload::new(&value).unwrap().into_text()
    }

    #[test]
    fn times_of_the_time_crate_are_iso_8601_at_any_depth() {
        #[derive(Serialize)]
        struct Outer {
            #[serde(flatten)]
            days: BTreeMap<time::Date, Vec<Option<time::Time>>>,
            boxed: Box<time::Date>,
        }
        let day = time::Date::from_ordinal_date(2028, 60).unwrap();
        let hour = time::Time::from_hms_milli(3, 4, 5, 60).unwrap();
        let local = day.with_time(hour);
        let zone = time::UtcOffset::from_hms(-3, -30, 0).unwrap();
        assert_eq!(text(local), r#""2028-02-29T03:04:05.060""#);
        assert_eq!(text(local.assume_utc()), r#""2028-02-29T03:04:05.060Z""#);
        assert_eq!(text(local.as_utc()), r#""2028-02-29T03:04:05.060Z""#);
        assert_eq!(text(local.assume_offset(zone)), r#""2028-02-29T03:04:05.060-03:30""#);
        let outer = Outer { days: [(day, vec![Some(hour), None])].into(), boxed: Box::new(day) };
        assert_eq!(text(outer), r#"{"2028-02-29":["03:04:05.060",null],"boxed":"2028-02-29"}"#);
        assert_eq!(to_value((&day,)).unwrap(), serde_json::json!(["2028-02-29"]));
    }

    #[test]
    fn a_system_time_is_iso_8601_also_inside_json() {
        #[derive(Serialize)]
        #[serde(transparent)]
        struct Stamp(std::time::SystemTime);
        let at = std::time::UNIX_EPOCH + std::time::Duration::from_millis(1_900_000_000_060);
        let iso = r#""2030-03-17T17:46:40.060Z""#;
        assert_eq!(text(Stamp(at)), iso);
        assert_eq!(to_value(Some(at)).unwrap().to_string(), iso);
        assert_eq!(text(BTreeMap::from([(at, 1)])), format!("{{{iso}:1}}"));
        assert_eq!(
            text(serde_json::json!({ "at": at, "n": 1 })),
            format!(r#"{{"at":{iso},"n":1}}"#)
        );
    }

    #[test]
    fn what_only_resembles_a_system_time_is_left_alone() {
        for json in [
            r#"{"nanos_since_epoch":1,"x":2}"#,
            r#"{"a":1,"secs_since_epoch":2}"#,
            r#"{"nanos_since_epoch":1,"secs_since_epoch":"2"}"#,
            r#"{"nanos_since_epoch":1000000000,"secs_since_epoch":59}"#,
            r#"{"nanos_since_epoch":1,"secs_since_epoch":2,"zone":3}"#,
        ] {
            assert_eq!(text(serde_json::from_str::<Value>(json).unwrap()), json);
        }
        let json = r#"{"secs_since_epoch":1,"nanos_since_epoch":2}"#;
        assert_eq!(text(raw(json).unwrap()), json);
    }

    #[test]
    fn chrono_decimals_and_uuids_are_strings() {
        let at = chrono::DateTime::from_timestamp(1_900_000_000, 0).unwrap();
        let exact: rust_decimal::Decimal = "19.90".parse().unwrap();
        let long: bigdecimal::BigDecimal = "123456789012345678901234567890.10".parse().unwrap();
        assert_eq!(
            text((at, at.date_naive(), exact, long, uuid::Uuid::nil())),
            r#"["2030-03-17T17:46:40Z","2030-03-17","19.90","123456789012345678901234567890.10","00000000-0000-0000-0000-000000000000"]"#
        );
    }

    #[test]
    fn raw_json_keeps_its_digits_and_characters() {
        let json = r#"{"z": 1.10, "a": 123456789012345678901234567890, "e": "\u00e9"}"#;
        assert_eq!(text(raw(json).unwrap()), json);
    }

    #[test]
    fn size_and_depth_are_limited() {
        let nested = |levels| Payload(format!("{}{}", "[".repeat(levels), "]".repeat(levels)));
        assert!(nested(100).check(200).is_ok());
        assert!(nested(100).check(199).unwrap_err().to_string().contains("THORN_MAX_PAYLOAD"));
        assert!(nested(101).check(999).unwrap_err().to_string().contains("nested"));
        let brackets_in_text = Payload::new(&format!("\"\\{}", "[".repeat(200))).unwrap();
        assert!(brackets_in_text.check(999).is_ok());
    }
}
