//! The registry: small named facts that processes leave for each other.

use thorn_core::Clock;
use thorn_core::internal::{RegistryEntry, RegistryKind};

use super::now;
use crate::connection::Session;
use crate::error::Result;
use crate::sql::{Rows, Sql, row};

pub(super) async fn put(
    session: &mut dyn Session,
    kind: RegistryKind,
    entries: &[(String, String)],
    clock: &Clock,
) -> Result<()> {
    // In order, so that two processes which write the same entries cannot deadlock.
    let entries: std::collections::BTreeMap<_, _> =
        entries.iter().map(|(name, detail)| (name, detail)).collect();
    let rows = Rows::new(
        &["kind", "name", "detail"],
        entries.into_iter().map(|(name, detail)| row![kind.as_str(), name, detail]),
    );
    Ok(rows
        .insert_with(
            "thorn_registry",
            Some(("seen_at", now(session, clock))),
            session.dialect().renew_registered(),
            session,
        )
        .await?)
}

pub(crate) async fn list(
    session: &mut dyn Session,
    kind: RegistryKind,
    name: Option<String>,
    clock: &Clock,
) -> Result<Vec<RegistryEntry>> {
    let select = Sql::new("SELECT name, detail, ")
        .append(now(session, clock))
        .push(" - seen_at FROM thorn_registry WHERE kind = ?");
    let select = select.bind(kind.as_str()).and("name = ?", name).push(" ORDER BY name");
    Ok(select
        .load(session, |row| RegistryEntry { name: row.text(), detail: row.text(), age: row.int() })
        .await?)
}

pub(super) async fn remove(
    session: &mut dyn Session,
    kind: RegistryKind,
    name: &str,
) -> Result<bool> {
    Ok(Sql::new("DELETE FROM thorn_registry WHERE kind = ? AND name = ?")
        .bind(kind.as_str())
        .bind(name)
        .execute(session)
        .await?
        > 0)
}
