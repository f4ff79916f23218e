//! Bearer tokens. Only their digests are stored; a token is random enough to need no salt.

use std::time::{Duration, SystemTime};

use axum::http::header::AUTHORIZATION;
use axum::http::request::Parts;
use base64::Engine;
use base64::engine::general_purpose::{STANDARD, URL_SAFE_NO_PAD};
use serde::Serialize;
use thorn_core::internal::{as_rfc3339, from_micros};
use thorn_core::{BoxError, Secret};
use thorn_diesel::{Error, Thorn, ThornError};

use crate::caller::{Authenticate, Caller, SignIn};

/// How many characters of a token's digest name it.
const ID_LENGTH: usize = 12;

/// Makes, lists and revokes the API's tokens, and authenticates requests by them.
///
/// Pass it to [`router`](crate::router), which then accepts the operator's token and the stored
/// ones in an `Authorization: Bearer` header.
///
/// ```
/// use thorn_diesel::{Error, Secret, Thorn};
/// use thorn_server::{Caller, Tokens};
///
/// async fn token_for(thorn: Thorn, customer: u64) -> Result<Secret, Error> {
///     Tokens::new(thorn).create(Caller::owner(customer)).await
/// }
/// ```
#[derive(Clone, Debug)]
pub struct Tokens {
    pub(crate) thorn: Thorn,
    operator: Option<Secret>,
}

/// A stored token, without the token.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct TokenInfo {
    /// The name to revoke it by.
    pub id: String,
    /// Whom it stands for.
    #[serde(flatten)]
    pub caller: Caller,
    /// When it was made.
    #[serde(serialize_with = "as_rfc3339")]
    pub created_at: SystemTime,
    /// When it expires, if it does.
    #[serde(serialize_with = "as_rfc3339")]
    pub expires_at: Option<SystemTime>,
}

pub(crate) fn digest(token: &str) -> String {
    ring::digest::digest(&ring::digest::SHA256, token.as_bytes())
        .as_ref()
        .iter()
        .map(|byte| format!("{byte:02x}"))
        .collect()
}

impl Tokens {
    /// Uses the tokens in this `Thorn`'s database, and the `admin_token` setting as the operator's.
    pub fn new(thorn: Thorn) -> Self {
        Self { operator: thorn.admin().settings().operator_token().cloned(), thorn }
    }

    /// Accepts `token` as the operator's, in place of the setting's.
    #[must_use]
    pub fn operator_token(self, token: Secret) -> Self {
        Self { operator: Some(token), ..self }
    }

    /// Makes a random token and does not store it, as for [`operator_token`](Self::operator_token).
    ///
    /// # Panics
    ///
    /// If the operating system gives no random bytes.
    pub fn generate() -> Secret {
        let random = STANDARD
            .decode(Secret::generate().expose().trim_start_matches("whsec_"))
            .expect("a generated secret is base64");
        format!("thorn_{}", URL_SAFE_NO_PAD.encode(random)).into()
    }

    /// Makes and stores a token for `caller`. It cannot be shown again.
    ///
    /// # Errors
    ///
    /// [`ThornError::Invalid`] if the caller's owner or tenant is empty, has more than 255 bytes or
    /// has a NUL character, and `Thorn`'s [shared errors](Thorn#errors).
    pub async fn create(&self, caller: Caller) -> Result<Secret, Error> {
        let token = Self::generate();
        self.thorn.admin().store_token(digest(token.expose()), stored_form(&caller)?).await?;
        Ok(token)
    }

    /// Makes and stores a token for `caller` that stops working after `lifetime`.
    ///
    /// # Errors
    ///
    /// [`ThornError::Invalid`] if `lifetime` is less than a second, and those of
    /// [`create`](Self::create).
    pub async fn create_expiring(
        &self,
        caller: Caller,
        lifetime: Duration,
    ) -> Result<Secret, Error> {
        Ok(self.store_expiring(&caller, lifetime).await?.0)
    }

