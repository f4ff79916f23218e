//! From the changes of a join table to the many-to-many events of the rows that it links.

use std::any::TypeId;
use std::collections::HashMap;
use std::marker::PhantomData;

use serde_json::Value;
use thorn_core::internal::{EventEnvironment, NewEvent};

use super::fired_event::{build_events, fire};
use super::related::{Keyed, Parent, Relations, select};
use super::value::JsonResult;
use super::{Change, Resource, WebhookModel, resource};
use crate::connection::{Driver, ResultFuture};
use crate::error::{Error, Result};
use crate::write::{Action, WriteBackend};

/// One many-to-many relation of `M`, through the join model `J`.
pub struct Link<M: Keyed, J> {
    pub name: &'static str,
    pub owner: fn(&J) -> Option<&M::Key>,
    pub other: fn(&J) -> JsonResult,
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

pub fn must_link<M, J: Links<M>>() {}

/// The model and relation on which `clear` was called.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Cleared(pub(crate) TypeId, pub(crate) &'static str);

pub trait LinkedModel<J, DB: WriteBackend>: Sync {
    fn resource(&self) -> &'static dyn Resource;

    fn has_events(&self) -> bool;

    fn events<'c>(
        &self,
        driver: &'c mut dyn Driver<DB>,
        changes: &'c [Change<'c, J>],
        cleared: Option<Cleared>,
        environment: EventEnvironment<'c>,
    ) -> ResultFuture<'c, Vec<NewEvent>>;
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

/// Removals come before additions. A link that an update or a `REPLACE` leaves as it was is in neither.
fn deltas<M: Owns<J>, J>(
    changes: &[Change<'_, J>],
    cleared: Option<Cleared>,
) -> Result<Vec<Delta<M::Key>>> {
    let mut all = Vec::new();
    for link in M::links() {
        let (mut order, mut balance) = (Vec::new(), HashMap::new());
        for (row, step) in changes.iter().flat_map(|change| [(change.old, -1), (change.new, 1)]) {
            if let Some((row, owner)) = row.and_then(|row| Some((row, (link.owner)(row)?))) {
                let pair = (
                    owner,
                    (link.other)(row)
                        .map_err(|reason| thorn_core::Error::event(link.name, reason))?,
                );
                *balance.entry(pair.clone()).or_insert(0) += step;
                order.push(pair);
            }
        }
        let removal = if cleared == Some(Cleared(TypeId::of::<M>(), link.name)) {
            Action::M2mClear
        } else {
            Action::M2mRemove
        };
        for (action, sign) in [(removal, -1), (Action::M2mAdd, 1)] {
            let mut places = HashMap::new();
            for pair in order.iter().filter(|pair| !pair.1.is_null()) {
                if balance
                    .get_mut(pair)
                    .filter(|sum| **sum * sign > 0)
                    .map(std::mem::take)
                    .is_some()
                {
                    let place = *places.entry(pair.0).or_insert_with(|| {
                        all.push(Delta {
                            owner: pair.0.clone(),
                            relation: link.name,
                            action,
                            keys: Vec::new(),
                        });
                        all.len() - 1
                    });
                    all[place].keys.push(pair.1.clone());
                }
            }
        }
    }
    all.retain(|delta| {
        M::declaration().events.iter().any(|event| event.is_fired_by(delta.action, delta.relation))
    });
    Ok(all)
}

impl<M, J: WebhookModel, DB: WriteBackend> LinkedModel<J, DB> for LinkedModelOf<M>
where
    M: Owns<J> + Parent<DB> + Relations<DB>,
{
    fn resource(&self) -> &'static dyn Resource {
        resource::<M>()
    }

    fn has_events(&self) -> bool {
        let links = M::links();
        M::declaration()
            .events
            .iter()
            .flat_map(|event| &event.actions)
            .any(|(_, relation)| links.iter().any(|link| link.name == *relation))
    }

    fn events<'c>(
        &self,
        driver: &'c mut dyn Driver<DB>,
        changes: &'c [Change<'c, J>],
        cleared: Option<Cleared>,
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
                    None if delta.action == Action::M2mAdd => {
                        let reason =
                            "a link names a row that does not exist; insert that row first";
                        return Err(Error::Unhookable {
                            table: J::declaration().name.to_owned(),
                            reason,
                        });
                    }
                    // The row has been deleted, which was its last event.
                    None => {}
                }
            }
            let events = build_events(driver, fire(changes.into_iter()), environment).await?;
            Ok(events.into_iter().map(|(_, event)| event).collect())
        })
    }
}
