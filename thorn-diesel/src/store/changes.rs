//! `thorn_changes`: the changes that triggers have saved, until a worker turns them into events.

use std::collections::HashMap;
use std::time::SystemTime;

use diesel::deserialize;
use serde::Serialize;
use thorn_core::Error as ThornError;
use thorn_core::internal::{Micros, NewEvent, as_rfc3339, from_micros};

use super::id_sequences::explain_insert_error;
use super::pins::{self, Source};
use super::states::stored_enum;
use super::{StoreConnection, explain_missing_tables};

use crate::error::Result;
use crate::sql::{
    Column, FromColumn, FromRow, Param, Row, Value, how_many_fit, params, row_struct, statements,
};

statements! {
    INSERT_EVENTS_BEHIND_CHANGES = "
        INSERT INTO thorn_changes (resource, action, new_row, created_at)
        VALUES (:resource, :action, :new_row, :clock), ...";

    SELECT_ANY_CHANGE = "
        SELECT id FROM thorn_changes
        WHERE error IS NULL AND resource IN (:resources)
        ORDER BY id
        LIMIT 1";

    SELECT_TIME_OF_FIRST_CHANGE = "
        SELECT created_at FROM thorn_changes WHERE error IS NULL ORDER BY id LIMIT 1";

    SELECT_CHANGE_SIZES = "
        SELECT coalesce(octet_length(old_row), 0) + coalesce(octet_length(new_row), 0)
        FROM thorn_changes
        WHERE error IS NULL AND resource IN (:resources)
        ORDER BY id
        LIMIT {MAX_CHANGES}";

    SELECT_CHANGES = "
        SELECT id, resource, action, columns, old_row, new_row, context, created_at
        FROM thorn_changes
        WHERE error IS NULL AND resource IN (:resources)
        ORDER BY id
        LIMIT :limit";

    SELECT_LAST_CHANGE_FOR_WRITER = "SELECT coalesce(max(id), 0) FROM thorn_changes";

    SELECT_OWN_CHANGES = "
        SELECT id, resource, action, columns, old_row, new_row, context, created_at
        FROM thorn_changes /* index PRIMARY */
        WHERE id > :after AND context LIKE :context AND resource IN (:resources)
        ORDER BY id
        LIMIT {MAX_CHANGES}";

    LOCK_CHANGES = "
        SELECT id, resource, action, columns, old_row, new_row, context, created_at
        FROM thorn_changes /* index PRIMARY */
        WHERE id IN (:ids) AND error IS NULL
        ORDER BY id
        FOR UPDATE";

    DELETE_CHANGES = "DELETE FROM thorn_changes WHERE id IN (:ids)";

    SELECT_SIZES_OF_PAGE = "
        SELECT coalesce(octet_length(old_row), 0) + coalesce(octet_length(new_row), 0)
        FROM thorn_changes
        WHERE id > :after AND resource = :resource
        ORDER BY id
        LIMIT {MAX_CHANGES}";

    SELECT_PAGE_OF_CHANGES = "
        SELECT id, resource, action, columns, old_row, new_row, context, created_at
        FROM thorn_changes
        WHERE id > :after AND resource = :resource
        ORDER BY id
        LIMIT :limit";

    REPLACE_SAVED_ROWS = "
        UPDATE thorn_changes SET columns = :columns, old_row = :old_row, new_row = :new_row, error = NULL
        WHERE id = :id AND columns = :old_columns";

    UNPARK_RESOURCE = "
        UPDATE thorn_changes SET error = NULL WHERE error IS NOT NULL AND resource = :resource";

    PARK_RESOURCE = "
        UPDATE thorn_changes SET error = :error WHERE error IS NULL AND resource = :resource";

    RENAME_RESOURCE = "UPDATE thorn_changes SET resource = :new WHERE resource = :old";

    PARK_CHANGE = "UPDATE thorn_changes SET error = :error WHERE id = :id";

    SELECT_PARKED_CHANGES = "
        SELECT id, resource, error, created_at FROM thorn_changes
        WHERE error IS NOT NULL
            AND id > :after -- optional
        ORDER BY id
        LIMIT :limit";

    UNPARK_CHANGES = "UPDATE thorn_changes SET error = NULL WHERE error IS NOT NULL";

    UNPARK_CHANGE = "UPDATE thorn_changes SET error = NULL WHERE error IS NOT NULL AND id = :id";

    DELETE_PARKED_CHANGES = "DELETE FROM thorn_changes WHERE error IS NOT NULL";

    DELETE_PARKED_CHANGE = "DELETE FROM thorn_changes WHERE error IS NOT NULL AND id = :id";
}

/// A worker reads at most this many changes at once, or about this many bytes of their rows.
const MAX_CHANGES: usize = 500;
const MAX_BYTES: i64 = 8 << 20;

stored_enum! {
    /// `thorn_changes.action`.
    pub enum SavedAction {
        Create = 0,
        Update = 1,
        Delete = 2,
        /// Not a change, but a finished event that must not overtake its model's changes.
        Event = 3,
    }
}

