//! Subscriptions and their targets. Each change takes the next revision, by which workers catch up.

use std::collections::{BTreeSet, HashMap};

use thorn_core::internal::{
    EVERY_TENANT, Micros, Router, SubscriptionEdit, SubscriptionId, SubscriptionLookup,
    SubscriptionRow, TargetId,
};
use thorn_core::{Clock, Error as ThornError, SubscriptionQuery};

use super::targets::{self, ACTIVE, DELETED, DISABLED, PAUSED, Target, Targets};
use super::{atomically, migrate, now};
use crate::connection::{Fields, Session};
use crate::error::Result;
use crate::sql::{Rows, Sql, row};

const SELECT: &str = "SELECT id, uuid, tenant, owner, name, pattern, fingerprint, \
    enabled, paused, deleted, expires_at, \
    spacing, options, secrets, created_at, updated_at FROM thorn_subscriptions WHERE ";

/// The locked row of `thorn_meta`.
pub(crate) struct MetaLock {
    pub revision: i64,
    /// Of subscriptions and targets. An id is never used twice, so a stale index cannot misdeliver.
    last_id: i64,
    pub now: Micros,
}

impl MetaLock {
    pub async fn lock(session: &mut dyn Session, clock: &Clock) -> Result<Self> {
        let select = Sql::new("SELECT revision, last_id, ")
            .append(now(session, clock))
            .push(" FROM thorn_meta WHERE id = 1");
        let read =
            |row: &mut Fields<'_>| Self { revision: row.int(), last_id: row.int(), now: row.int() };
        let mut rows = select.push(session.dialect().for_update()).load(session, read).await?;
        Ok(rows.pop().ok_or_else(migrate::outdated)?)
    }

    fn next_id(&mut self) -> i64 {
        self.last_id += 1;
        self.last_id
    }

    async fn next_revision(&mut self, session: &mut dyn Session) -> Result<i64> {
        self.revision += 1;
        let update = Sql::new("UPDATE thorn_meta SET revision = ?, last_id = ? WHERE id = 1");
        update.bind(self.revision).bind(self.last_id).execute(session).await?;
        Ok(self.revision)
    }
}

fn read(row: &mut Fields<'_>) -> SubscriptionRow {
    SubscriptionRow {
        id: SubscriptionId(row.int()),
        uuid: row.uuid(),
        tenant: row.text(),
        owner: row.maybe_text(),
        name: row.text(),
        pattern: row.text(),
        fingerprint: row.int(),
        enabled: row.flag(),
        paused: row.flag(),
        deleted: row.flag(),
        expires_at: row.maybe_int(),
        spacing: row.int(),
        options: row.text(),
        secrets: row.text(),
        created_at: row.int(),
        updated_at: row.int(),
        targets: Vec::new(),
    }
}

/// Subscriptions without their targets.
pub(super) async fn by_id(
    session: &mut dyn Session,
    ids: impl IntoIterator<Item = SubscriptionId>,
) -> Result<HashMap<SubscriptionId, SubscriptionRow>> {
    let ids = Vec::from_iter(BTreeSet::from_iter(ids.into_iter().map(|id| id.0)));
    if ids.is_empty() {
        return Ok(HashMap::new());
    }
    let rows = Sql::new(SELECT)
        .push("id")
        .append(session.dialect().among(&ids))
        .load(session, read)
        .await?;
    Ok(rows.into_iter().map(|row| (row.id, row)).collect())
}

