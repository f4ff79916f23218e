//! Reading subscriptions, with or without their targets.

use std::collections::{BTreeSet, HashMap};

use diesel::deserialize;
use thorn_core::internal::{
    EVERY_TENANT, Router, SubscriptionId, SubscriptionLookup, SubscriptionRow,
};
use thorn_core::{Error as ThornError, SubscriptionQuery};
use uuid::Uuid;

use super::states::TargetState;
use super::targets::{StoredTarget, TARGET_COLUMNS};
use super::{StoreConnection, event_types, revisions, versions};
use crate::error::Result;
use crate::sql::{BoundStatement, FromRow, Param, Row, params, statements};

statements! {
    SELECT_SUBSCRIPTIONS_BY_ID = "
        SELECT {SUBSCRIPTION_COLUMNS}
        FROM thorn_subscriptions
        WHERE id IN (:ids)";

    SELECT_SUBSCRIPTION_BY_UUID = "
        SELECT {SUBSCRIPTION_COLUMNS}
        FROM thorn_subscriptions
        WHERE uuid = :uuid";

    SELECT_SUBSCRIPTION_BY_IDENTITY = "
        SELECT {SUBSCRIPTION_COLUMNS}
        FROM thorn_subscriptions
        WHERE identity = :identity";

    SELECT_SUBSCRIPTIONS_BY_FINGERPRINT = "
        SELECT {SUBSCRIPTION_COLUMNS}
        FROM thorn_subscriptions /* index thorn_subscriptions_fingerprint */
        WHERE fingerprint >= :lowest AND fingerprint <= :highest";

    /// `+ 0` keeps the planner from going by `deleted`, which narrows nothing.
    SELECT_SUBSCRIPTIONS = "
        SELECT {SUBSCRIPTION_COLUMNS}
        FROM thorn_subscriptions
        WHERE deleted + 0 = 0 AND tenant <> :every_tenant
            AND uuid = :uuid -- optional
            AND tenant = :tenant -- optional
            AND owner = :owner -- optional
            AND name = :name -- optional
            AND id > (SELECT s.id FROM thorn_subscriptions s WHERE s.uuid = :after_uuid) -- optional
        ORDER BY id
        LIMIT :limit";

    SELECT_HANDLER_SUBSCRIPTIONS = "
        SELECT {SUBSCRIPTION_COLUMNS}
        FROM thorn_subscriptions
        WHERE deleted = 0 AND tenant = :every_tenant";

    SELECT_NEXT_REVISIONS = "
        SELECT revision FROM thorn_subscriptions
        WHERE revision > :after
        ORDER BY revision
        LIMIT {MAX_IDS}";

    SELECT_CHANGED_SUBSCRIPTIONS = "
        SELECT {SUBSCRIPTION_COLUMNS}
        FROM thorn_subscriptions
        WHERE revision > :after AND revision <= :last";

    SELECT_TARGETS_OF_SUBSCRIPTIONS = "
        SELECT {TARGET_COLUMNS}
        FROM thorn_targets /* index thorn_targets_subscription */
        WHERE subscription_id IN (:ids)
        ORDER BY place";
}

/// The most subscriptions that are named in one statement, where there could be any number.
const MAX_IDS: usize = 900;

pub(super) type SubscriptionsById = HashMap<SubscriptionId, SubscriptionRow>;

/// What a [`SubscriptionRow`] is read from.
pub(super) const SUBSCRIPTION_COLUMNS: &str = "\
    id, revision, uuid, tenant, owner, name, pattern, fingerprint, enabled, paused, deleted,
    expires_at, spacing, options, secrets, created_at, updated_at";

impl FromRow for SubscriptionRow {
    fn from_row(row: &Row<'_>) -> deserialize::Result<Self> {
        Ok(Self {
            id: row.get("id")?,
            revision: row.get("revision")?,
            fingerprint: row.get("fingerprint")?,
            spacing: row.get("spacing")?,
            expires_at: row.get("expires_at")?,
            created_at: row.get("created_at")?,
            updated_at: row.get("updated_at")?,
            enabled: row.get("enabled")?,
            paused: row.get("paused")?,
            deleted: row.get("deleted")?,
            uuid: row.get("uuid")?,
            tenant: row.get("tenant")?,
            owner: row.get("owner")?,
            name: row.get("name")?,
            is_name_provisional: false,
            pattern: row.get("pattern")?,
            options: row.get("options")?,
            secrets: row.get("secrets")?,
            targets: Vec::new(),
        })
    }
}

/// Subscriptions without their targets.
pub(super) async fn by_id(
    conn: &mut StoreConnection<'_>,
    ids: impl IntoIterator<Item = SubscriptionId>,
) -> Result<SubscriptionsById> {
    let ids = Param::list(BTreeSet::from_iter(ids));
    let rows: Vec<SubscriptionRow> =
        conn.load(SELECT_SUBSCRIPTIONS_BY_ID.bind(params! { ids: ids })).await?;
    Ok(rows.into_iter().map(|row| (row.id, row)).collect())
}

/// The same with their targets.
pub(super) async fn by_id_with_targets(
    conn: &mut StoreConnection<'_>,
    ids: impl IntoIterator<Item = SubscriptionId>,
) -> Result<Vec<SubscriptionRow>> {
    let rows = by_id(conn, ids).await?.into_values().collect();
    with_targets(conn, rows).await
}

