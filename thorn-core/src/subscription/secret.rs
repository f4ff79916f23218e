//! Signing secrets, and the Standard Webhooks keys that they stand for.

use std::fmt;

use base64::engine::general_purpose::STANDARD;
use base64::engine::{DecodePaddingMode, GeneralPurpose, GeneralPurposeConfig};
use base64::{Engine, alphabet};
use ring::hmac;
use ring::rand::{SecureRandom, SystemRandom};
use ring::signature::{Ed25519KeyPair, KeyPair};

use crate::error::{Error, Result};

/// A lenient base64, since other systems hand out keys with and without padding.
pub(crate) const KEY_BASE64: GeneralPurpose = GeneralPurpose::new(
    &alphabet::STANDARD,
    GeneralPurposeConfig::new()
        .with_decode_padding_mode(DecodePaddingMode::Indifferent)
        .with_decode_allow_trailing_bits(true),
);

/// A signing secret or other private text, which `Debug` does not show and which has no `Display`.
///
/// Any text converts into one. To sign webhooks it must have from 1 to 1,024 bytes, and be one of
/// these:
///
/// - `whsec_` and a key in base64;
/// - `whsk_` and an Ed25519 key in base64: a seed of 32 bytes, which its public key may follow;
/// - other text, unless it starts with `whpk_`, which marks a public key.
#[derive(Clone)]
pub struct Secret(String);

impl Secret {
    /// Makes a random `whsec_` secret, for HMAC signatures.
    ///
    /// # Panics
    ///
    /// If the operating system gives no random bytes.
    pub fn generate() -> Self {
        Self(format!("whsec_{}", STANDARD.encode(random::<32>())))
    }

    /// Makes a random `whsk_` secret, for Ed25519 signatures.
    ///
    /// Receivers need only its [public key](Self::public_key).
    ///
    /// # Panics
    ///
    /// If the operating system gives no random bytes.
    pub fn generate_ed25519() -> Self {
        Self(format!("whsk_{}", STANDARD.encode(random::<32>())))
    }

    /// The `whpk_` key that verifies this secret's signatures, if it is an Ed25519 secret.
    pub fn public_key(&self) -> Option<String> {
        match SigningKey::new(self).ok()? {
            SigningKey::Ed25519(pair) => {
                Some(format!("whpk_{}", STANDARD.encode(pair.public_key())))
            }
            SigningKey::Hmac(_) => None,
        }
    }

    /// The secret's text.
    pub fn expose(&self) -> &str {
        &self.0
    }
}

impl From<String> for Secret {
    fn from(text: String) -> Self {
        Self(text)
    }
}

impl From<&String> for Secret {
    fn from(text: &String) -> Self {
        Self(text.clone())
    }
}

impl From<&str> for Secret {
    fn from(text: &str) -> Self {
        Self(text.to_owned())
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Secret(..)")
    }
}

/// Bytes from the system's random source.
pub(crate) fn random<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    SystemRandom::new().fill(&mut bytes).expect("the operating system provides random bytes");
    bytes
}

/// A key for the `webhook-signature` header.
pub(crate) enum SigningKey {
    Hmac(hmac::Key),
    Ed25519(Ed25519KeyPair),
}

impl SigningKey {
    pub fn new(secret: &Secret) -> Result<Self> {
        let text = secret.expose();
        let refuse = |reason| Error::invalid("secret", reason);
        let decode = |encoded| {
            KEY_BASE64
                .decode(encoded)
                .map_err(|_| refuse("what follows `whsec_` or `whsk_` must be base64"))
        };
        if text.len() > 1024 {
            return Err(refuse("it is longer than 1024 bytes"));
        }
        if text.starts_with("whpk_") {
            return Err(refuse("`whpk_` marks a public key; sign with the `whsk_` secret"));
        }
        if let Some(encoded) = text.strip_prefix("whsk_") {
            let bytes = decode(encoded)?;
            let pair = match bytes.split_at_checked(32) {
                Some((seed, [])) => Ed25519KeyPair::from_seed_unchecked(seed).ok(),
                Some((seed, public)) => Ed25519KeyPair::from_seed_and_public_key(seed, public).ok(),
                None => None,
            };
            let reason =
                "an Ed25519 secret is a 32-byte seed, optionally followed by its public key";
            return pair.map(Self::Ed25519).ok_or_else(|| refuse(reason));
        }
        let bytes = text.strip_prefix("whsec_").map_or_else(|| Ok(text.into()), decode)?;
        if bytes.is_empty() {
            return Err(refuse("it is empty; give one, or leave it out to have one made"));
        }
        Ok(Self::Hmac(hmac::Key::new(hmac::HMAC_SHA256, &bytes)))
    }
}
