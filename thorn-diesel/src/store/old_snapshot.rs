//! Finding a snapshot that keeps the database from removing the old versions of rows.
//!
//! A queue makes several of those for each event. While they stay, every poll steps over them all.

use thorn_core::internal::Micros;

use super::StoreConnection;
use crate::error::Result;
use crate::sql::{params, statements};

statements! {
    SELECT_AGE_OF_EARLIER_EVENT = "
        SELECT :clock - created_at FROM thorn_events ORDER BY id DESC LIMIT 1 OFFSET :later_events";
}

/// A snapshot is old once this many events have passed it, or after this long.
const MAX_EVENTS: usize = 10_000;
const MAX_AGE: Micros = 600_000_000;

/// The oldest snapshot that a database knows of.
pub struct OldSnapshot {
    /// Who holds it, and how to end it.
    pub(crate) holder: String,
    /// `None` if the back end has found by other means that it costs time.
    pub(crate) age: Option<Micros>,
}

/// The holder of the oldest snapshot, if it is old enough to cost time.
pub(super) async fn find(conn: &mut StoreConnection<'_>) -> Result<Option<String>> {
    let Some(OldSnapshot { holder, age }) = conn.dialect.oldest_snapshot(conn.session).await?
    else {
        return Ok(None);
    };
    let select = SELECT_AGE_OF_EARLIER_EVENT.bind(params! { later_events: MAX_EVENTS });
    let limit = conn.load_column::<Micros>(select).await?.pop().unwrap_or(MAX_AGE).min(MAX_AGE);
    Ok(age.is_none_or(|age| age > limit).then_some(holder))
}
