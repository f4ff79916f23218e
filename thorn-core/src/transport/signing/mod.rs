//! Signatures: Standard Webhooks, and the `Hook-HMAC` header of Python Thorn.

mod verify;

use std::time::UNIX_EPOCH;

use base64::Engine;
use base64::engine::general_purpose::{STANDARD, URL_SAFE_NO_PAD};
use ring::{digest, hmac};

pub use self::verify::{Verifier, VerifyError, verify};
use super::DecryptedTarget;
use crate::error::Result;
use crate::subscription::secret::{Secret, SigningKey};
use crate::subscription::{Digest, Signer};

/// The keys with which the requests to one target are signed.
pub(super) struct RequestSigner {
    hook_hmac: HookHmacKey,
    /// The key of the current secret, then those of rotated secrets whose overlap has not ended.
    standard: Vec<SigningKey>,
}

/// The values of the headers that sign one request.
pub(super) struct Signatures {
    /// `Hook-HMAC`.
    pub hook_hmac: String,
    /// `webhook-timestamp`.
    pub timestamp: String,
    /// `webhook-signature`.
    pub standard: String,
}

impl RequestSigner {
    pub fn new(target: &DecryptedTarget, default_signer: Signer) -> Result<Self> {
        let DecryptedTarget { options, secrets, now, .. } = target;
        let current = Secret::from(&secrets.secret);
        let previous = secrets.previous.iter().filter(|(_, until)| now < until);
        let previous: Vec<_> = previous.map(|(secret, _)| Secret::from(secret)).collect();
        // `Hook-HMAC` has room for one signature, so it keeps to the old secret until the overlap
        // ends.
        let oldest = previous.first().unwrap_or(&current);
        let signer = options.signer.unwrap_or(default_signer);
        Ok(Self {
            hook_hmac: HookHmacKey::new(oldest, signer, options.digest),
            standard: std::iter::once(&current)
                .chain(&previous)
                .map(SigningKey::new)
                .collect::<Result<_>>()?,
        })
    }

    /// Signs a request that is sent now, with `id` as its `webhook-id`.
    pub fn sign(&self, id: &str, body: &[u8]) -> Signatures {
        let timestamp = UNIX_EPOCH.elapsed().unwrap_or_default().as_secs().to_string();
        let content = signed_content(id, &timestamp, body);
        let entries: Vec<_> = self.standard.iter().map(|key| key.sign(&content)).collect();
        Signatures { hook_hmac: self.hook_hmac.sign(body), timestamp, standard: entries.join(" ") }
    }
}

/// The key of a `Hook-HMAC` header.
struct HookHmacKey {
    key: hmac::Key,
    signer: Signer,
}

impl HookHmacKey {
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

impl SigningKey {
    /// One entry of the `webhook-signature` header, with its version.
    pub fn sign(&self, content: &[u8]) -> String {
        match self {
            Self::Hmac(key) => format!("v1,{}", STANDARD.encode(hmac::sign(key, content))),
            Self::Ed25519(pair) => format!("v1a,{}", STANDARD.encode(pair.sign(content))),
        }
    }
}

/// What a Standard Webhooks signature covers.
fn signed_content(id: &str, timestamp: &str, body: &[u8]) -> Vec<u8> {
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
            let key = HookHmacKey::new(
                &"s3cret-key".into(),
                signer.parse().unwrap(),
                digest.parse().unwrap(),
            );
            assert_eq!(key.sign(body.as_bytes()), expected, "{signer} {digest}");
        }
    }
}
