//! The named values in a query, a form or a JSON body. None is dropped in favour of another.

use std::collections::BTreeMap;

use serde_json::{Map, Value};
use url::form_urlencoded;

use super::ApiError;
use crate::json_object::{ObjectError, SEVERAL_VALUES, read_object};

/// The fields that a form may repeat, to give a list.
const LISTS: [&str; 7] =
    ["event", "events", "pattern", "patterns", "url", "targets", "keep_headers"];

pub(super) fn json_fields(body: &[u8]) -> Result<Map<String, Value>, ApiError> {
    let invalid = |error: serde_json::Error| match error.is_data() {
        true => ApiError::body("expected a JSON object"),
        false => ApiError::body(format!("invalid JSON: {error}")),
    };
    match read_object(body) {
        Ok(_) => serde_json::from_slice(body).map_err(invalid),
        Err(ObjectError::Json(error)) => Err(invalid(error)),
        Err(ObjectError::Repeated(name)) => Err(ApiError::field(&name, SEVERAL_VALUES)),
    }
}

pub(super) fn form_fields(body: &[u8]) -> Result<Map<String, Value>, ApiError> {
    let field = |(name, values): (String, Vec<String>)| {
        let is_list = values.len() > 1 && LISTS.contains(&name.as_str());
        let value = if is_list { values.into() } else { only(&name, values)?.into() };
        Ok((name, value))
    };
    read_form(body)?.into_iter().map(field).collect()
}

pub(super) fn single_values(query: &[u8]) -> Result<BTreeMap<String, String>, ApiError> {
    let field = |(name, values): (String, _)| only(&name, values).map(|value| (name, value));
    read_form(query)?.into_iter().map(field).collect()
}

fn only(name: &str, mut values: Vec<String>) -> Result<String, ApiError> {
    values.pop().filter(|_| values.is_empty()).ok_or_else(|| ApiError::field(name, SEVERAL_VALUES))
}

/// The values of each name. The parser alone would put up with text that is not UTF-8.
fn read_form(form: &[u8]) -> Result<BTreeMap<String, Vec<String>>, ApiError> {
    let mut fields = BTreeMap::<_, Vec<_>>::new();
    for pair in form.split(|byte| *byte == b'&') {
        let Some((name, value)) = form_urlencoded::parse(pair).into_owned().next() else {
            continue;
        };
        if percent_encoding::percent_decode(pair).decode_utf8().is_err() {
            return Err(ApiError::field(&name, "percent-encode it as UTF-8"));
        }
        // jQuery and PHP mark the items of a list so.
        let name = name.strip_suffix("[]").filter(|name| LISTS.contains(name)).unwrap_or(&name);
        let values = fields.entry(name.to_owned()).or_default();
        if values.last() != Some(&value) {
            values.push(value);
        }
    }
    Ok(fields)
}