/// The subscriptions for which `condition` holds, with their targets.
pub(super) async fn load(
    session: &mut dyn Session,
    condition: Sql<'_>,
) -> Result<Vec<SubscriptionRow>> {
    let mut rows = Sql::new(SELECT).append(condition).load(session, read).await?;
    let places: HashMap<SubscriptionId, usize> =
        rows.iter().enumerate().map(|(place, row)| (row.id, place)).collect();
    for ids in Vec::from_iter(places.keys().map(|id| id.0)).chunks(900) {
        let select =
            format!("SELECT {} FROM thorn_targets WHERE subscription_id", targets::COLUMNS);
        let select = Sql::new(select).append(session.dialect().among(ids)).push(" ORDER BY place");
        for target in select
            .load(session, Target::read)
            .await?
            .into_iter()
            .filter(|target| target.state != DELETED)
        {
            rows[places[&target.subscription]].targets.push(target.row);
        }
    }
    Ok(rows)
}

/// Brings `router` up to `revision`, the current one.
pub(super) async fn refresh(
    session: &mut dyn Session,
    router: &mut Router,
    revision: i64,
) -> Result<()> {
    if revision < router.revision {
        // The database was restored from a backup.
        *router = Router::default();
    }
    if revision > router.revision {
        let changed =
            Sql::new("SELECT id FROM thorn_subscriptions WHERE revision > ?").bind(router.revision);
        for ids in changed.ints(session).await?.chunks(900) {
            let among = session.dialect().among(ids);
            let rows = load(session, Sql::new("id").append(among)).await?;
            rows.iter().for_each(|row| router.update(row));
        }
        router.revision = revision;
    }
    Ok(())
}

pub(super) async fn list(
    session: &mut dyn Session,
    query: &SubscriptionQuery,
) -> Result<Vec<SubscriptionRow>> {
    let condition = Sql::new("deleted = 0 AND tenant <> ?")
        .bind(EVERY_TENANT)
        .and("uuid = ?", query.id)
        .and("tenant = ?", query.tenant.as_ref())
        .and("owner = ?", query.owner.as_ref())
        .and("name = ?", query.name.as_ref())
        .and(
            "id > (SELECT earlier.id FROM thorn_subscriptions earlier WHERE earlier.uuid = ?)",
            query.after,
        );
    load(session, condition.push(" ORDER BY id").limit(query.limit.unwrap_or(usize::MAX))).await
}

async fn find(
    session: &mut dyn Session,
    lookup: SubscriptionLookup,
) -> Result<Vec<SubscriptionRow>> {
    let condition = match lookup {
        SubscriptionLookup::Id(id) => Sql::new("uuid = ?").bind(id),
        SubscriptionLookup::Identity(identity) => Sql::new("identity = ?").bind(identity),
        SubscriptionLookup::Fingerprint(fingerprint) => {
            Sql::new("fingerprint = ?").bind(fingerprint)
        }
    };
    let mut rows = load(session, condition).await?;
    rows.retain(|row| !row.deleted);
    Ok(rows)
}

pub(super) async fn change(
    session: &mut dyn Session,
    lookup: SubscriptionLookup,
    change: SubscriptionEdit,
    clock: &Clock,
) -> Result<SubscriptionRow> {
    atomically(session, async |session| {
        let mut meta = MetaLock::lock(session, clock).await?;
        // Workers write a target's breaker, so it is read again once its row is locked.
        let ids: Vec<TargetId> = find(session, lookup)
            .await?
            .iter()
            .flat_map(|row| &row.targets)
            .map(|target| target.id)
            .collect();
        let locked = targets::lock(session, ids).await?;
        let mut row = change(find(session, lookup).await?, meta.now)?;
        save(session, &mut meta, &mut row, locked).await.map(|()| row)
    })
    .await
}

