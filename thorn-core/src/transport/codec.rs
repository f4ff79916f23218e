//! Codecs: they encode a request's JSON body in the subscription's content type.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use serde_json::value::RawValue;

use crate::error::{BoxError, Error, Result};
use crate::subscription::JSON;

const FORM: &str = "application/x-www-form-urlencoded";

/// Encodes request bodies for one content type. A closure can be one.
pub trait Codec: Send + Sync + 'static {
    /// Turns a body from JSON text into the bytes that are signed and sent.
    ///
    /// # Errors
    ///
    /// An error fails the delivery, with no retry.
    fn encode(&self, json: &str) -> Result<Vec<u8>, BoxError>;
}

impl<F: Fn(&str) -> Result<Vec<u8>, BoxError> + Send + Sync + 'static> Codec for F {
    fn encode(&self, json: &str) -> Result<Vec<u8>, BoxError> {
        self(json)
    }
}

/// A field for each member, with nested values as JSON text. What is not an object goes in `data`.
fn form(json: &str) -> Result<Vec<u8>, BoxError> {
    let whole: &RawValue = serde_json::from_str(json)?;
    let members =
        serde_json::from_str(json).unwrap_or_else(|_| BTreeMap::from([("data".to_owned(), whole)]));
    let mut form = url::form_urlencoded::Serializer::new(String::new());
    for (name, value) in members {
        match serde_json::from_str::<Option<String>>(value.get()) {
            Ok(text) => form.append_pair(&name, &text.unwrap_or_default()),
            Err(_) => form.append_pair(&name, value.get()),
        };
    }
    Ok(form.finish().into_bytes())
}

/// The built-in codecs and the user's, by content type.
pub(crate) struct Codecs(HashMap<String, Arc<dyn Codec>>);

impl Codecs {
    pub fn new(added: Vec<(String, Arc<dyn Codec>)>) -> Self {
        let json = |json: &str| Ok(json.as_bytes().to_vec());
        let built_in: [(String, Arc<dyn Codec>); 2] =
            [(JSON.into(), Arc::new(json)), (FORM.into(), Arc::new(form))];
        Self(built_in.into_iter().chain(added).collect())
    }

    pub fn get(&self, content_type: &str) -> Result<Arc<dyn Codec>, Error> {
        self.0.get(content_type).cloned().ok_or_else(|| {
            let mut known: Vec<_> = self.0.keys().map(String::as_str).collect();
            known.sort_unstable();
            Error::invalid(
                "content_type",
                format!("there is no codec for {content_type:?}; use {}", known.join(" or ")),
            )
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_form_has_nested_values_as_json_text() {
        let encode = |json| String::from_utf8(form(json).unwrap()).unwrap();
        assert_eq!(
            encode(r#"{"a":"x&y é","b":1.10,"c":{"d":[1]},"e":null}"#),
            "a=x%26y+%C3%A9&b=1.10&c=%7B%22d%22%3A%5B1%5D%7D&e="
        );
        assert_eq!(encode("[1]"), "data=%5B1%5D");
    }
}
