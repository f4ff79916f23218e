//! The registry: small named facts that processes leave for each other.

use std::collections::BTreeMap;

use diesel::deserialize;
use thorn_core::internal::{RegistryEntry, RegistryKind};

use super::StoreConnection;
use crate::error::Result;
use crate::sql::{FromRow, Row, params, statements};

statements! {
    UPSERT_REGISTRY_ENTRIES = "
        INSERT INTO thorn_registry (kind, name, detail, seen_at)
        VALUES (:kind, :name, :detail, :clock), ...
        ON CONFLICT (kind, name) DO UPDATE SET detail = excluded.detail, seen_at = excluded.seen_at";

    SELECT_REGISTRY_ENTRIES = "
        SELECT name, detail, :clock - seen_at AS age FROM thorn_registry
        WHERE kind = :kind
            AND name = :name -- optional
        ORDER BY name";

    DELETE_REGISTRY_ENTRY = "DELETE FROM thorn_registry WHERE kind = :kind AND name = :name";
}

/// Adds or renews entries, each a name and its detail.
pub(super) async fn put(
    conn: &mut StoreConnection<'_>,
    kind: RegistryKind,
    entries: &[(String, String)],
) -> Result<()> {
    // In order, so that two processes which write the same entries cannot deadlock.
    let entries: BTreeMap<_, _> = entries.iter().map(|(name, detail)| (name, detail)).collect();
    let rows = entries
        .into_iter()
        .map(|(name, detail)| params! { kind: kind.as_str(), name: name, detail: detail });
    conn.execute(UPSERT_REGISTRY_ENTRIES.bind_rows(rows)).await?;
    Ok(())
}

impl FromRow for RegistryEntry {
    fn from_row(row: &Row<'_>) -> deserialize::Result<Self> {
        Ok(Self { name: row.get("name")?, detail: row.get("detail")?, age: row.get("age")? })
    }
}

/// The entries of one kind, or only the one called `name`.
pub(crate) async fn list(
    conn: &mut StoreConnection<'_>,
    kind: RegistryKind,
    name: Option<String>,
) -> Result<Vec<RegistryEntry>> {
    Ok(conn.load(SELECT_REGISTRY_ENTRIES.bind(params! { kind: kind.as_str(), name: name })).await?)
}

/// Deletes an entry, and says whether there was one.
pub(super) async fn remove(
    conn: &mut StoreConnection<'_>,
    kind: RegistryKind,
    name: &str,
) -> Result<bool> {
    let deleted = conn
        .execute(DELETE_REGISTRY_ENTRY.bind(params! { kind: kind.as_str(), name: name }))
        .await?;
    Ok(deleted > 0)
}

/// The line of a migration file that adds an entry. A file cannot bind values, so they are quoted.
pub(crate) fn insert_script(kind: RegistryKind, name: &str, detail: &str) -> String {
    let [kind, name, detail] = [kind.as_str(), name, detail].map(quote);
    format!(
        "INSERT INTO thorn_registry (kind, name, detail, seen_at) VALUES ({kind}, {name}, {detail}, 0);\n"
    )
}

/// The line of a migration file that deletes an entry.
pub(crate) fn delete_script(kind: RegistryKind, name: &str) -> String {
    let [kind, name] = [kind.as_str(), name].map(quote);
    format!("DELETE FROM thorn_registry WHERE kind = {kind} AND name = {name};\n")
}

fn quote(text: &str) -> String {
    format!("'{}'", text.replace('\'', "''"))
}
