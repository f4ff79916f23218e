//! Reading a JSON object. serde_json alone would keep the last of two values for one name.

use std::collections::BTreeMap;
use std::fmt;

use serde::de::{Deserializer, MapAccess, Visitor};
use serde_json::value::RawValue;

/// Each value stays JSON text.
pub(crate) type Members = BTreeMap<String, Box<RawValue>>;

pub(crate) const SEVERAL_VALUES: &str = "it has several values; give one";

pub(crate) enum ObjectError {
    Json(serde_json::Error),
    /// The name that has different values.
    Repeated(String),
}

pub(crate) fn read_object(json: &[u8]) -> Result<Members, ObjectError> {
    let mut parser = serde_json::Deserializer::from_slice(json);
    let in_order = parser.deserialize_map(InOrder).map_err(ObjectError::Json)?;
    parser.end().map_err(ObjectError::Json)?;
    let mut members = Members::new();
    for (name, value) in in_order {
        if members.get(&name).is_some_and(|earlier| earlier.get() != value.get()) {
            return Err(ObjectError::Repeated(name));
        }
        members.insert(name, value);
    }
    Ok(members)
}

struct InOrder;

impl<'de> Visitor<'de> for InOrder {
    type Value = Vec<(String, Box<RawValue>)>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Self::Value, A::Error> {
        std::iter::from_fn(|| map.next_entry().transpose()).collect()
    }
}
