//! Checking a webhook's signature, for receivers written in Rust.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use ring::signature::{ED25519, UnparsedPublicKey};
use subtle::ConstantTimeEq;

use super::signed_content;
use crate::subscription::secret::{KEY_BASE64, Secret, SigningKey};

/// Each Ed25519 entry costs a verification, so a header may not hold any number of them.
const MAX_SIGNATURES: usize = 16;

/// Why a request is not a genuine webhook.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum VerifyError {
    /// The receiver's own key is malformed.
    #[error("{0}")]
    Key(String),
    /// A Standard Webhooks header is missing or malformed.
    #[error("the {0} header is missing or malformed")]
    Header(&'static str),
    /// The request is too old or too far ahead, as a replayed one would be.
    #[error("the request's timestamp is outside the tolerance; check both clocks")]
    Timestamp,
    /// No signature fits the key and the body.
    #[error("no signature matches; check the secret, and pass the body exactly as it arrived")]
    Signature,
}

/// Checks that a request is a genuine webhook, by its Standard Webhooks signature.
///
/// `key` is the subscription's secret, or its `whpk_` public key. `headers` can be an
/// `&http::HeaderMap`. `body` must be the bytes exactly as they arrived. The request's timestamp
/// may be five minutes off.
///
/// ```
/// # use thorn_core::{VerifyError, verify};
/// let forged = [("webhook-id", "1"), ("webhook-timestamp", "0"), ("webhook-signature", "v1,AAAA")];
/// assert_eq!(verify("s3cret", forged, b"{}"), Err(VerifyError::Timestamp));
/// ```
///
/// # Errors
///
/// Those of [`Verifier::new`] and [`Verifier::verify`].
pub fn verify(
    key: &str,
    headers: impl IntoIterator<Item = (impl AsRef<str>, impl AsRef<[u8]>)>,
    body: &[u8],
) -> Result<(), VerifyError> {
    Verifier::new(key)?.verify(headers, body)
}

/// Checks webhooks' signatures as [`verify`] does, with a tolerance of the receiver's choice.
pub struct Verifier {
    key: Key,
    tolerance: Duration,
}

enum Key {
    Secret(Box<SigningKey>),
    Public(UnparsedPublicKey<Vec<u8>>),
}

impl Verifier {
    /// Makes a verifier for a subscription's secret, or for its `whpk_` public key.
    ///
    /// # Errors
    ///
    /// [`VerifyError::Key`] if `key` is neither a [valid secret](Secret), nor `whpk_` and 32 bytes
    /// in base64.
    pub fn new(key: &str) -> Result<Self, VerifyError> {
        let key = match key.strip_prefix("whpk_") {
            Some(encoded) => {
                let bytes = KEY_BASE64.decode(encoded).ok().filter(|bytes| bytes.len() == 32);
                let malformed =
                    || VerifyError::Key("what follows `whpk_` must be 32 bytes in base64".into());
                Key::Public(UnparsedPublicKey::new(&ED25519, bytes.ok_or_else(malformed)?))
            }
            None => SigningKey::new(&Secret::from(key))
                .map(|key| Key::Secret(Box::new(key)))
                .map_err(|error| VerifyError::Key(error.to_string()))?,
        };
        Ok(Self { key, tolerance: Duration::from_secs(300) })
    }

    /// Sets how far a request's timestamp may be from this machine's clock. The default is 5
    /// minutes.
    #[must_use]
    pub fn tolerance(mut self, tolerance: Duration) -> Self {
        self.tolerance = tolerance;
        self
    }

    /// Checks one request. The comparison takes constant time.
    ///
    /// # Errors
    ///
    /// - [`VerifyError::Header`] if `webhook-id`, `webhook-timestamp` or `webhook-signature` is
    ///   missing or malformed.
    /// - [`VerifyError::Timestamp`] if the timestamp is outside the tolerance.
    /// - [`VerifyError::Signature`] if no signature fits the key and the body.
    pub fn verify(
        &self,
        headers: impl IntoIterator<Item = (impl AsRef<str>, impl AsRef<[u8]>)>,
        body: &[u8],
    ) -> Result<(), VerifyError> {
        let headers: Vec<_> = headers.into_iter().collect();
        let header = |wanted: &'static str| {
            let found = headers.iter().find(|(name, _)| name.as_ref().eq_ignore_ascii_case(wanted));
            found
                .and_then(|(_, value)| str::from_utf8(value.as_ref()).ok())
                .ok_or(VerifyError::Header(wanted))
        };
        let id = header("webhook-id")?;
        let timestamp = header("webhook-timestamp")?;
        let mut signatures = header("webhook-signature")?.split(' ').take(MAX_SIGNATURES);

        let sent: u64 = timestamp.parse().map_err(|_| VerifyError::Header("webhook-timestamp"))?;
        let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
        if now.as_secs().abs_diff(sent) > self.tolerance.as_secs() {
            return Err(VerifyError::Timestamp);
        }

        let content = signed_content(id, timestamp, body);
        let genuine = match &self.key {
            Key::Secret(key) => {
                let expected = key.sign(&content);
                signatures.any(|given| given.as_bytes().ct_eq(expected.as_bytes()).into())
            }
            Key::Public(key) => signatures
                .filter_map(|given| STANDARD.decode(given.strip_prefix("v1a,")?).ok())
                .any(|signature| key.verify(&content, &signature).is_ok()),
        };
        genuine.then_some(()).ok_or(VerifyError::Signature)
    }
}

impl std::fmt::Debug for Verifier {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Verifier").field("tolerance", &self.tolerance).finish_non_exhaustive()
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    fn request(secret: &Secret, age: u64, others: &str) -> [(&'static str, String); 3] {
        let sent = (UNIX_EPOCH.elapsed().unwrap().as_secs() - age).to_string();
        let signature = SigningKey::new(secret).unwrap().sign(&signed_content("id", &sent, b"{}"));
        let signatures = format!("{others} {signature}");
        [
            ("Webhook-Id", "id".into()),
            ("webhook-timestamp", sent),
            ("webhook-signature", signatures),
        ]
    }

    #[test]
    fn only_the_right_key_and_body_verify() {
        for make in [Secret::generate, Secret::generate_ed25519] {
            let key_of =
                |secret: &Secret| secret.public_key().unwrap_or(secret.expose().to_owned());
            let secret = make();
            let headers = || request(&secret, 0, "v1,AAAA");
            assert_eq!(verify(&key_of(&secret), headers(), b"{}"), Ok(()));
            assert_eq!(verify(&key_of(&secret), headers(), b"{ }"), Err(VerifyError::Signature));
            assert_eq!(verify(&key_of(&make()), headers(), b"{}"), Err(VerifyError::Signature));
        }
    }

    #[test]
    fn an_old_request_needs_a_wider_tolerance() {
        let old = || request(&"s".into(), 600, "");
        assert_eq!(verify("s", old(), b"{}"), Err(VerifyError::Timestamp));
        let patient = Verifier::new("s").unwrap().tolerance(Duration::from_secs(3600));
        assert_eq!(patient.verify(old(), b"{}"), Ok(()));
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

        #[test]
        fn other_entries_neither_forge_nor_spoil_a_signature(junk in "(v1,|v1a,|v2,|[ ,=A-Zé]){0,12}") {
            let mut headers = request(&"s".into(), 0, &junk);
            prop_assert_eq!(verify("s", headers.clone(), b"{}"), Ok(()));
            headers[2].1 = junk;
            prop_assert_eq!(verify("s", headers, b"{}"), Err(VerifyError::Signature));
        }
    }
}
