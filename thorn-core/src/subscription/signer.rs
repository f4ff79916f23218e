//! A subscription's choices for its `Hook-HMAC` header. The transport computes the header.

use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::error::{Error, Result};

/// The hash function behind a subscription's `Hook-HMAC` header.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Digest {
    /// SHA-1, for receivers that know no other.
    Sha1,
    /// SHA-256.
    #[default]
    Sha256,
    /// SHA-512.
    Sha512,
}

impl FromStr for Digest {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self> {
        match name.to_ascii_lowercase().as_str() {
            "sha1" => Ok(Self::Sha1),
            "sha256" => Ok(Self::Sha256),
            "sha512" => Ok(Self::Sha512),
            _ => Err(Error::invalid("digest", format!("{name:?} is not sha256, sha1 or sha512"))),
        }
    }
}

/// How the `Hook-HMAC` header is computed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Signer {
    /// Base64 of the HMAC of the body, keyed with the secret's text.
    #[default]
    Plain,
    /// Python Thorn's default: a key derived as `itsdangerous` does, and URL-safe base64.
    Legacy,
}

impl FromStr for Signer {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self> {
        match name.to_ascii_lowercase().as_str() {
            "plain" => Ok(Self::Plain),
            "legacy" => Ok(Self::Legacy),
            _ => Err(Error::invalid("signer", format!("{name:?} is not plain or legacy"))),
        }
    }
}