    /// Gives the token, and the time at which it expires.
    pub(crate) async fn store_expiring(
        &self,
        caller: &Caller,
        lifetime: Duration,
    ) -> Result<(Secret, SystemTime), Error> {
        if lifetime < Duration::from_secs(1) {
            return Err(ThornError::invalid("expires_in", "it must be at least 1s").into());
        }
        let token = Self::generate();
        let admin = self.thorn.admin();
        let stored =
            admin.store_expiring_token(digest(token.expose()), stored_form(caller)?, lifetime);
        Ok((token, from_micros(stored.await?)))
    }

    /// Lists the stored tokens that are valid, with those of open sign-in links and sessions.
    ///
    /// # Errors
    ///
    /// [`ThornError::Store`] if a stored token cannot be read, with the id to revoke it by, and
    /// `Thorn`'s [shared errors](Thorn#errors).
    pub async fn list(&self) -> Result<Vec<TokenInfo>, Error> {
        let stored = self.thorn.admin().tokens().await?;
        let read = stored.into_iter().map(|token| {
            let id: String = token.digest.chars().take(ID_LENGTH).collect();
            let caller = serde_json::from_str(&token.caller).map_err(|_| {
                ThornError::Store(format!("the token {id} cannot be read; revoke it").into())
            })?;
            let age = Duration::from_micros(token.age.max(0).unsigned_abs());
            Ok(TokenInfo {
                id,
                caller,
                created_at: SystemTime::now() - age,
                expires_at: token.expires_at.map(from_micros),
            })
        });
        read.collect()
    }

    /// Whom a stored token stands for, if it is valid.
    pub(crate) async fn find(&self, token: &str) -> Result<Option<Caller>, BoxError> {
        let stored = self.thorn.admin().find_token(digest(token)).await?;
        Ok(stored.map(|token| serde_json::from_str(&token.caller)).transpose()?)
    }

    /// Revokes a stored token, given the token itself or its [id](TokenInfo::id).
    ///
    /// # Errors
    ///
    /// [`ThornError::NotFound`] if no valid token matches, and `Thorn`'s
    /// [shared errors](Thorn#errors).
    pub async fn revoke(&self, token_or_id: &str) -> Result<(), Error> {
        let admin = self.thorn.admin();
        let hashed = digest(token_or_id);
        let found = admin.tokens().await?.into_iter().find(|token| {
            token.digest == hashed || token.digest.get(..ID_LENGTH) == Some(token_or_id)
        });
        let token = found
            .ok_or_else(|| ThornError::NotFound("such token; see `thorn token list`".to_owned()))?;
        admin.delete_token(token.digest).await?;
        Ok(())
    }
}

fn stored_form(caller: &Caller) -> Result<String, ThornError> {
    let is_unfit = |label: &String| !(1..=255).contains(&label.len()) || label.contains('\0');
    for (field, label) in [("owner", &caller.owner), ("tenant", &caller.tenant)] {
        if label.as_ref().is_some_and(is_unfit) {
            return Err(ThornError::invalid(field, "it must have from 1 to 255 bytes"));
        }
    }
    Ok(serde_json::json!(caller).to_string())
}

/// The token in the `Authorization` header.
pub(crate) fn presented_token(request: &Parts) -> Option<&str> {
    let (scheme, token) = request.headers.get(AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
    // Clients of Python Thorn have Django REST framework's scheme, `Token`.
    let is_known = ["bearer", "token"].iter().any(|known| scheme.eq_ignore_ascii_case(known));
    is_known.then_some(token.trim())
}

impl Authenticate for Tokens {
    async fn authenticate(&self, request: &Parts) -> Result<Option<Caller>, BoxError> {
        let Some(token) = presented_token(request) else {
            return Ok(None);
        };
        // Digests are compared, so the time taken says nothing about the token.
        let hashed = digest(token);
        if self.operator.as_ref().is_some_and(|operator| {
            !operator.expose().is_empty() && digest(operator.expose()) == hashed
        }) {
            return Ok(Some(Caller::operator()));
        }
        Ok(self.find(token).await?.filter(|caller| caller.sign_in != Some(SignIn::Link)))
    }

    fn accepts_stored_tokens(&self) -> bool {
        true
    }
}
