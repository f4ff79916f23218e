//! A request's body that has a few named fields. Each error names its field.

use serde_json::{Map, Value};

use super::{ApiError, Call};

pub(super) struct Body(Map<String, Value>);

impl Body {
    /// With whatever fields it has.
    pub fn read_any(call: &Call) -> Result<Self, ApiError> {
        call.fields().map(Self)
    }

    /// Fails if it has a field that is not among `names`.
    pub fn read(call: &Call, names: &[&str]) -> Result<Self, ApiError> {
        let fields = call.fields()?;
        if let Some(unknown) = fields.keys().find(|name| !names.contains(&name.as_str())) {
            let reason = format!("there is no such field; use {}", names.join(" or "));
            return Err(ApiError::field(unknown, reason));
        }
        Ok(Self(fields))
    }

    /// `None` if it is null or missing.
    pub fn value(&self, name: &str) -> Option<&Value> {
        self.0.get(name).filter(|value| !value.is_null())
    }

    /// Whether it is there, and null.
    pub fn is_null(&self, name: &str) -> bool {
        self.0.get(name).is_some_and(Value::is_null)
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

    /// A form has only strings, so those are read too.
    pub fn flag(&self, name: &str) -> Result<Option<bool>, ApiError> {
        let read = |value: &Value| match value {
            Value::String(text) => text.trim().to_lowercase().parse().ok(),
            other => other.as_bool(),
        };
        let refusal = || ApiError::field(name, "give true or false");
        self.value(name).map(|value| read(value).ok_or_else(refusal)).transpose()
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
