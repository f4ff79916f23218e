//! Signatures: Standard Webhooks, and the `Hook-HMAC` header of Python Thorn.

mod verify;

use std::str::FromStr;

use base64::Engine;
use base64::engine::general_purpose::{STANDARD, URL_SAFE_NO_PAD};
use ring::{digest, hmac};
use serde::{Deserialize, Serialize};

pub use self::verify::{Verifier, VerifyError, verify};
use crate::error::{Error, Result};
use crate::subscription::secret::Secret;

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

/// The key of a `Hook-HMAC` header.
pub(crate) struct HookKey {
    key: hmac::Key,
    signer: Signer,
}

impl HookKey {
    pub fn new(secret: &Secret, signer: Signer, digest: Digest) -> Self {
        let algorithm = match digest {
            Digest::Sha1 => hmac::HMAC_SHA1_FOR_LEGACY_USE_ONLY,
            Digest::Sha256 => hmac::HMAC_SHA256,
            Digest::Sha512 => hmac::HMAC_SHA512,
        };
        let key = match signer {
            Signer::Plain => hmac::Key::new(algorithm, secret.expose().as_bytes()),
            Signer::Legacy => {
                let salted = ["itsdangerous.Signer", "signer", secret.expose()].concat();
                let derived = digest::digest(algorithm.digest_algorithm(), salted.as_bytes());
                hmac::Key::new(algorithm, derived.as_ref())
            }
        };
        Self { key, signer }
    }

    pub fn sign(&self, body: &[u8]) -> String {
        let tag = hmac::sign(&self.key, body);
        match self.signer {
            Signer::Plain => STANDARD.encode(tag),
            Signer::Legacy => URL_SAFE_NO_PAD.encode(tag),
        }
    }
}

/// What a Standard Webhooks signature covers.
pub(crate) fn signed_content(id: &str, timestamp: &str, body: &[u8]) -> Vec<u8> {
    [id.as_bytes(), b".", timestamp.as_bytes(), b".", body].concat()
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Requests recorded from Python Thorn 1.5.0: the signer, digest, body and `Hook-HMAC`.
    const RECORDED: [(&str, &str, &str, &str); 10] = [
        (
            "legacy",
            "sha256",
            r#"{"username": "alice", "id": 1}"#,
            "Twj4oF_7p5MveLJNHteVBIfN9fii8quqiRxw-mBUMF0",
        ),
        (
            "legacy",
            "sha256",
            r#"{"event": "article.created", "ref": "/article/5b841406-60d6-4ca0-b45e-72a9847391fb/", "sender": null, "data": {"title": "The Mighty Bear"}}"#,
            "0_kCLwYIKDPp9kwzFXzYwkuMZtlqXFqYIAck0YxJ794",
        ),
        (
            "legacy",
            "sha256",
            r#"{"event": "article.published", "ref": "/article/5b841406-60d6-4ca0-b45e-72a9847391fb/", "sender": null, "data": {"title": "New title"}}"#,
            "AgBgBVPyIPr1qoPCqY1s3E7aqbUpQXU5aQj2J2Prp64",
        ),
        ("legacy", "sha1", r#"{"a": 1}"#, "zzuyEZtTcy_LYzvBePXLftdbYGk"),
        (
            "legacy",
            "SHA512",
            r#"{"a": 1}"#,
            "Jj1sP0jBg_Zs2DlhK4U7J-dXZVzbIH9LY4DQPB14rv0r5jGEh2xyAH8REBYaw63PsLS_AuYCoJ-tpOHejvp38g",
        ),
        (
            "plain",
            "sha256",
            r#"{"username": "alice", "id": 1}"#,
            "atyAYahhQt/3bLXDxfhV5de6U+KLy6u1sFlDV0jq790=",
        ),
        (
            "plain",
            "sha256",
            r#"{"event": "article.created", "ref": "/article/5b841406-60d6-4ca0-b45e-72a9847391fb/", "sender": null, "data": {"title": "The Mighty Bear"}}"#,
            "X9hFhtqP5lsvzGG9Bc5wyWF/2EQE1tJp5AMNFFoNllM=",
        ),
        (
            "plain",
            "sha256",
            r#"{"event": "article.published", "ref": "/article/5b841406-60d6-4ca0-b45e-72a9847391fb/", "sender": null, "data": {"title": "New title"}}"#,
            "ucKmw4iO+VNczJB2XxbmyKaIZnoSpuVrj7M1I7JBIn4=",
        ),
        ("plain", "sha1", r#"{"a": 1}"#, "6lDn3o8tJYEqcD7CbRLxnfX3REg="),
        (
            "plain",
            "SHA512",
            r#"{"a": 1}"#,
            "kAVovF0UhIk3aHdzsoSiO7SalvLzoNjQPE15ZHyCBLj2PvYCwGv91A+bw0Gz5eKjoANC63v4HDoGywRIPsauYw==",
        ),
    ];

    #[test]
    fn hook_hmac_matches_python_thorn() {
        for (signer, digest, body, expected) in RECORDED {
            let key = HookKey::new(
                &"s3cret-key".into(),
                signer.parse().unwrap(),
                digest.parse().unwrap(),
            );
            assert_eq!(key.sign(body.as_bytes()), expected, "{signer} {digest}");
        }
    }
}
