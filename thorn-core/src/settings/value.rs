//! Reads one setting's value from text.

use std::path::PathBuf;
use std::time::Duration;

use super::Dispatcher;
use crate::error::Error;
use crate::input::{parse_bool, parse_duration, parse_size};
use crate::subscription::Signer;
use crate::subscription::guard::Network;
use crate::subscription::secret::Secret;
use crate::transport::{MailProvider, SmtpTls};

pub(super) trait Value: Sized {
    const IS_LIST: bool = false;

    /// `text` has no spaces around it.
    fn parse(text: &str) -> Result<Self, String>;
}

impl Value for Duration {
    fn parse(text: &str) -> Result<Self, String> {
        parse_duration(text)
    }
}

impl Value for bool {
    fn parse(text: &str) -> Result<Self, String> {
        parse_bool(text).map_err(|_| format!("{text:?} is not true or false"))
    }
}

/// A number of bytes.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Size(pub usize);

impl Value for Size {
    fn parse(text: &str) -> Result<Self, String> {
        parse_size(text).map(Self)
    }
}

macro_rules! numbers {
    ($($type:ty => $what:literal,)*) => {$(
        impl Value for $type {
            fn parse(text: &str) -> Result<Self, String> {
                text.parse().map_err(|_| format!("{text:?} is not {}", $what))
            }
        }
    )*};
}

numbers! {
    u16 => "a port number",
    u32 => "a whole number from 0 up",
    usize => "a whole number from 0 up",
    i64 => "a whole number",
    f64 => "a number such as 1.5",
}

macro_rules! named {
    ($($type:ty)*) => {$(
        impl Value for $type {
            fn parse(text: &str) -> Result<Self, String> {
                text.parse().map_err(|error| match error {
                    Error::Invalid { reason, .. } => reason,
                    other => other.to_string(),
                })
            }
        }
    )*};
}
named!(Network Signer MailProvider SmtpTls);

impl Value for Dispatcher {
    fn parse(text: &str) -> Result<Self, String> {
        match text.to_ascii_lowercase().as_str() {
            "outbox" | "default" => Ok(Self::Outbox),
            "disabled" => Ok(Self::Disabled),
            _ => Err(format!("{text:?} is not outbox or disabled")),
        }
    }
}

macro_rules! texts {
    ($($type:ty)*) => {$(
        impl Value for $type {
            fn parse(text: &str) -> Result<Self, String> {
                Ok(text.into())
            }
        }
    )*};
}
texts!(String PathBuf Secret);

impl<T: Value> Value for Option<T> {
    fn parse(text: &str) -> Result<Self, String> {
        (!text.is_empty()).then(|| T::parse(text)).transpose()
    }
}

impl<T: Value> Value for Vec<T> {
    const IS_LIST: bool = true;

    fn parse(text: &str) -> Result<Self, String> {
        text.split(',').map(str::trim).filter(|item| !item.is_empty()).map(T::parse).collect()
    }
}
