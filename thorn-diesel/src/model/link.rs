//! From the changes of a join table to the many-to-many events of the rows that it links.

use std::any::TypeId;
use std::collections::HashMap;
use std::hash::Hash;
use std::marker::PhantomData;

use serde_json::Value;
use thorn_core::internal::{EventEnvironment, EventOptions, NewEvent};

use super::fired_event::{build_events, fire};
use super::related::{Keyed, Parent, Relations, select};
use super::value::JsonResult;
use super::{
    Change, CommitEvent, KeptWrite, Resource, Timing, WebhookModel, links_at_commit, resource,
};
use crate::connection::{Driver, ResultFuture};
use crate::error::{Error, Result};
use crate::write::{Action, WriteBackend};

/// One many-to-many relation of `M`, through the join model `J`.
pub struct Link<M: Keyed, J> {
    pub name: &'static str,
    /// The field of `J` that `owner` reads.
    pub owner_field: &'static str,
    /// Reads the key of the `M` from a row of the join table.
    pub owner: fn(&J) -> Option<&M::Key>,
    /// Reads the key at the link's other end.
    pub other: fn(&J) -> JsonResult,
}

impl<M: Keyed, J> Link<M, J> {
    /// The two keys in a row of the join table, unless one is NULL.
    pub(super) fn pair<'a>(&self, row: &'a J) -> Result<Option<Pair<'a, M::Key>>> {
        let Some(owner) = (self.owner)(row) else { return Ok(None) };
        let other =
            (self.other)(row).map_err(|reason| thorn_core::Error::event(self.name, reason))?;
        Ok((!other.is_null()).then_some((owner, other)))
    }
}

/// A model that has many-to-many relations through `J`.
#[diagnostic::on_unimplemented(
    message = "`{Self}` has no many-to-many relation through `{J}`",
    note = "declare one with `many_to_many(name = {J}(own_key, other_key))`, or \
            take `{Self}` out of `links(..)`"
)]
pub trait Owns<J>: WebhookModel + Keyed {
    fn links() -> Vec<Link<Self, J>>;
}

/// A join model that fires the events of `M`.
#[diagnostic::on_unimplemented(
    message = "`{Self}` does not know that it links `{M}`",
    note = "give it `#[webhook_model(links({M}))]`"
)]
pub trait Links<M> {}

/// Does nothing. The expansion calls it so that the compiler checks the bound.
pub fn must_link<M, J: Links<M>>() {}

/// The model and relation on which `clear` was called.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Cleared(pub(crate) TypeId, pub(crate) &'static str);

/// A model that the join model `J` links, with its type erased.
pub trait LinkedModel<J, DB: WriteBackend>: Sync {
    fn resource(&self) -> &'static dyn Resource;

    /// The names of its events that fire on a relation through `J`.
    fn event_names(&self, timing: Timing) -> Vec<&'static str>;

    fn events<'c>(
        &self,
        driver: &'c mut dyn Driver<DB>,
        changes: &'c [Change<'c, J>],
        cleared: Option<Cleared>,
        timing: Timing,
        environment: EventEnvironment<'c>,
    ) -> ResultFuture<'c, Vec<NewEvent>>;

    /// Its events that have waited, from all the writes to `J` that were kept.
    fn commit_events<'c>(
        &self,
        driver: &'c mut dyn Driver<DB>,
        writes: &'c [KeptWrite<DB>],
        options: &'c EventOptions,
    ) -> ResultFuture<'c, Vec<CommitEvent>>;
}

pub fn linked_model<M, J: WebhookModel, DB: WriteBackend>() -> &'static dyn LinkedModel<J, DB>
where
    M: Owns<J> + Parent<DB> + Relations<DB>,
{
    &LinkedModelOf::<M>(PhantomData)
}

struct LinkedModelOf<M>(PhantomData<fn() -> M>);

/// What one statement did to one row's links in one relation.
struct Delta<K> {
    owner: K,
    relation: &'static str,
    action: Action,
    keys: Vec<Value>,
}

/// The deltas that an event fires on. Within a relation, removals come before additions.
fn deltas<M: Owns<J>, J>(
    changes: &[Change<'_, J>],
    cleared: Option<Cleared>,
) -> Result<Vec<Delta<M::Key>>> {
    let mut all = Vec::new();
    for link in M::links() {
        let NetChanges { removed, added } = net_changes(&link, changes)?;
        let is_cleared = cleared == Some(Cleared(TypeId::of::<M>(), link.name));
        let removal = if is_cleared { Action::M2mClear } else { Action::M2mRemove };
        all.extend(group_by_owner(removed, link.name, removal));
        all.extend(group_by_owner(added, link.name, Action::M2mAdd));
    }
    let events = &M::declaration().events;
    all.retain(|delta| events.iter().any(|event| event.is_fired_by(delta.action, delta.relation)));
    Ok(all)
}

/// The key of a row, and the key at the other end of one of its links.
pub(super) type Pair<'a, K> = (&'a K, Value);