/// The subscriptions that `select` gives, each with its targets that are not deleted.
pub(super) async fn load_with_targets(
    conn: &mut StoreConnection<'_>,
    select: BoundStatement<'_>,
) -> Result<Vec<SubscriptionRow>> {
    let rows = conn.load(select).await?;
    with_targets(conn, rows).await
}

async fn with_targets(
    conn: &mut StoreConnection<'_>,
    mut rows: Vec<SubscriptionRow>,
) -> Result<Vec<SubscriptionRow>> {
    for chunk in rows.chunks_mut(MAX_IDS) {
        let mut by_id: HashMap<_, _> = chunk.iter_mut().map(|row| (row.id, row)).collect();
        let ids = Param::list(by_id.keys().copied());
        let targets: Vec<StoredTarget> =
            conn.load(SELECT_TARGETS_OF_SUBSCRIPTIONS.bind(params! { ids: ids })).await?;
        for target in targets.into_iter().filter(|target| target.state != TargetState::Deleted) {
            by_id.entry(target.subscription).and_modify(|row| row.targets.push(target.row));
        }
    }
    Ok(rows)
}

/// The subscriptions that `lookup` names, unless they are deleted.
pub(super) async fn find(
    conn: &mut StoreConnection<'_>,
    lookup: SubscriptionLookup,
) -> Result<Vec<SubscriptionRow>> {
    let mut rows = find_with_deleted(conn, lookup).await?;
    rows.retain(|row| !row.deleted);
    Ok(rows)
}

/// The subscription with this public id, which must exist.
pub(super) async fn require(conn: &mut StoreConnection<'_>, id: Uuid) -> Result<SubscriptionRow> {
    let found = find(conn, SubscriptionLookup::Id(id)).await?.pop();
    Ok(found.ok_or_else(|| ThornError::NotFound(format!("subscription {id}")))?)
}

/// Oldest first.
pub(super) async fn find_with_deleted(
    conn: &mut StoreConnection<'_>,
    lookup: SubscriptionLookup,
) -> Result<Vec<SubscriptionRow>> {
    let select = match lookup {
        SubscriptionLookup::Id(uuid) => SELECT_SUBSCRIPTION_BY_UUID.bind(params! { uuid: uuid }),
        SubscriptionLookup::Identity(identity) => {
            SELECT_SUBSCRIPTION_BY_IDENTITY.bind(params! { identity: identity })
        }
        SubscriptionLookup::Fingerprints(ranges) => SELECT_SUBSCRIPTIONS_BY_FINGERPRINT.union_all(
            ranges.map(|(lowest, highest)| params! { lowest: lowest, highest: highest }),
        ),
    };
    let mut rows: Vec<SubscriptionRow> = conn.load(select).await?;
    rows.sort_by_key(|row| row.id);
    rows.dedup_by_key(|row| row.id);
    with_targets(conn, rows).await
}

/// The subscriptions that match, oldest first, without those of handlers.
pub(super) async fn list(
    conn: &mut StoreConnection<'_>,
    query: &SubscriptionQuery,
) -> Result<Vec<SubscriptionRow>> {
    let select = SELECT_SUBSCRIPTIONS.bind(params! {
        every_tenant: EVERY_TENANT,
        uuid: query.id,
        tenant: query.tenant.as_ref(),
        owner: query.owner.as_ref(),
        name: query.name.as_ref(),
        after_uuid: query.after,
        limit: query.limit.unwrap_or(usize::MAX),
    });
    load_with_targets(conn, select).await
}

/// The subscriptions of the stored handlers.
pub(super) async fn of_handlers(conn: &mut StoreConnection<'_>) -> Result<Vec<SubscriptionRow>> {
    load_with_targets(
        conn,
        SELECT_HANDLER_SUBSCRIPTIONS.bind(params! { every_tenant: EVERY_TENANT }),
    )
    .await
}

/// Gives `router` the next of the subscriptions that have changed since its revision, and says
/// whether it has now reached `latest`. It takes them in pages, since the shared lock is held.
///
/// `token` is what the tables have for the router's revision.
pub(super) async fn refresh_router(
    conn: &mut StoreConnection<'_>,
    router: &mut Router,
    latest: i64,
    token: Option<i64>,
) -> Result<bool> {
    if latest < router.revision || token != router.token {
        *router = Router::default();
    }
    let after = router.revision;
    if after == latest {
        return Ok(true);
    }
    let following: Vec<i64> =
        conn.load_column(SELECT_NEXT_REVISIONS.bind(params! { after: after })).await?;
    let last = following.get(MAX_IDS - 1).copied().unwrap_or(latest);
    let select = SELECT_CHANGED_SUBSCRIPTIONS.bind(params! { after: after, last: last });
    let rows = load_with_targets(conn, select).await?;
    let mut earlier = versions::of(conn, rows.iter().map(|row| row.id)).await?;
    for row in rows {
        router.update(&row, earlier.remove(&row.id).unwrap_or_default());
    }
    router.internal = event_types::internal(conn).await?;
    router.token = revisions::token(conn, last).await?;
    router.revision = last;
    Ok(last == latest)
}
