//! The errors of everything that does not involve Diesel.

use std::fmt::Display;

use crate::text::cut;

/// Any error that can cross threads.
pub type BoxError = Box<dyn std::error::Error + Send + Sync>;

pub(crate) type Result<T, E = Error> = std::result::Result<T, E>;

/// Why Thorn refused an input, or could not reach its tables.
///
/// `thorn-diesel` exports it as `ThornError`, and wraps it in the variant `Thorn` of its own
/// `Error`.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A value is not acceptable.
    #[error("invalid {field}: {reason}")]
    #[non_exhaustive]
    Invalid {
        /// The field or argument that holds the value.
        field: &'static str,
        /// What is wrong with it, and how to put it right.
        reason: String,
    },

    /// A setting is unknown or has a bad value.
    #[error("{place}: {reason}")]
    #[non_exhaustive]
    Setting {
        /// The variable, or the file and line.
        place: String,
        /// What is wrong, and how to put it right.
        reason: String,
    },

    /// An event could not be built, so nothing was stored.
    #[error("cannot send {event:?}: {reason}")]
    #[non_exhaustive]
    Event {
        /// The event's name.
        event: String,
        /// What went wrong.
        reason: BoxError,
    },

    /// A subscription's URL or mailbox is not allowed, by the settings or by a validator.
    #[error("cannot subscribe {url}: {reason}")]
    #[non_exhaustive]
    Refused {
        /// The URL, without its credentials and query.
        url: String,
        /// Why it was refused, and how to allow it.
        reason: String,
    },

    /// The subscription, delivery or other thing that a call names does not exist.
    #[error("there is no {0}")]
    NotFound(String),

    /// The call does not fit the state of what it names, as when it cancels a finished delivery.
    #[error("{0}")]
    Conflict(String),

    /// Thorn's tables are missing or out of date, or were written by a newer release.
    #[error("{0}")]
    Schema(String),

    /// The database could not be reached, refused a statement, or did not answer in time.
    #[error("the database failed: {0}")]
    Store(BoxError),

    /// The broker could not be reached, or refused a message.
    #[error("the broker failed: {0}")]
    Broker(BoxError),
}

impl Error {
    #[doc(hidden)]
    pub fn invalid(field: &'static str, reason: impl Display) -> Self {
        let reason = reason.to_string();
        Self::Invalid { field, reason }
    }

    #[doc(hidden)]
    pub fn event(event: &str, reason: impl Into<BoxError>) -> Self {
        let event = cut(event, 80).to_owned();
        let reason = reason.into();
        Self::Event { event, reason }
    }

    #[doc(hidden)]
    pub fn setting(place: impl Display, reason: impl Display) -> Self {
        let place = place.to_string();
        let reason = reason.to_string();
        Self::Setting { place, reason }
    }
}

/// Where a program's settings come from. Errors name a setting by its variable, which is of no help
/// to a program that reads none.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum SettingsOrigin {
    /// Its own code, or a file alone.
    #[default]
    Code,
    /// `Settings::from_env`.
    Environment,
}

impl SettingsOrigin {
    /// `reason`, with what else it takes to follow the advice on a variable that it ends in.
    pub(crate) fn complete_advice(self, reason: String) -> String {
        let variable = reason.rsplit(' ').next().and_then(|word| word.split('=').next());
        match variable.and_then(|variable| variable.strip_prefix("THORN_")) {
            Some(name) if self == Self::Code => format!(
                "{reason} and give the builder `.settings(Settings::from_env()?)`, or give it \
                 settings with `.{}(..)`",
                name.to_lowercase()
            ),
            _ => reason,
        }
    }

    /// The same for the reason of an error.
    pub(crate) fn complete_advice_in(self, error: Error) -> Error {
        match error {
            Error::Invalid { field, reason } => Error::invalid(field, self.complete_advice(reason)),
            other => other,
        }
    }
}

/// What a caught panic said.
pub fn panic_message(panic: &(dyn std::any::Any + Send)) -> String {
    let text = panic
        .downcast_ref::<String>()
        .map(String::as_str)
        .or(panic.downcast_ref::<&str>().copied());
    format!("panicked: {}", text.unwrap_or("no message"))
}
