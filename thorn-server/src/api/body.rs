//! A request's body that has a few named fields. Each error names its field.

use serde_json::{Map, Value};
use thorn_core::internal::parse_bool;

use super::{ApiError, Call};

pub(super) struct Body {
    fields: Map<String, Value>,
    /// A form has only strings, so other values are read from those.
    is_form: bool,
}

impl Body {
    /// Fails if it has a field that is not among `names`.
    pub fn read(call: &Call, names: &[&str]) -> Result<Self, ApiError> {
        Self::read_any(call)?.only(names)
    }

    /// With whatever fields it has.
    pub fn read_any(call: &Call) -> Result<Self, ApiError> {
        Ok(Self { fields: call.fields()?, is_form: call.is_form() })
    }

    pub fn without(mut self, names: &[&str]) -> Self {
        self.fields.retain(|name, _| !names.contains(&name.as_str()));
        self
    }

    /// Fails if it has a field that is not among `names`.
    pub fn only(self, names: &[&str]) -> Result<Self, ApiError> {
        if let Some(unknown) = self.fields.keys().find(|name| !names.contains(&name.as_str())) {
            let reason = match names {
                [] => "this route takes no fields".to_owned(),
                _ => format!("there is no such field; use {}", names.join(" or ")),
            };
            return Err(ApiError::field(unknown, reason));
        }
        Ok(self)
    }

    /// Any JSON. `None` if it is missing.
    pub fn json(&self, name: &str) -> Result<Option<Value>, ApiError> {
        match self.fields.get(name) {
            Some(Value::String(text)) if self.is_form => serde_json::from_str(text)
                .map(Some)
                .map_err(|error| ApiError::field(name, format!("invalid JSON: {error}"))),
            other => Ok(other.cloned()),
        }
    }

    /// `None` if it is null or missing.
    fn value(&self, name: &str) -> Option<&Value> {
        self.fields.get(name).filter(|value| !value.is_null())
    }

    /// Whether it is there, and null.
    pub fn is_null(&self, name: &str) -> bool {
        self.fields.get(name).is_some_and(Value::is_null)
    }

    /// A number counts as its digits.
    pub fn text(&self, name: &str) -> Result<Option<String>, ApiError> {
        match self.value(name) {
            None => Ok(None),
            Some(Value::String(text)) => Ok(Some(text.clone())),
            Some(Value::Number(number)) => Ok(Some(number.to_string())),
            Some(_) => Err(ApiError::field(name, "give a string")),
        }
    }

    pub fn required_text(&self, name: &str) -> Result<String, ApiError> {
        self.text(name)?.ok_or_else(|| ApiError::field(name, "This field is required."))
    }

    /// `true` or `false`, also as a string.
    pub fn flag(&self, name: &str) -> Result<Option<bool>, ApiError> {
        let read = |value: &Value| match value {
            Value::String(text) => parse_bool(text),
            other => parse_bool(&other.to_string()),
        };
        self.value(name).map(read).transpose().map_err(|reason| ApiError::field(name, reason))
    }

    pub fn parsed<T>(
        &self,
        name: &str,
        parse: fn(&str) -> Result<T, String>,
    ) -> Result<Option<T>, ApiError> {
        let parsed = self.text(name)?.as_deref().map(parse).transpose();
        parsed.map_err(|reason| ApiError::field(name, reason))
    }
}
