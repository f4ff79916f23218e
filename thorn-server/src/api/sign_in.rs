//! `/sign-in-links`, `/sign-in` and `/sign-out`.

use axum::Json;
use axum::http::StatusCode;
use axum::response::IntoResponse;
use serde_json::json;
use thorn_core::internal::{parse_duration, rfc3339, to_micros};

use super::body::Body;
use super::{ApiError, ApiResult, Call};
use crate::caller::{Caller, SignIn};
use crate::sign_in::SignInRequest;
use crate::tokens::{Tokens, digest, presented_token};

/// The one route at which the token of a link authenticates.
pub(super) const PATH: &str = "/sign-in";

pub(super) async fn make_link(call: Call) -> ApiResult {
    let within = call.narrowed_by_body()?.filter(Caller::may_make_links).ok_or_else(|| {
        ApiError::forbidden(
            "Only the operator of a tenant, or a service that acts for its owners, may make its links.",
        )
    })?;
    let body = Body::read(&call, &["owner", "tenant", "expires_in"])?;
    let mut request = SignInRequest::owner(body.required_text("owner")?);
    if let Some(tenant) = within.tenant {
        request = request.tenant(tenant);
    }
    if let Some(lifetime) = body.parsed("expires_in", parse_duration)? {
        request = request.expires_in(lifetime);
    }
    if !call.accepts_stored_tokens {
        let reason = "This router does not accept Thorn's tokens, so a link would not work. \
                      Authenticate with `Tokens`, or fall back on it.";
        return Err(ApiError::new(StatusCode::CONFLICT, reason));
    }
    let configured = call.thorn.admin().settings().console_options().url;
    let console = configured.map_or_else(|| call.url("/"), str::to_owned);
    let link = Tokens::new(call.thorn.clone()).sign_in_link_at(&console, request).await?;
    let shown =
        json!({ "url": link.url.expose(), "expires_at": rfc3339(to_micros(link.expires_at)) });
    Ok((StatusCode::CREATED, Json(shown)).into_response())
}

/// The caller's token, if it is that part of a sign-in.
fn token_of(call: &Call, part: SignIn) -> Option<&str> {
    presented_token(&call.request).filter(|_| call.caller.sign_in == Some(part))
}

pub(super) async fn sign_in(call: Call) -> ApiResult {
    let link = token_of(&call, SignIn::Link).ok_or_else(|| {
        ApiError::forbidden("Give the token of a sign-in link as the bearer token.")
    })?;
    let session = Tokens::new(call.thorn.clone()).exchange(link, call.caller.clone()).await?;
    let (token, expires_at) = session.ok_or_else(ApiError::unauthenticated)?;
    let shown = json!({ "token": token.expose(), "expires_at": rfc3339(to_micros(expires_at)) });
    Ok(Json(shown).into_response())
}

pub(super) async fn sign_out(call: Call) -> ApiResult {
    let session = token_of(&call, SignIn::Session).ok_or_else(|| {
        ApiError::forbidden("Only the session of a sign-in link can be ended here.")
    })?;
    call.thorn.admin().delete_token(digest(session)).await?;
    Ok(StatusCode::NO_CONTENT.into_response())
}
