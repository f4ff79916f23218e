//! A subscription's choice of format. The transport renders the body.

use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::error::Error;

/// The content type of a subscription that names none.
pub(crate) const JSON: &str = "application/json";

/// The shape of a subscription's request bodies.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Format {
    /// A plain event's payload, bare, or a model event's `{event, ref, sender, data}`.
    #[default]
    Thorn,
    /// CloudEvents 1.0 in structured mode, whose `data` is the body of the `thorn` format.
    CloudEvents,
    /// The notification of the Tapis service.
    Notification,
}

impl FromStr for Format {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self, Error> {
        serde_json::from_value(name.to_ascii_lowercase().into()).map_err(|_| {
            Error::invalid("format", format!("{name:?} is not thorn, cloudevents or notification"))
        })
    }
}
