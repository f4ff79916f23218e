//! An event's payload, as the filters of subscriptions read it.

use std::collections::HashMap;

use serde_json::Value;
use serde_json::value::RawValue;

pub(super) enum FilterInput<'p> {
    Parsed(Value),
    /// JSON may hold what a `Value` cannot, such as `1e999` or half of a surrogate pair. That must
    /// not hide its other fields, so then each filter reads only what is on its own path.
    Text(&'p [u8]),
}

impl<'p> FilterInput<'p> {
    pub fn new(payload: &'p [u8]) -> Self {
        serde_json::from_slice(payload).map_or(Self::Text(payload), Self::Parsed)
    }

    /// Whether `wanted` is at a dotted `path`, in which a number indexes an array. `None` if there is
    /// nothing at that path.
    pub fn has(&self, path: &str, wanted: &Value) -> Option<bool> {
        match self {
            Self::Parsed(payload) => Some(path.split('.').try_fold(payload, member)? == wanted),
            Self::Text(payload) => {
                let found = serde_json::from_str::<Value>(read_path(payload, path)?.get());
                Some(found.is_ok_and(|found| found == *wanted))
            }
        }
    }
}

fn member<'v>(value: &'v Value, key: &str) -> Option<&'v Value> {
    match value {
        Value::Array(items) => items.get(key.parse::<usize>().ok()?),
        other => other.get(key),
    }
}

fn read_path<'p>(payload: &'p [u8], path: &str) -> Option<&'p RawValue> {
    path.split('.').try_fold(serde_json::from_slice(payload).ok()?, raw_member)
}

fn raw_member<'v>(value: &'v RawValue, key: &str) -> Option<&'v RawValue> {
    match serde_json::from_str::<Vec<&RawValue>>(value.get()) {
        Ok(items) => items.get(key.parse::<usize>().ok()?).copied(),
        Err(_) => serde_json::from_str::<HashMap<String, &RawValue>>(value.get()).ok()?.remove(key),
    }
}
