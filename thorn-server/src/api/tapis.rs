//! A subscription in the shape of Tapis, as the fields of one of Thorn's.

use serde::Deserialize;
use serde_json::{Map, Value, json};

use super::ApiError;
use crate::caller::Caller;

/// Each with Thorn's name for it.
const RENAMED: [(&str, &str); 4] = [
    ("typeFilter", "event"),
    ("subjectFilter", "subject"),
    ("ttlMinutes", "ttl_minutes"),
    ("deliveryTargets", "targets"),
];

/// A client gives these as null when it means to leave them out.
const OPTIONAL: [&str; 5] = ["name", "description", "enabled", "subjectFilter", "ttlMinutes"];

const WEEK_IN_MINUTES: i64 = 7 * 24 * 60;

/// The owner that stands for the caller.
const CALLER: &str = "${apiUserId}";

#[derive(Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
struct Target {
    delivery_method: String,
    delivery_address: String,
    /// Tapis derives it from the address.
    #[serde(rename = "domain", default)]
    _domain: Option<String>,
}

pub(super) fn has_its_shape(fields: &Map<String, Value>) -> bool {
    RENAMED.iter().any(|(theirs, _)| fields.contains_key(*theirs))
}

/// Gives the fields Thorn's names.
pub(super) fn translate(fields: &mut Map<String, Value>, caller: &Caller) -> Result<(), ApiError> {
    fields.retain(|name, value| !(value.is_null() && OPTIONAL.contains(&name.as_str())));
    if fields.get("owner").is_some_and(|owner| owner == CALLER) {
        let reason =
            "the operator is no owner; name one, or leave it out to get every owner's events";
        let owner = caller.owner.clone().ok_or_else(|| ApiError::field("owner", reason))?;
        fields.insert("owner".to_owned(), owner.into());
    }
    if let Some(targets) = fields.get_mut("deliveryTargets") {
        *targets =
            urls(targets).map_err(|reason| ApiError::field("deliveryTargets", reason))?.into();
    }
    for (theirs, ours) in RENAMED {
        let Some(value) = fields.remove(theirs) else { continue };
        if let Some(other) = names_of(ours).iter().find(|name| fields.contains_key(**name)) {
            return Err(ApiError::field(
                theirs,
                format!("`{other}` says the same; give one of the two"),
            ));
        }
        fields.insert(ours.to_owned(), value);
    }
    Ok(())
}

/// Like [`translate`] for a new subscription, which also gets the defaults of Tapis.
pub(super) fn translate_new(
    fields: &mut Map<String, Value>,
    caller: &Caller,
) -> Result<(), ApiError> {
    // One stray name must not turn a subscription in Thorn's shape into one for notifications.
    for required in ["typeFilter", "deliveryTargets"] {
        if !fields.contains_key(required) {
            let reason = "a subscription with a field of Tapis needs it; or use only Thorn's own names, \
                          such as `subject` and `ttl_minutes`";
            return Err(ApiError::field(required, reason));
        }
    }
    translate(fields, caller)?;
    fields.entry("format").or_insert(json!("notification"));
    fields.entry("ttl_minutes").or_insert(json!(WEEK_IN_MINUTES));
    Ok(())
}

/// The error, with its fields as Tapis calls them.
pub(super) fn under_its_names(error: ApiError) -> ApiError {
    let pairs = RENAMED
        .into_iter()
        .flat_map(|(theirs, ours)| names_of(ours).into_iter().map(move |name| (name, theirs)));
    pairs.fold(error, |error, (name, theirs)| error.with_field_renamed(name, theirs))
}

/// All the names that Thorn has for a field.
fn names_of(field: &'static str) -> Vec<&'static str> {
    match field {
        "event" => vec!["event", "events", "pattern", "patterns"],
        "targets" => vec!["targets", "url"],
        other => vec![other],
    }
}

/// The errors never quote an address, which may hold a password.
fn urls(targets: &Value) -> Result<Vec<String>, &'static str> {
    let targets = Vec::<Target>::deserialize(targets)
        .map_err(|_| "give a list of objects, each with a deliveryMethod and a deliveryAddress")?;
    let url = |Target { delivery_method, delivery_address, .. }| {
        let address = delivery_address.trim();
        let is_url = address.to_ascii_lowercase().starts_with("http") && address.contains("://");
        match delivery_method.trim().to_ascii_uppercase().as_str() {
            "WEBHOOK" if is_url => Ok(address.to_owned()),
            "WEBHOOK" => Err("the address of a WEBHOOK starts with http:// or https://"),
            "EMAIL" => Ok(format!("mailto:{}", address.trim_start_matches("mailto:"))),
            _ => Err("a deliveryMethod is WEBHOOK or EMAIL"),
        }
    };
    targets.into_iter().map(url).collect()
}
