//! Writing subscriptions and their targets.
//!
//! Each change takes the next revision, by which workers find it and update their routers. The version
//! that it replaces is kept, if pinned work goes by that.

use std::collections::BTreeMap;

use thorn_core::Error as ThornError;
use thorn_core::internal::{
    Disabled, Micros, SubscriptionEdit, SubscriptionId, SubscriptionLookup, SubscriptionRow,
    TargetId, VersionId,
};

use super::states::TargetState;
use super::targets::{self, LockedTargets, StoredTarget};
use super::{MetaLock, StoreConnection, subscriptions, versions};
use crate::error::Result;
use crate::sql::{NamedStatement, params, statements};

statements! {
    INSERT_SUBSCRIPTION = "
        INSERT INTO thorn_subscriptions (id, revision, uuid, identity, tenant, owner, name, pattern,
            fingerprint, enabled, paused, deleted, expires_at, spacing, options, secrets,
            created_at, updated_at)
        VALUES (:id, :revision, :uuid, :identity, :tenant, :owner, :name, :pattern,
            :fingerprint, :enabled, :paused, :deleted, :expires_at, :spacing, :options, :secrets,
            :created_at, :updated_at)";

    UPDATE_SUBSCRIPTION = "
        UPDATE thorn_subscriptions
        SET revision = :revision, uuid = :uuid, identity = :identity, tenant = :tenant,
            owner = :owner, name = :name, pattern = :pattern, fingerprint = :fingerprint,
            enabled = :enabled, paused = :paused, deleted = :deleted, expires_at = :expires_at,
            spacing = :spacing, options = :options, secrets = :secrets, created_at = :created_at,
            updated_at = :updated_at
        WHERE id = :id";

    INSERT_TARGET = "
        INSERT INTO thorn_targets (id, subscription_id, place, state, kind, label, address,
            disabled, due_at, open_at, strikes, failing_since, held_until, paced_until, allowance)
        VALUES (:id, :subscription_id, :place, :state, :kind, :label, :address, :disabled,
            :due_at, :open_at, :strikes, :failing_since, :held_until, :paced_until, :allowance)";

    UPDATE_TARGET = "
        UPDATE thorn_targets
        SET subscription_id = :subscription_id, place = :place, state = :state, kind = :kind,
            label = :label, address = :address, disabled = :disabled, due_at = :due_at,
            open_at = :open_at, strikes = :strikes, failing_since = :failing_since,
            held_until = :held_until, paced_until = :paced_until, allowance = :allowance
        WHERE id = :id";

    UPDATE_FINGERPRINTS = "
        UPDATE thorn_subscriptions
        SET fingerprint = v.fingerprint
        FROM (VALUES (:id, :fingerprint), ...) v
        WHERE thorn_subscriptions.id = v.id";

    DISABLE_SUBSCRIPTION = "
        UPDATE thorn_subscriptions SET enabled = 0, revision = :revision, updated_at = :now
        WHERE id = :id";

    REVISE_SUBSCRIPTION = "UPDATE thorn_subscriptions SET revision = :revision WHERE id = :id";

    EXPIRE_SUBSCRIPTIONS = "
        UPDATE thorn_subscriptions
        SET expires_at = v.expires_at, revision = v.revision
        FROM (VALUES (:id, :expires_at, :revision), ...) v
        WHERE thorn_subscriptions.id = v.id";
}

/// Stores what `edit` makes of the subscriptions that `lookup` finds, in one transaction.
pub(super) async fn edit(
    conn: &mut StoreConnection<'_>,
    lookup: SubscriptionLookup,
    edit: SubscriptionEdit,
) -> Result<SubscriptionRow> {
    conn.transaction(async |conn| {
        let mut meta = MetaLock::take(conn).await?;
        update_fingerprints(conn, lookup).await?;
        let found = subscriptions::find(conn, lookup).await?;
        let locked = lock_targets(conn, &found).await?;
        // Workers change a target's circuit breaker, so the rows are read again under their locks.
        let mut row = edit(subscriptions::find(conn, lookup).await?, meta.now)?;
        save(conn, &mut meta, &mut row, locked).await?;
        Ok(row)
    })
    .await
}

/// Gives the subscriptions that `lookup` finds their current fingerprint, if storage format 1 left
/// them with a coarser one. So only the first search finds more than it needs.
async fn update_fingerprints(
    conn: &mut StoreConnection<'_>,
    lookup: SubscriptionLookup,
) -> Result<()> {
    if let SubscriptionLookup::Fingerprints(_) = lookup {
        let found = subscriptions::find_with_deleted(conn, lookup).await?;
        let outdated = found.iter().filter(|row| row.fingerprint != row.current_fingerprint());
        let rows =
            outdated.map(|row| params! { id: row.id, fingerprint: row.current_fingerprint() });
        conn.execute(UPDATE_FINGERPRINTS.bind_rows(rows)).await?;
    }
    Ok(())
}

/// Locks the targets of `subscriptions`.
pub(super) async fn lock_targets(
    conn: &mut StoreConnection<'_>,
    subscriptions: &[SubscriptionRow],
) -> Result<LockedTargets> {
    let targets = subscriptions.iter().flat_map(|row| &row.targets);
    targets::lock(conn, targets.map(|target| target.id)).await
}

