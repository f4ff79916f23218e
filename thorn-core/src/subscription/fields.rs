//! A subscription from named values: a JSON body, a form, a table of `thorn.toml`, or flags.

use std::collections::BTreeMap;
use std::str::FromStr;

use serde_json::{Map, Value};

use super::Subscription;
use crate::error::Error;
use crate::text::{cut, nearest};

const FIELDS: [&str; 22] = [
    "event",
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
    "ordered",
    "rate_limit",
    "ttl_minutes",
    "enabled",
];

/// What is wrong with each field, by the name under which it was given.
pub(crate) type FieldErrors = BTreeMap<String, String>;

impl Subscription {
    /// A whole subscription, which must have an event and a URL.
    #[doc(hidden)]
    pub fn from_fields(fields: Map<String, Value>) -> Result<Self, FieldErrors> {
        let mut errors = FieldErrors::new();
        for [usual, other] in [["event", "pattern"], ["url", "targets"]] {
            if !fields.contains_key(usual) && !fields.contains_key(other) {
                errors.insert(usual.to_owned(), "This field is required.".to_owned());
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
        fields: Map<String, Value>,
        mut errors: FieldErrors,
    ) -> Result<Self, FieldErrors> {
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
            "event" | "pattern" => self.pattern(text(value)?),
            // A client that sends back what it read has both `url` and `targets`. In whichever
            // order they come, `url` then replaces the first of the targets.
            "url" => {
                self.addresses.splice(..self.addresses.len().min(1), [text(value)?]);
                self
            }
            "targets" => {
                let targets = value
                    .as_array()
                    .filter(|all| !all.is_empty())
                    .ok_or("give a list of one or more URLs")?;
                let given = self.addresses.pop();
                self.addresses = targets
                    .iter()
                    .map(|target| text(target.get("url").unwrap_or(target)))
                    .collect::<Result<_, _>>()?;
                if let Some(url) = given {
                    self.addresses[0] = url;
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
            "headers" => {
                object(value)?.iter().try_fold(self.no_headers(), |all, (name, value)| {
                    text(value).map(|value| all.header(name, value))
                })?
            }
            "rate_limit" => self.rate_limit(scalar(value, "a number")?),
            "ttl_minutes" => self.ttl_minutes(scalar(value, "a whole number")?),
            "ordered" => self.ordered(scalar(value, "true or false")?),
            "enabled" => self.enabled(scalar(value, "true or false")?),
            "paused" => self.paused(scalar(value, "true or false")?),
            _ => {
                let hint = nearest(name, FIELDS.into_iter().chain(["paused"]));
                return Err(format!(
                    "there is no such field; {}",
                    hint.map_or("remove it".to_owned(), |known| format!("did you mean {known}?"))
                ));
            }
        })
    }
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
    text(value)?.parse().map_err(reason)
}

/// A form has only strings, so each type is also read from one.
fn scalar<T: FromStr>(value: &Value, what: &str) -> Result<T, String> {
    text(value)
        .unwrap_or_else(|_| value.to_string())
        .trim()
        .to_lowercase()
        .parse()
        .map_err(|_| format!("give {what}"))
}

/// An object, or JSON text of one, as a form or a flag gives it.
fn object(value: &Value) -> Result<Map<String, Value>, String> {
    let parsed = value.as_str().and_then(|text| serde_json::from_str(text).ok());
    parsed.or_else(|| value.as_object().cloned()).ok_or_else(|| "give an object".to_owned())
}
