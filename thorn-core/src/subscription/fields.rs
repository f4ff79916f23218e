//! A subscription from named values: a JSON body, a form, a table of `thorn.toml`, or flags.

use std::collections::BTreeMap;
use std::str::FromStr;
use std::time::Duration;

use serde_json::{Map, Value};

use super::Subscription;
use super::target::split_addresses;
use crate::error::Error;
use crate::input::{parse_bool, parse_duration};
use crate::text::{cut, nearest};

const FIELDS: &[&str] = &[
    "event",
    "events",
    "patterns",
    "pattern",
    "url",
    "targets",
    "name",
    "description",
    "owner",
    "tenant",
    "subject",
    "filter",
    "format",
    "content_type",
    "secret",
    "hmac_secret",
    "digest",
    "hmac_digest",
    "signer",
    "headers",
    "keep_headers",
    "ordered",
    "rate_limit",
    "timeout",
    "retry_schedule",
    "ttl_minutes",
    "enabled",
    "paused",
];

/// Fields that have two names. The first is the one in the API's documents.
const SYNONYMS: [(&str, &str); 4] = [
    ("event", "pattern"),
    ("events", "patterns"),
    ("hmac_secret", "secret"),
    ("hmac_digest", "digest"),
];

/// What is wrong with each field, by the name under which it was given.
pub(crate) type FieldErrors = BTreeMap<String, String>;

impl Subscription {
    /// A whole subscription, which must have an event and a URL.
    #[doc(hidden)]
    pub fn from_fields(fields: Map<String, Value>) -> Result<Self, FieldErrors> {
        let mut errors = FieldErrors::new();
        for names in [&["event", "events", "pattern", "patterns"][..], &["url", "targets"]] {
            if !names.iter().any(|name| fields.contains_key(*name)) {
                errors.insert(names[0].to_owned(), "This field is required.".to_owned());
            }
        }
        Self::read_fields(fields, errors)
    }

    /// Changes to a subscription, for which no field is required.
    #[doc(hidden)]
    pub fn changes_from_fields(fields: Map<String, Value>) -> Result<Self, FieldErrors> {
        Self::read_fields(fields, FieldErrors::new())
    }

    fn read_fields(
        mut fields: Map<String, Value>,
        mut errors: FieldErrors,
    ) -> Result<Self, FieldErrors> {
        errors.extend(synonyms_that_differ(&fields));
        add_url_to_plain_targets(&mut fields);
        errors.extend(drop_pattern_beside_list(&mut fields));
        let mut subscription = Self::changes();
        for (name, value) in fields {
            match check_field(&name, &value).and_then(|()| subscription.clone().with(&name, &value))
            {
                Ok(extended) => subscription = extended,
                Err(reason) => {
                    errors.insert(cut(&name, 80).to_owned(), reason);
                }
            }
        }
        if errors.is_empty() { Ok(subscription) } else { Err(errors) }
    }

    fn with(mut self, name: &str, value: &Value) -> Result<Self, String> {
        Ok(match name {
            "event" | "pattern" | "events" | "patterns" => self.patterns(patterns(value)?),
            // A client that sends back what it read has both `url` and `targets`. In whichever
            // order they come, `url` then replaces the first of the targets.
            "url" => {
                self.addresses.splice(..self.addresses.len().min(1), addresses(value)?);
                self
            }
            "targets" => {
                let first = std::mem::replace(&mut self.addresses, addresses(value)?);
                if !first.is_empty() {
                    self.addresses.splice(..1, first);
                }
                self
            }
            "name" => self.name(text(value)?),
            "description" => self.description(text(value)?),
            "owner" | "signer" if value.is_null() => self,
            "owner" if value.is_number() => self.owner(value),
            "owner" => self.owner(text(value)?),
            "tenant" => self.tenant(text(value)?),
            "subject" => self.subject(text(value)?),
            "filter" => self.filter(object(value)?),
            "format" => self.format(named(value)?),
            "content_type" => self.content_type(text(value)?),
            "secret" | "hmac_secret" => self.secret(text(value)?),
            "digest" | "hmac_digest" => self.digest(named(value)?),
            "signer" => self.signer(named(value)?),
            "headers" => headers(value)?
                .into_iter()
                .fold(self.no_headers(), |all, (name, value)| all.header(&name, value)),
            "keep_headers" => list(value)?
                .iter()
                .try_fold(self, |all, name| text(name).map(|name| all.keep_header(&name)))?,
            "rate_limit" => self.rate_limit(number(value, "a number")?),
            "timeout" if is_default(value) => self.default_timeout(),
            "timeout" => self.timeout(duration(value)?),
            "retry_schedule" if is_default(value) => self.default_retry_schedule(),
            "retry_schedule" if value == "none" => self.retry_schedule([]),
            "retry_schedule" => self
                .retry_schedule(list(value)?.iter().map(duration).collect::<Result<Vec<_>, _>>()?),
            "ttl_minutes" => self.ttl_minutes(number(value, "a whole number")?),
            "ordered" => self.ordered(parse_bool(&spelt(value))?),
            "enabled" => self.enabled(parse_bool(&spelt(value))?),
            "paused" => self.paused(parse_bool(&spelt(value))?),
            _ => {
                let hint = nearest(name, FIELDS.iter().copied());
                return Err(format!(
                    "there is no such field; {}",
                    hint.map_or("remove it".to_owned(), |known| format!("did you mean {known}?"))
                ));
            }
        })
    }
}