/// Stores `row` and its targets. The targets that it had so far must be among `locked`.
pub(super) async fn save(
    conn: &mut StoreConnection<'_>,
    meta: &mut MetaLock,
    row: &mut SubscriptionRow,
    locked: LockedTargets,
) -> Result<()> {
    settle_name(conn, row).await?;
    let mut statement = &UPDATE_SUBSCRIPTION;
    if row.id == SubscriptionId::UNSAVED {
        row.id = SubscriptionId(meta.next_id());
        statement = &INSERT_SUBSCRIPTION;
    } else if !row.deleted {
        versions::keep(conn, meta, [row.id]).await?;
    }
    for target in row.targets.iter_mut().filter(|target| target.id == TargetId::UNSAVED) {
        target.id = TargetId(meta.next_id());
    }
    row.updated_at = meta.now;
    row.revision = meta.next_revision(conn).await?;
    conn.execute(statement.bind(params! {
        id: row.id,
        revision: row.revision,
        uuid: row.uuid,
        identity: row.identity(),
        tenant: &row.tenant,
        owner: row.owner.as_ref(),
        name: &row.name,
        pattern: &row.pattern,
        fingerprint: row.fingerprint,
        enabled: row.enabled,
        paused: row.paused,
        deleted: row.deleted,
        expires_at: row.expires_at,
        spacing: row.spacing,
        options: &row.options,
        secrets: &row.secrets,
        created_at: row.created_at,
        updated_at: row.updated_at,
    }))
    .await?;
    save_targets(conn, row, locked, meta.now).await
}

/// Fails if the name is taken, unless it is provisional and another can be drawn.
async fn settle_name(conn: &mut StoreConnection<'_>, row: &mut SubscriptionRow) -> Result<()> {
    while let Some(identity) = row.identity() {
        let namesakes = subscriptions::find(conn, SubscriptionLookup::Identity(identity)).await?;
        if namesakes.iter().all(|other| other.id == row.id) {
            break;
        }
        if !row.is_name_provisional {
            let reason = format!("another subscription is called {:?}; choose another", row.name);
            return Err(ThornError::invalid("name", reason).into());
        }
        row.draw_another_name();
    }
    Ok(())
}

/// Stores the targets that `subscription` has now, and marks those that it has lost as deleted.
async fn save_targets(
    conn: &mut StoreConnection<'_>,
    subscription: &SubscriptionRow,
    mut stored: LockedTargets,
    now: Micros,
) -> Result<()> {
    stored.retain(|_, target| {
        target.subscription == subscription.id && target.state != TargetState::Deleted
    });
    for (place, row) in subscription.targets.iter().enumerate() {
        let state = match row.disabled {
            Some(_) => TargetState::Disabled,
            None if subscription.paused => TargetState::Paused,
            None => TargetState::Active,
        };
        let (statement, due_at) = match stored.remove(&row.id) {
            Some(existing) => (&UPDATE_TARGET, existing.due_at),
            None => (&INSERT_TARGET, None),
        };
        let target = StoredTarget::new(row.clone(), subscription.id, state, due_at);
        write_target(conn, statement, target, place, now).await?;
    }
    for mut lost in stored.into_values() {
        lost.state = TargetState::Deleted;
        lost.row.address.clear();
        write_target(conn, &UPDATE_TARGET, lost, 0, now).await?;
    }
    Ok(())
}

async fn write_target(
    conn: &mut StoreConnection<'_>,
    statement: &'static NamedStatement,
    mut target: StoredTarget,
    place: usize,
    now: Micros,
) -> Result<()> {
    target.schedule(now);
    let breaker = target.row.breaker;
    conn.execute(statement.bind(params! {
        id: target.row.id,
        subscription_id: target.subscription,
        place: place,
        state: target.state,
        kind: &target.row.kind,
        label: &target.row.label,
        address: &target.row.address,
        disabled: target.row.disabled.as_ref(),
        due_at: target.due_at,
        open_at: target.open_at,
        strikes: breaker.strikes,
        failing_since: breaker.failing_since,
        held_until: breaker.held_until,
        paced_until: breaker.paced_until,
        allowance: breaker.allowance,
    }))
    .await?;
    Ok(())
}

/// Tells the routers that one of the subscription's targets is about to be disabled, and disables
/// the subscription too if `disabled` says so.
pub(super) async fn disable(
    conn: &mut StoreConnection<'_>,
    meta: &mut MetaLock,
    id: SubscriptionId,
    disabled: Disabled,
) -> Result<()> {
    versions::keep(conn, meta, [id]).await?;
    let revision = meta.next_revision(conn).await?;
    let update = match disabled {
        Disabled::Target => REVISE_SUBSCRIPTION.bind(params! { revision: revision, id: id }),
        Disabled::Subscription => {
            DISABLE_SUBSCRIPTION.bind(params! { revision: revision, now: meta.now, id: id })
        }
    };
    conn.execute(update).await?;
    Ok(())
}

/// Makes each version, current or earlier, expire at the time that is given with its id.
pub(super) async fn expire(
    conn: &mut StoreConnection<'_>,
    meta: &mut MetaLock,
    ends: &BTreeMap<VersionId, Micros>,
) -> Result<()> {
    if ends.is_empty() {
        return Ok(());
    }
    let current = subscriptions::by_id(conn, ends.keys().map(|id| id.subscription)).await?;
    versions::keep(conn, meta, current.keys().copied()).await?;
    versions::expire(conn, ends).await?;
    let revision = meta.next_revision(conn).await?;
    let rows = current.values().map(|row| {
        let end = ends.get(&row.current_version().id).copied().or(row.expires_at);
        params! { id: row.id, expires_at: end, revision: revision }
    });
    conn.execute(EXPIRE_SUBSCRIPTIONS.bind_rows(rows)).await?;
    Ok(())
}