/// `thorn_changes.id`.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct ChangeId(pub i64);

impl FromColumn for ChangeId {
    fn from_column(column: Column<'_>) -> deserialize::Result<Self> {
        i64::from_column(column).map(Self)
    }
}

impl From<ChangeId> for Value<'_> {
    fn from(id: ChangeId) -> Self {
        Self::from(id.0)
    }
}

row_struct! {
    /// A row of `thorn_changes`.
    #[derive(Clone, PartialEq)]
    pub struct SavedChange {
        pub(crate) id: ChangeId,
        pub(crate) resource: String,
        pub(crate) action: SavedAction,
        /// The trigger's header, as JSON.
        pub(crate) columns: Option<String>,
        pub(crate) old_row: Option<String>,
        /// For [`SavedAction::Event`], the event as JSON.
        pub(crate) new_row: Option<String>,
        /// The transaction's context, as JSON.
        pub(crate) context: Option<String>,
        pub(crate) created_at: Micros,
    }
}

/// A write that a trigger saved, and that a worker could not turn into events.
///
/// It is set aside, and holds no other change back. Once the cause is mended, call
/// [`Thorn::retry_parked_change`](crate::Thorn::retry_parked_change).
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct ParkedChange {
    /// Its number.
    pub id: i64,
    /// The name of its table.
    pub resource: String,
    /// Why it is parked.
    pub error: String,
    /// When it was made.
    #[serde(serialize_with = "as_rfc3339")]
    pub created_at: SystemTime,
}

impl FromRow for ParkedChange {
    fn from_row(row: &Row<'_>) -> deserialize::Result<Self> {
        Ok(Self {
            id: row.get("id")?,
            resource: row.get("resource")?,
            error: row.get("error")?,
            created_at: from_micros(row.get("created_at")?),
        })
    }
}

/// Stores events behind the saved changes of `resource`, so that they do not overtake them.
pub(crate) async fn append_events(
    conn: &mut StoreConnection<'_>,
    resource: &str,
    events: &[NewEvent],
) -> Result<()> {
    let insert = INSERT_EVENTS_BEHIND_CHANGES.bind_rows(events.iter().map(|event| {
        params! { resource: resource, action: SavedAction::Event, new_row: serde_json::json!(event).to_string() }
    }));
    conn.session.batch_if(conn.dialect.save_last_insert_id()).await?;
    conn.execute(insert).await.map_err(explain_insert_error)?;
    conn.session.batch_if(conn.dialect.restore_last_insert_id()).await?;
    Ok(())
}

/// Whether one of `resources` has a change that is not parked.
pub(crate) async fn any(conn: &mut StoreConnection<'_>, resources: &[&str]) -> Result<bool> {
    let resources = Param::list(resources.iter().copied());
    let ids: Vec<ChangeId> =
        conn.load_column(SELECT_ANY_CHANGE.bind(params! { resources: resources })).await?;
    Ok(!ids.is_empty())
}

/// When the first of the changes that are not parked was saved.
pub(super) async fn waiting_since(conn: &mut StoreConnection<'_>) -> Result<Option<Micros>> {
    Ok(conn.load_column(SELECT_TIME_OF_FIRST_CHANGE.without_params()).await?.pop())
}

/// The oldest changes of `resources` that are not parked, as many as fit in memory.
pub(crate) async fn oldest(
    conn: &mut StoreConnection<'_>,
    resources: &[&str],
) -> Result<Vec<SavedChange>> {
    let resources = Param::list(resources.iter().copied());
    let sizes: Vec<i64> = conn
        .load_column(SELECT_CHANGE_SIZES.bind(params! { resources: resources.clone() }))
        .await?;
    let limit = how_many_fit(sizes, MAX_BYTES);
    Ok(conn.load(SELECT_CHANGES.bind(params! { resources: resources, limit: limit })).await?)
}

/// The next changes of `resource`, parked or not, as many as fit in memory.
pub(crate) async fn page(
    conn: &mut StoreConnection<'_>,
    resource: &str,
    after: ChangeId,
) -> Result<Vec<SavedChange>> {
    let sizes = SELECT_SIZES_OF_PAGE.bind(params! { after: after, resource: resource });
    let limit = how_many_fit(conn.load_column(sizes).await?, MAX_BYTES);
    let select =
        SELECT_PAGE_OF_CHANGES.bind(params! { after: after, resource: resource, limit: limit });
    Ok(conn.load(select).await?)
}

/// The highest id, or 0.
pub(crate) async fn last_id(conn: &mut StoreConnection<'_>) -> Result<ChangeId> {
    Ok(ChangeId(pins::last_id(conn, Source::Changes).await?))
}

/// Gives each first change the header and rows of the second, unless it is gone or has been rewritten.
/// If it was parked, it is tried again.
pub(crate) async fn replace_rows(
    conn: &mut StoreConnection<'_>,
    pairs: &[(&SavedChange, SavedChange)],
) -> Result<()> {
    for (old, new) in pairs {
        let update = REPLACE_SAVED_ROWS.bind(params! {
            columns: new.columns.as_deref(),
            old_row: new.old_row.as_deref(),
            new_row: new.new_row.as_deref(),
            id: old.id,
            old_columns: old.columns.as_deref(),
        });
        conn.execute(update).await?;
    }
    Ok(())
}