fn synonyms_that_differ(fields: &Map<String, Value>) -> impl Iterator<Item = (String, String)> {
    let differ = |(name, other): &(&str, &str)| {
        fields.get(*name).zip(fields.get(*other)).is_some_and(|(a, b)| a != b)
    };
    SYNONYMS.into_iter().filter(differ).map(|(name, other)| {
        (other.to_owned(), format!("it is another name for `{name}`; give one of the two"))
    })
}

/// Targets that a client has read are objects, and `url` then stands for the first of them. Beside a
/// list of plain URLs it is one more.
fn add_url_to_plain_targets(fields: &mut Map<String, Value>) {
    let (Some(url), Some(targets)) = (fields.get("url"), fields.get("targets")) else { return };
    if let (Ok(mut all), Ok(others)) = (addresses(url), addresses(targets))
        && !targets[0].is_object()
    {
        let new = Vec::from_iter(others.into_iter().filter(|other| !all.contains(other)));
        all.extend(new);
        fields["targets"] = all.into();
        fields.remove("url");
    }
}

/// A subscription is shown with all of its patterns, and with the first alone too. Given both, the
/// single one must be in the list, or one of the two would count for nothing.
fn drop_pattern_beside_list(fields: &mut Map<String, Value>) -> Option<(String, String)> {
    let several = patterns(fields.get("events").or(fields.get("patterns"))?).ok()?;
    ["event", "pattern"].into_iter().find_map(|name| {
        let given = patterns(&fields.remove(name)?);
        let is_missing = !given.is_ok_and(|given| given.iter().all(|one| several.contains(one)));
        is_missing.then(|| (name.to_owned(), "add it to `events`, or leave it out".to_owned()))
    })
}

/// Checks a subscription that has only this field, so that an error can be put down to the field.
fn check_field(name: &str, value: &Value) -> Result<(), String> {
    Subscription::changes().with(name, value)?.check().map(drop).map_err(reason)
}

fn reason(error: Error) -> String {
    match error {
        Error::Invalid { reason, .. } => reason,
        other => other.to_string(),
    }
}

fn text(value: &Value) -> Result<String, String> {
    value.as_str().map(str::to_owned).ok_or_else(|| "give a string".to_owned())
}

fn named<T: FromStr<Err = Error>>(value: &Value) -> Result<T, String> {
    text(value)?.trim().parse().map_err(reason)
}

/// A value as a form would give it. A form has only strings, so each type is read from one.
fn spelt(value: &Value) -> String {
    text(value).unwrap_or_else(|_| value.to_string())
}

fn number<T: FromStr>(value: &Value, what: &str) -> Result<T, String> {
    spelt(value).trim().parse().map_err(|_| format!("give {what}"))
}

/// Forms, flags and TOML have no null.
fn is_default(value: &Value) -> bool {
    value.is_null() || value == "default" || value == ""
}

fn duration(value: &Value) -> Result<Duration, String> {
    parse_duration(&spelt(value))
}

/// The strings of an array, or the one string that is given in its place. Text may be the JSON of one.
fn strings(
    value: &Value,
    string: fn(&Value) -> Result<String, String>,
) -> Result<Vec<String>, String> {
    let parsed: Option<Vec<Value>> =
        value.as_str().and_then(|text| serde_json::from_str(text).ok());
    match value.as_array().or(parsed.as_ref()) {
        Some(items) => items.iter().map(string).collect(),
        None => Ok(vec![text(value)?]),
    }
}

fn patterns(value: &Value) -> Result<Vec<String>, String> {
    let lists = strings(value, text)?;
    Ok(lists.iter().flat_map(|list| list.split(',')).map(|one| one.trim().to_owned()).collect())
}

/// A target may be the object that a client has read.
fn addresses(value: &Value) -> Result<Vec<String>, String> {
    let lists = strings(value, |target| text(target.get("url").unwrap_or(target)))?;
    if lists.is_empty() {
        return Err("give one or more URLs".to_owned());
    }
    Ok(lists.iter().flat_map(|list| split_addresses(list)).collect())
}

fn headers(value: &Value) -> Result<BTreeMap<String, String>, String> {
    let mut headers = BTreeMap::new();
    for (name, value) in object(value)? {
        if headers.insert(name.to_ascii_lowercase(), text(&value)?).is_some() {
            return Err(format!("{:?} is given twice; give it once", cut(&name, 80)));
        }
    }
    Ok(headers)
}

/// An array. A form or a flag gives it as JSON text, or with commas between its items.
fn list(value: &Value) -> Result<Vec<Value>, String> {
    match value {
        Value::Array(items) => Ok(items.clone()),
        Value::String(text) => Ok(serde_json::from_str(text)
            .unwrap_or_else(|_| text.split(',').map(|item| item.trim().into()).collect())),
        _ => Err("give a list".to_owned()),
    }
}

/// An object, or JSON text of one, as a form or a flag gives it.
fn object(value: &Value) -> Result<Map<String, Value>, String> {
    let parsed = value.as_str().and_then(|text| serde_json::from_str(text).ok());
    parsed.or_else(|| value.as_object().cloned()).ok_or_else(|| "give an object".to_owned())
}
