//! Writes a `SystemTime` in ISO 8601.
//!
//! Serde gives it as a struct of two numbers, and `json!` has made a map of that before Thorn sees
//! it. So this goes by the names of the two members.

use chrono::{DateTime, SecondsFormat};
use serde::ser::{Error, Serialize, SerializeMap, SerializeStruct, Serializer};
use serde_json::Value;

pub(super) const NAME: &str = "SystemTime";
pub(crate) const MEMBERS: [&str; 2] = ["secs_since_epoch", "nanos_since_epoch"];

/// A map whose start is held back for as long as it may be a `SystemTime`.
pub(super) enum Map<S: Serializer> {
    /// With its keys and values so far, in turn.
    Held(S, Vec<Value>),
    Started(S::SerializeMap),
    Failed,
}

impl<S: Serializer> Map<S> {
    pub fn new(inner: S, len: Option<usize>) -> Result<Self, S::Error> {
        if len == Some(MEMBERS.len()) {
            return Ok(Self::Held(inner, Vec::new()));
        }
        inner.serialize_map(len).map(Self::Started)
    }

    /// Passes on what was held back.
    fn into_started(self) -> Result<S::SerializeMap, S::Error> {
        match self {
            Self::Held(inner, held) => {
                let mut map = inner.serialize_map(Some(MEMBERS.len()))?;
                for [key, value] in held.as_chunks().0 {
                    map.serialize_entry(key, value)?;
                }
                Ok(map)
            }
            Self::Started(map) => Ok(map),
            Self::Failed => Err(Error::custom("a map was written to after it had failed")),
        }
    }

    fn pass_on(
        &mut self,
        write: impl FnOnce(&mut S::SerializeMap) -> Result<(), S::Error>,
    ) -> Result<(), S::Error> {
        let mut map = std::mem::replace(self, Self::Failed).into_started()?;
        write(&mut map)?;
        *self = Self::Started(map);
        Ok(())
    }
}

impl<S: Serializer> SerializeMap for Map<S> {
    type Ok = S::Ok;
    type Error = S::Error;

    fn serialize_key<T: Serialize + ?Sized>(&mut self, key: &T) -> Result<(), S::Error> {
        if let Self::Held(_, held) = self
            && let Ok(key) = serde_json::to_value(key)
            && MEMBERS.iter().any(|member| key == *member)
        {
            held.push(key);
            return Ok(());
        }
        self.pass_on(|map| map.serialize_key(key))
    }

    fn serialize_value<T: Serialize + ?Sized>(&mut self, value: &T) -> Result<(), S::Error> {
        if let Self::Held(_, held) = self {
            held.push(serde_json::to_value(value).map_err(Error::custom)?);
            return Ok(());
        }
        self.pass_on(|map| map.serialize_value(value))
    }

    fn end(self) -> Result<S::Ok, S::Error> {
        match self {
            Self::Held(inner, held) => match iso_8601(&held) {
                Some(text) => inner.serialize_str(&text),
                None => Self::Held(inner, held).into_started()?.end(),
            },
            other => other.into_started()?.end(),
        }
    }
}

fn iso_8601(held: &[Value]) -> Option<String> {
    let [seconds, nanoseconds] = MEMBERS.map(|member| {
        let [_, value] = held.as_chunks().0.iter().find(|[key, _]| key == member)?;
        u64::try_from(value.as_i64()?).ok()
    });
    let nanoseconds = u32::try_from(nanoseconds?).ok().filter(|part| *part < 1_000_000_000)?;
    let time = DateTime::from_timestamp(seconds?.try_into().ok()?, nanoseconds)?;
    Some(time.to_rfc3339_opts(SecondsFormat::AutoSi, true))
}

/// A struct. One that has the name of `SystemTime` is written as a map, which is the same in JSON.
pub(super) enum Struct<S: Serializer> {
    MaybeTime(Map<S>),
    Other(S::SerializeStruct),
}

impl<S: Serializer> Struct<S> {
    pub fn new(inner: S, name: &'static str, len: usize) -> Result<Self, S::Error> {
        if name == NAME {
            return Map::new(inner, Some(len)).map(Self::MaybeTime);
        }
        inner.serialize_struct(name, len).map(Self::Other)
    }
}

impl<S: Serializer> SerializeStruct for Struct<S> {
    type Ok = S::Ok;
    type Error = S::Error;

    fn serialize_field<T: Serialize + ?Sized>(
        &mut self,
        key: &'static str,
        value: &T,
    ) -> Result<(), S::Error> {
        match self {
            Self::MaybeTime(map) => map.serialize_entry(key, value),
            Self::Other(fields) => fields.serialize_field(key, value),
        }
    }

    fn end(self) -> Result<S::Ok, S::Error> {
        match self {
            Self::MaybeTime(map) => map.end(),
            Self::Other(fields) => fields.end(),
        }
    }
}