/// Sets all changes of a table aside, with the reason.
pub(crate) async fn park_resource(
    conn: &mut StoreConnection<'_>,
    resource: &str,
    error: &str,
) -> Result<()> {
    conn.execute(PARK_RESOURCE.bind(params! { error: error, resource: resource })).await?;
    Ok(())
}

/// Hands the changes of a table that has been renamed to the model of its new name.
pub(crate) async fn rename_resource(
    conn: &mut StoreConnection<'_>,
    old: &str,
    new: &str,
) -> Result<()> {
    conn.execute(RENAME_RESOURCE.bind(params! { new: new, old: old })).await?;
    Ok(())
}

/// Lets workers try the parked changes of one table again.
pub(crate) async fn unpark_resource(conn: &mut StoreConnection<'_>, resource: &str) -> Result<()> {
    conn.execute(UNPARK_RESOURCE.bind(params! { resource: resource })).await?;
    Ok(())
}

/// The highest id, or 0. On a user's connection no plan is kept, as one for an empty table would scan.
pub(crate) async fn last_id_for_writer(conn: &mut StoreConnection<'_>) -> Result<ChangeId> {
    let select = SELECT_LAST_CHANGE_FOR_WRITER.without_params().uncached();
    conn.load_value(select).await.map_err(explain_missing_tables)
}

/// The next changes of `resources` whose context starts with `prefix`, which has no wildcard.
pub(crate) async fn own(
    conn: &mut StoreConnection<'_>,
    resources: &[&str],
    prefix: &str,
    after: ChangeId,
) -> Result<Vec<SavedChange>> {
    let resources = Param::list(resources.iter().copied());
    let select = SELECT_OWN_CHANGES
        .bind(params! { after: after, context: format!("{prefix}%"), resources: resources });
    Ok(conn.load(select.uncached()).await?)
}

/// Locks and reads those of the changes that are still there, and not parked.
pub(super) async fn lock(
    conn: &mut StoreConnection<'_>,
    ids: impl Iterator<Item = ChangeId>,
) -> Result<HashMap<ChangeId, SavedChange>> {
    let changes: Vec<SavedChange> =
        conn.load(LOCK_CHANGES.bind(params! { ids: Param::list(ids) })).await?;
    Ok(changes.into_iter().map(|change| (change.id, change)).collect())
}

pub(super) async fn delete(conn: &mut StoreConnection<'_>, ids: Vec<ChangeId>) -> Result<()> {
    conn.execute(DELETE_CHANGES.bind(params! { ids: Param::list(ids) })).await?;
    Ok(())
}

/// Sets a change aside, with the reason.
pub(super) async fn park(
    conn: &mut StoreConnection<'_>,
    change: &SavedChange,
    error: &str,
) -> Result<()> {
    // PostgreSQL cannot store a NUL character.
    conn.execute(PARK_CHANGE.bind(params! { error: error.replace('\0', " "), id: change.id }))
        .await?;
    tracing::error!(
        change = change.id.0,
        resource = change.resource,
        error,
        "a saved change gives no events, and is parked"
    );
    Ok(())
}

pub(crate) async fn parked(
    conn: &mut StoreConnection<'_>,
    limit: usize,
) -> Result<Vec<ParkedChange>> {
    parked_after(conn, None, limit).await
}

/// A page of the parked changes, oldest first.
pub(crate) async fn parked_after(
    conn: &mut StoreConnection<'_>,
    after: Option<i64>,
    limit: usize,
) -> Result<Vec<ParkedChange>> {
    Ok(conn.load(SELECT_PARKED_CHANGES.bind(params! { after: after, limit: limit })).await?)
}

pub(crate) async fn unpark(conn: &mut StoreConnection<'_>, id: ChangeId) -> Result<()> {
    require_parked(conn.execute(UNPARK_CHANGE.bind(params! { id: id })).await?, id)
}

/// Lets workers try all parked changes again, and counts them.
pub(crate) async fn unpark_all(conn: &mut StoreConnection<'_>) -> Result<usize> {
    Ok(conn.execute(UNPARK_CHANGES.without_params()).await?)
}

pub(crate) async fn delete_parked(conn: &mut StoreConnection<'_>, id: ChangeId) -> Result<()> {
    require_parked(conn.execute(DELETE_PARKED_CHANGE.bind(params! { id: id })).await?, id)
}

/// Deletes all parked changes, and counts them.
pub(crate) async fn delete_all_parked(conn: &mut StoreConnection<'_>) -> Result<usize> {
    Ok(conn.execute(DELETE_PARKED_CHANGES.without_params()).await?)
}

fn require_parked(rows_matched: usize, id: ChangeId) -> Result<()> {
    match rows_matched {
        0 => Err(ThornError::NotFound(format!("parked change {}", id.0)).into()),
        _ => Ok(()),
    }
}
