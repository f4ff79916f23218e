//! `thorn_event_types`: the catalog, and with it the types that are kept from owners.
//!
//! A change takes a revision, by which workers know to read the internal types again.

use thorn_core::Error as ThornError;
use thorn_core::internal::{DeclaredBy, EventTypeRow, InternalTypes, TargetId};

use super::batches::{BATCH, Batches};
use super::states::TargetState::Deleted;
use super::states::stored_enum;
use super::{MetaLock, StoreConnection, cancel, targets};
use crate::error::Result;
use crate::sql::{params, row_struct, statements};

use self::Visibility::{Internal, Visible, Withdrawing};

statements! {
    SELECT_EVENT_TYPES = "
        SELECT name, by_operator, visibility, definition FROM thorn_event_types
        WHERE name IS NOT NULL
            AND name = :name -- optional";

    SELECT_INTERNAL_TYPES = "SELECT name FROM thorn_event_types WHERE visibility <> {Visible}";

    SELECT_WITHDRAWING_TYPES = "
        SELECT DISTINCT name FROM thorn_event_types WHERE visibility = {Withdrawing}";

    INSERT_EVENT_TYPE = "
        INSERT INTO thorn_event_types (name, by_operator, visibility, definition)
        VALUES (:name, :by_operator, :visibility, :definition)";

    MARK_TYPE_WITHDRAWN = "
        UPDATE thorn_event_types SET visibility = {Internal}
        WHERE name = :name AND visibility = {Withdrawing}";

    DELETE_EVENT_TYPE = "
        DELETE FROM thorn_event_types
        WHERE name = :name
            AND by_operator = :by_operator -- optional";

    SELECT_TARGETS_OF_OWNERS = "
        SELECT t.id FROM thorn_targets t /* index PRIMARY */
        JOIN thorn_subscriptions s ON s.id = t.subscription_id
        WHERE t.id > :after AND t.state <> {Deleted} AND s.owner IS NOT NULL
        ORDER BY t.id
        LIMIT {BATCH}";
}

stored_enum! {
    /// `thorn_event_types.visibility`.
    enum Visibility {
        Visible = 0,
        /// It is internal, and what was pending for owners has yet to be cancelled.
        Withdrawing = 1,
        Internal = 2,
    }
}

row_struct! {
    struct StoredType {
        name: String,
        by_operator: bool,
        visibility: Visibility,
        definition: String,
    }
}

/// All rows, or only those of the type called `name`.
pub(super) async fn list(
    conn: &mut StoreConnection<'_>,
    name: Option<String>,
) -> Result<Vec<EventTypeRow>> {
    let stored: Vec<StoredType> =
        conn.load(SELECT_EVENT_TYPES.bind(params! { name: name })).await?;
    let rows = stored.into_iter().map(|stored| EventTypeRow {
        name: stored.name,
        declared_by: if stored.by_operator {
            DeclaredBy::Operator
        } else {
            DeclaredBy::Application
        },
        is_internal: stored.visibility != Visible,
        definition: stored.definition,
    });
    Ok(rows.collect())
}

pub(super) async fn internal(conn: &mut StoreConnection<'_>) -> Result<InternalTypes> {
    let names: Vec<String> = conn.load_column(SELECT_INTERNAL_TYPES.without_params()).await?;
    Ok(InternalTypes(names.into_iter().collect()))
}

/// Stores `rows`, and withdraws the types that have become internal, now or in a call that was cut
/// short.
pub(super) async fn declare(batches: Batches, rows: Vec<EventTypeRow>) -> Result<(), ThornError> {
    let withdrawing = batches.write(async move |conn| {
        store_changed(conn, rows).await?;
        Ok(conn.load_column::<String>(SELECT_WITHDRAWING_TYPES.without_params()).await?)
    });
    for name in withdrawing.await? {
        withdraw(&batches, name).await?;
    }
    Ok(())
}

/// An application declares the same at nearly every start, which then takes no lock.
async fn store_changed(conn: &mut StoreConnection<'_>, mut rows: Vec<EventTypeRow>) -> Result<()> {
    let stored = list(conn, None).await?;
    rows.retain(|row| !stored.contains(row));
    if rows.is_empty() {
        return Ok(());
    }
    MetaLock::take(conn).await?.next_revision(conn).await?;
    for EventTypeRow { name, declared_by, is_internal, definition } in &rows {
        let by_operator = *declared_by == DeclaredBy::Operator;
        conn.execute(DELETE_EVENT_TYPE.bind(params! { name: name, by_operator: by_operator }))
            .await?;
        conn.execute(INSERT_EVENT_TYPE.bind(params! {
            name: name,
            by_operator: by_operator,
            visibility: if *is_internal { Withdrawing } else { Visible },
            definition: definition,
        }))
        .await?;
    }
    Ok(())
}

/// Cancels the deliveries of one type that are pending for owners.
async fn withdraw(batches: &Batches, name: String) -> Result<(), ThornError> {
    let mut after = TargetId::default();
    loop {
        // Taking their locks waits for a replay that has not seen the type as internal.
        let targets = batches.write(async move |conn| {
            let select = SELECT_TARGETS_OF_OWNERS.bind(params! { after: after });
            let ids: Vec<TargetId> = conn.load_column(select).await?;
            targets::lock(conn, ids).await
        });
        let targets = targets.await?;
        for target in targets.values().filter(|target| target.due_at.is_some()) {
            cancel::of_target(batches, target.row.id, Some(name.clone())).await?;
        }
        let Some((last, _)) = targets.last_key_value() else { break };
        after = *last;
    }
    let marked = batches.write(async move |conn| {
        Ok(conn.execute(MARK_TYPE_WITHDRAWN.bind(params! { name: name })).await?)
    });
    marked.await.map(drop)
}

/// Deletes the rows of a type, in the open transaction.
pub(super) async fn remove(conn: &mut StoreConnection<'_>, name: &str) -> Result<()> {
    MetaLock::take(conn).await?.next_revision(conn).await?;
    conn.execute(DELETE_EVENT_TYPE.bind(params! { name: name, by_operator: None::<bool> })).await?;
    Ok(())
}
