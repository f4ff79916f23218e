//! Building a migration's indexes while the application goes on writing.
//!
//! At its start and its end a build waits for the transactions that are open on its table, and
//! meanwhile all new writers wait behind it. So it waits only briefly, and tries again later.

use std::time::Duration;

use crate::connection::{Session, load_value};
use crate::error::Result;
use crate::sql::Sql;

/// The server's `ER_LOCK_WAIT_TIMEOUT`.
const LOCK_WAIT_TIMEOUT: i64 = 1205;

const PAUSE: Duration = Duration::from_secs(5);

/// Runs `script`, which skips the indexes that exist.
pub(super) async fn build(session: &mut dyn Session, script: &str) -> Result<()> {
    session.batch("SET SESSION lock_wait_timeout = 1").await?;
    while let Err(error) = session.batch(script).await {
        if last_error_number(session).await.ok().flatten() != Some(LOCK_WAIT_TIMEOUT) {
            return Err(error.into());
        }
        tracing::warn!(
            "an index waits for the end of a transaction that is open on Thorn's tables"
        );
        std::thread::sleep(PAUSE);
    }
    Ok(session.batch("SET SESSION lock_wait_timeout = DEFAULT").await?)
}

/// Diesel gives only an error's text, which may be in any language.
async fn last_error_number(session: &mut dyn Session) -> Result<Option<i64>> {
    session.batch("GET DIAGNOSTICS CONDITION 1 @thorn_error = MYSQL_ERRNO").await?;
    Ok(load_value(session, &Sql::new("SELECT CAST(@thorn_error AS SIGNED)")).await?)
}