/// Each list has a link once, in the order in which the statement first touched it.
struct NetChanges<'a, K> {
    removed: Vec<Pair<'a, K>>,
    added: Vec<Pair<'a, K>>,
}

/// A link that an update or a `REPLACE` leaves as it was is neither removed nor added.
fn net_changes<'a, M: Keyed, J>(
    link: &Link<M, J>,
    changes: &[Change<'a, J>],
) -> Result<NetChanges<'a, M::Key>> {
    let mut touched = Vec::new();
    let mut balances = HashMap::<_, i64>::new();
    for (row, difference) in changes.iter().flat_map(|change| [(change.old, -1), (change.new, 1)]) {
        let Some(row) = row else { continue };
        if let Some((owner, other)) = link.pair(row)? {
            *balances.entry((owner, other.clone())).or_default() += difference;
            touched.push((owner, other));
        }
    }
    let mut net = NetChanges { removed: Vec::new(), added: Vec::new() };
    for pair in touched {
        match balances.remove(&pair) {
            Some(..0) => net.removed.push(pair),
            Some(1..) => net.added.push(pair),
            Some(0) | None => {}
        }
    }
    Ok(net)
}

/// One delta for each row, in the order in which the rows first occur.
fn group_by_owner<K: Clone + Eq + Hash>(
    pairs: Vec<Pair<'_, K>>,
    relation: &'static str,
    action: Action,
) -> Vec<Delta<K>> {
    let mut deltas = Vec::new();
    let mut indexes = HashMap::new();
    for (owner, other) in pairs {
        let index = *indexes.entry(owner).or_insert(deltas.len());
        if index == deltas.len() {
            deltas.push(Delta { owner: owner.clone(), relation, action, keys: Vec::new() });
        }
        deltas[index].keys.push(other);
    }
    deltas
}

impl<M, J: WebhookModel, DB: WriteBackend> LinkedModel<J, DB> for LinkedModelOf<M>
where
    M: Owns<J> + Parent<DB> + Relations<DB>,
{
    fn resource(&self) -> &'static dyn Resource {
        resource::<M>()
    }

    fn event_names(&self, timing: Timing) -> Vec<&'static str> {
        let links = M::links();
        let is_link = |relation: &str| links.iter().any(|link| link.name == relation);
        let events = M::declaration().events.iter().copied().filter(|event| event.has(timing));
        let fired = events.filter(|event| event.actions.iter().any(|(_, on)| is_link(on)));
        fired.map(|event| event.name()).collect()
    }

    fn commit_events<'c>(
        &self,
        driver: &'c mut dyn Driver<DB>,
        writes: &'c [KeptWrite<DB>],
        options: &'c EventOptions,
    ) -> ResultFuture<'c, Vec<CommitEvent>> {
        Box::pin(links_at_commit::events::<M, J, DB>(driver, writes, options))
    }

    fn events<'c>(
        &self,
        driver: &'c mut dyn Driver<DB>,
        changes: &'c [Change<'c, J>],
        cleared: Option<Cleared>,
        timing: Timing,
        environment: EventEnvironment<'c>,
    ) -> ResultFuture<'c, Vec<NewEvent>> {
        Box::pin(async move {
            let deltas = deltas::<M, J>(changes, cleared)?;
            let keys = deltas.iter().map(|delta| delta.owner.clone()).collect();
            let rows = select::<DB, M, _>(driver, keys, <M as Parent<DB>>::key_filter).await?;
            let by_key: HashMap<_, _> = rows.iter().map(|row| (row.key(), &**row)).collect();
            let mut changes = Vec::new();
            for delta in &deltas {
                match by_key.get(&delta.owner) {
                    Some(row) => changes.push((
                        Change { related_keys: &delta.keys, ..Change::of(delta.action, *row) },
                        delta.relation,
                    )),
                    None if delta.action == Action::M2mAdd && timing == Timing::AtWrite => {
                        let reason =
                            "a link names a row that does not exist; insert that row first";
                        return Err(Error::Unhookable {
                            table: J::declaration().name.to_owned(),
                            reason,
                        });
                    }
                    // The row has been deleted, and no event follows that of its deletion.
                    None => {}
                }
            }
            let events =
                build_events(driver, fire(changes.into_iter(), timing), environment).await?;
            Ok(events.into_iter().map(|(_, event)| event).collect())
        })
    }
}
