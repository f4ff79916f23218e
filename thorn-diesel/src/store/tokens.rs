//! `thorn_expiring_tokens`: the API's tokens that expire, with sign-in links and their sessions.

use diesel::deserialize;
use thorn_core::internal::{Micros, StoredToken};

use super::StoreConnection;
use crate::error::Result;
use crate::sql::{FromRow, Row, params, statements};

statements! {
    INSERT_TOKEN = "
        INSERT INTO thorn_expiring_tokens (token_digest, caller, created_at, expires_at)
        VALUES (:token_digest, :caller, :created_at, :expires_at)";

    SELECT_UNEXPIRED_TOKENS = "
        SELECT token_digest, caller, :clock - created_at AS age, expires_at FROM thorn_expiring_tokens
        WHERE expires_at > :clock
            AND token_digest = :token_digest -- optional
        ORDER BY created_at";

    SELECT_EXPIRED_TOKENS = "
        SELECT token_digest FROM thorn_expiring_tokens WHERE expires_at <= :now
        ORDER BY expires_at
        LIMIT 4";

    DELETE_TOKEN = "DELETE FROM thorn_expiring_tokens WHERE token_digest = :token_digest";
}

impl FromRow for StoredToken {
    fn from_row(row: &Row<'_>) -> deserialize::Result<Self> {
        Ok(Self {
            digest: row.get("token_digest")?,
            caller: row.get("caller")?,
            age: row.get("age")?,
            expires_at: row.get("expires_at")?,
        })
    }
}

/// Stores a token, and gives the time at which it expires.
///
/// Each new one clears a few expired ones away, so the table stays small with no worker.
pub(super) async fn add(
    conn: &mut StoreConnection<'_>,
    digest: &str,
    caller: &str,
    lifetime: Micros,
) -> Result<Micros> {
    let now = conn.now().await?;
    let expired: Vec<String> =
        conn.load_column(SELECT_EXPIRED_TOKENS.bind(params! { now: now })).await?;
    for digest in expired {
        take(conn, &digest).await?;
    }
    let expires_at = now + lifetime;
    conn.execute(INSERT_TOKEN.bind(params! {
        token_digest: digest,
        caller: caller,
        created_at: now,
        expires_at: expires_at,
    }))
    .await?;
    Ok(expires_at)
}

pub(super) async fn unexpired(
    conn: &mut StoreConnection<'_>,
    digest: Option<String>,
) -> Result<Vec<StoredToken>> {
    Ok(conn.load(SELECT_UNEXPIRED_TOKENS.bind(params! { token_digest: digest })).await?)
}

/// Deletes a token, and says whether it was there.
pub(super) async fn take(conn: &mut StoreConnection<'_>, digest: &str) -> Result<bool> {
    Ok(conn.execute(DELETE_TOKEN.bind(params! { token_digest: digest })).await? > 0)
}
