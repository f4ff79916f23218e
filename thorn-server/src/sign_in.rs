//! Sign-in links: a token that works once, and is exchanged for a session of the same owner.
//!
//! The token is in the link's fragment, which a browser puts into no request and no referrer.

use std::fmt::Display;
use std::time::{Duration, SystemTime};

use thorn_core::Secret;
use thorn_diesel::{Error, ThornError};

use crate::caller::{Caller, SignIn};
use crate::tokens::{Tokens, digest};

const DEFAULT_LIFETIME: Duration = Duration::from_secs(600);
const MAX_LIFETIME: Duration = Duration::from_secs(3600);

/// A sign-in link to make: whom it signs in to the console, and for how long it can be opened.
///
/// ```
/// use thorn_server::{SignInRequest, Tokens};
///
/// async fn portal(tokens: &Tokens, customer: u64) -> Result<String, thorn_diesel::Error> {
///     let link = tokens.sign_in_link(SignInRequest::owner(customer)).await?;
///     Ok(link.url.expose().to_owned())
/// }
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct SignInRequest {
    owner: Caller,
    lifetime: Duration,
}

impl SignInRequest {
    /// Asks for a link for this owner in the tenant `default`, to be opened within 10 minutes.
    pub fn owner(owner: impl Display) -> Self {
        Self { owner: Caller::owner(owner), lifetime: DEFAULT_LIFETIME }
    }

    /// Sets the owner's tenant.
    pub fn tenant(self, tenant: impl Display) -> Self {
        Self { owner: self.owner.tenant(tenant), ..self }
    }

    /// Sets for how long the link can be opened.
    ///
    /// [`Tokens::sign_in_link`] refuses less than a second, and more than an hour.
    pub fn expires_in(self, lifetime: Duration) -> Self {
        Self { lifetime, ..self }
    }
}

/// A link that signs one owner in to the console, once.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct SignInLink {
    /// Where to send the owner's browser. Whoever opens it first has their rights.
    pub url: Secret,
    /// Until when it can be opened.
    pub expires_at: SystemTime,
}

impl Tokens {
    /// Makes a link that signs an owner in to the console, whose router must accept these tokens.
    ///
    /// # Errors
    ///
    /// - [`ThornError::Setting`] if the setting `console_url` does not say where that console is.
    /// - [`ThornError::Invalid`] if the link's lifetime is less than a second, or more than an
    ///   hour.
    /// - Those of [`create`](Self::create).
    pub async fn sign_in_link(&self, request: SignInRequest) -> Result<SignInLink, Error> {
        let console = self.thorn.admin().settings().console_options().url.ok_or_else(|| {
            let reason =
                "a sign-in link needs the console's URL, such as https://hooks.example.com/";
            ThornError::setting("the setting console_url (THORN_CONSOLE_URL)", reason)
        })?;
        self.sign_in_link_at(console, request).await
    }

    pub(crate) async fn sign_in_link_at(
        &self,
        console: &str,
        SignInRequest { owner, lifetime }: SignInRequest,
    ) -> Result<SignInLink, Error> {
        if lifetime > MAX_LIFETIME {
            return Err(ThornError::invalid("expires_in", "it can be at most 1h").into());
        }
        let holder = Caller { sign_in: Some(SignIn::Link), ..owner };
        let (token, expires_at) = self.store_expiring(&holder, lifetime).await?;
        let url = format!("{}/#/sign-in/{}", console.trim_end_matches('/'), token.expose());
        Ok(SignInLink { url: url.into(), expires_at })
    }

    /// Uses up the token of a link, which stands for `holder`, and gives that of a new session with the
    /// time of its end. `None` if another request has used it first.
    pub(crate) async fn exchange(
        &self,
        link: &str,
        holder: Caller,
    ) -> Result<Option<(Secret, SystemTime)>, Error> {
        let admin = self.thorn.admin();
        if !admin.delete_token(digest(link)).await? {
            return Ok(None);
        }
        let owner = Caller { sign_in: Some(SignIn::Session), ..holder };
        self.store_expiring(&owner, admin.settings().console_options().session).await.map(Some)
    }
}