/// Stores `row`. Its targets as they were stored are among `locked`.
pub(super) async fn save(
    session: &mut dyn Session,
    meta: &mut MetaLock,
    row: &mut SubscriptionRow,
    mut locked: Targets,
) -> Result<()> {
    if let Some(identity) = row.identity()
        && find(session, SubscriptionLookup::Identity(identity))
            .await?
            .iter()
            .any(|other| other.id != row.id)
    {
        return Err(ThornError::invalid(
            "name",
            format!("another subscription is called {:?}; choose another", row.name),
        )
        .into());
    }
    let is_new = row.id == SubscriptionId::UNSAVED;
    for id in std::iter::once(&mut row.id.0)
        .chain(row.targets.iter_mut().map(|target| &mut target.id.0))
        .filter(|id| **id == 0)
    {
        *id = meta.next_id();
    }
    row.updated_at = meta.now;
    let revision = meta.next_revision(session).await?;
    let r = &*row;
    let values = Rows::new(
        &[
            "id",
            "revision",
            "uuid",
            "identity",
            "tenant",
            "owner",
            "name",
            "pattern",
            "fingerprint",
            "enabled",
            "paused",
            "deleted",
            "expires_at",
            "spacing",
            "options",
            "secrets",
            "created_at",
            "updated_at",
        ],
        [row![
            r.id,
            revision,
            r.uuid,
            r.identity(),
            &r.tenant,
            r.owner.as_ref(),
            &r.name,
            &r.pattern,
            r.fingerprint,
            r.enabled,
            r.paused,
            r.deleted,
            r.expires_at,
            r.spacing,
            &r.options,
            &r.secrets,
            r.created_at,
            r.updated_at
        ]],
    );
    values.put("thorn_subscriptions", is_new, session).await?;

    locked.retain(|_, target| target.subscription == row.id && target.state != DELETED);
    for (place, wanted) in row.targets.iter().enumerate() {
        let stored = locked.remove(&wanted.id);
        let state = match wanted.disabled {
            Some(_) => DISABLED,
            None if row.paused => PAUSED,
            None => ACTIVE,
        };
        let due_at = stored.as_ref().and_then(|stored| stored.due_at);
        let target =
            Target { row: wanted.clone(), subscription: row.id, state, due_at, open_at: None };
        put_target(session, target, place as i64, stored.is_none(), meta.now).await?;
    }
    for mut dropped in locked.into_values() {
        dropped.state = DELETED;
        dropped.row.address.clear();
        put_target(session, dropped, 0, false, meta.now).await?;
    }
    Ok(())
}

async fn put_target(
    session: &mut dyn Session,
    mut target: Target,
    place: i64,
    is_new: bool,
    now: Micros,
) -> Result<()> {
    target.reopen(now);
    let (t, h) = (&target.row, target.row.breaker);
    let values = Rows::new(
        &[
            "id",
            "subscription_id",
            "place",
            "state",
            "kind",
            "label",
            "address",
            "disabled",
            "due_at",
            "open_at",
            "strikes",
            "failing_since",
            "held_until",
            "paced_until",
            "allowance",
        ],
        [row![
            t.id,
            target.subscription,
            place,
            target.state,
            &t.kind,
            &t.label,
            &t.address,
            t.disabled.as_ref(),
            target.due_at,
            target.open_at,
            h.strikes,
            h.failing_since,
            h.held_until,
            h.paced_until,
            h.allowance
        ]],
    );
    Ok(values.put("thorn_targets", is_new, session).await?)
}

pub(super) async fn disable(
    session: &mut dyn Session,
    meta: &mut MetaLock,
    id: SubscriptionId,
) -> Result<()> {
    let values = [row![id, false, meta.next_revision(session).await?, meta.now]];
    Rows::new(&["id", "enabled", "revision", "updated_at"], values)
        .update("thorn_subscriptions", 1, session)
        .await?;
    Ok(())
}

/// Makes each subscription expire at the time given with its id.
pub(super) async fn expire(
    session: &mut dyn Session,
    meta: &mut MetaLock,
    ends: &[(SubscriptionId, Micros)],
) -> Result<()> {
    if !ends.is_empty() {
        let revision = meta.next_revision(session).await?;
        let values = ends.iter().map(|(id, at)| row![*id, *at, revision]);
        Rows::new(&["id", "expires_at", "revision"], values)
            .update("thorn_subscriptions", 1, session)
            .await?;
    }
    Ok(())
}
