//! The events that wait for the commit: from all that a transaction did to a row, one of each.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use thorn_core::Context;
use thorn_core::internal::{EventEnvironment, EventOptions, NewEvent};

use super::event::{NO_RELATION, Timing};
use super::fired_event::FiredEvent;
use super::related::load_related;
use super::{Change, Cleared, Hooks, ModelEvent, Resource, Stored, WebhookModel, hooks};
use crate::connection::{AnyModel, Driver, Key};
use crate::error::Result;
use crate::write::{Action, AnyChange, WantedChanges, WriteBackend, read_by_key};

/// What one statement wrote, kept until the commit.
pub struct KeptWrite<DB: WriteBackend> {
    pub(crate) hooks: &'static dyn Hooks<DB>,
    /// Its number among the kept writes of its transaction.
    pub(crate) number: usize,
    pub(crate) changes: Vec<AnyChange>,
    /// Those of the rows that it created or updated.
    pub(crate) keys: Vec<Key<DB>>,
    pub(crate) cleared: Option<Cleared>,
    pub(crate) context: Arc<Context>,
}

/// An event that was built at the commit.
pub struct CommitEvent {
    pub(crate) place: Place,
    /// The model whose saved changes it must not overtake, if that is captured.
    pub(crate) resource: &'static dyn Resource,
    pub(crate) event: NewEvent,
}

/// Where a transaction first wrote a row: the number of the statement, and of the change in it.
type Place = (usize, usize);

/// The changes that must be kept for the model's own events, until one of its rows has been kept.
pub(super) fn wants<M: WebhookModel>() -> WantedChanges {
    let waits_on = |action| fired_by::<M>(action).any(|event| event.has(Timing::AtCommit));
    if waits_on(Action::Delete) {
        // Its old row is the one from before the transaction's first write.
        return WantedChanges::ALL;
    }
    let update = waits_on(Action::Update);
    WantedChanges { create: waits_on(Action::Create), update, old: update, delete: false }
}

fn fired_by<M: WebhookModel>(action: Action) -> impl Iterator<Item = &'static ModelEvent<M>> {
    let events = M::declaration().events.iter().copied();
    events.filter(move |event| event.is_fired_by(action, NO_RELATION))
}

/// A deleted row has no later state, and by the commit the rows that name its tenant may be gone too.
pub(super) async fn keep_related_of_deleted<M: Stored<DB>, DB: WriteBackend>(
    driver: &mut dyn Driver<DB>,
    changes: &mut [AnyChange],
) -> Result<()> {
    if !fired_by::<M>(Action::Delete).any(|event| event.has(Timing::AtCommit)) {
        return Ok(());
    }
    let deletes = changes.iter_mut().filter(|change| change.action == Action::Delete);
    let (rows, slots): (Vec<&M>, Vec<&mut Option<AnyModel>>) =
        deletes.filter_map(|change| Some((typed::<M>(&change.old)?, &mut change.related))).unzip();
    for (related, slot) in load_related::<DB, M>(driver, &rows).await?.into_iter().zip(slots) {
        *slot = Some(Arc::new(related));
    }
    Ok(())
}

fn typed<T: 'static>(value: &Option<AnyModel>) -> Option<&T> {
    value.as_deref()?.downcast_ref()
}

/// The model's own events for `writes`, which are all that were kept of it.
pub(super) async fn own_events<M: Stored<DB>, DB: WriteBackend>(
    driver: &mut dyn Driver<DB>,
    writes: &[KeptWrite<DB>],
    options: &EventOptions,
) -> Result<Vec<CommitEvent>> {
    let waiting = M::declaration().events.iter().filter(|event| event.has(Timing::AtCommit));
    let waiting: Vec<_> = waiting.copied().collect();
    if waiting.is_empty() {
        return Ok(Vec::new());
    }
    let stored = read_again(driver, hooks::<M, DB>(), writes).await?;
    let rows = histories::<M, DB>(writes, &stored)?;
    let mut fired = Vec::new();
    for (change_index, row) in rows.iter().enumerate() {
        fired.extend(waiting.iter().filter_map(|event| {
            let change = row.change_for(event).filter(|change| event.passes(change))?;
            Some(FiredEvent { event, change, data: None, change_index })
        }));
    }
    let present: Vec<&M> = fired.iter().filter_map(|fired| fired.change.new).collect();
    let loaded = load_related::<DB, M>(driver, &present).await?;
    let mut loaded = loaded.iter();
    let mut events = Vec::new();
    for fired in fired {
        let row = &rows[fired.change_index];
        let related = match row.end {
            End::Deleted(_, related) => related,
            End::Stored(_) | End::Lost => loaded.next(),
        };
        let related =
            related.expect("related rows are loaded for each event, here or at the delete");
        let is_create = fired.change.action == Action::Create;
        let context = if is_create { row.first_context } else { row.last_context };
        let event = fired.build(related, EventEnvironment { options, context })?;
        events.push(CommitEvent { place: row.place, resource: M::declaration(), event });
    }
    Ok(events)
}

/// The rows as they are now. Plain Diesel, a trigger or a cascade may have changed them since.
async fn read_again<DB: WriteBackend>(
    driver: &mut dyn Driver<DB>,
    hooks: &dyn Hooks<DB>,
    writes: &[KeptWrite<DB>],
) -> Result<Vec<AnyModel>> {
    let keys: HashSet<_> = writes.iter().flat_map(|write| &write.keys).collect();
    // After an update that changed no value, MySQL's snapshot may still show an older row, which a
    // locking read does not. Without an update, the role may lack the privilege for one.
    let mut changes = writes.iter().flat_map(|write| &write.changes);
    let locks = changes.any(|change| change.action == Action::Update);
    read_by_key(driver, hooks.table()?, &Vec::from_iter(keys), locks).await
}

/// What a transaction did to one row. A row that is inserted under a deleted one's key is another.
struct History<'a, M: WebhookModel> {
    place: Place,
    first_context: &'a Context,
    last_context: &'a Context,
    /// The row as the transaction found it, or as it inserted it.
    first: &'a M,
    was_created: bool,
    was_updated: bool,
    end: End<'a, M>,
}

enum End<'a, M: WebhookModel> {
    Stored(&'a M),
    /// The row to tell of, and its related rows if an event waits for them.
    Deleted(&'a M, Option<&'a M::Related>),
    /// A write that Thorn did not see has deleted it, or changed its key.
    Lost,
}

/// In the order of the rows' first writes.
fn histories<'a, M: Stored<DB>, DB: WriteBackend>(
    writes: &'a [KeptWrite<DB>],
    stored: &'a [AnyModel],
) -> Result<Vec<History<'a, M>>> {
    let relations = M::relations();
    let mut rows = Vec::<History<'a, M>>::new();
    let mut by_present_key = HashMap::new();
    for write in writes {
        let changes = Vec::from_iter(write.changes.iter().enumerate());
        for step in changes.chunk_by(|(_, a), (_, b)| a.step.is_some() && a.step == b.step) {
            // All rows of a step give up their old keys before any takes its new one.
            let mut new_keys = Vec::new();
            for &(number, change) in step {
                let old = typed::<M>(&change.old);
                let new = typed::<M>(&change.new);
                let Some(found) = old.or(new) else { continue };
                let known = old.map(key).transpose()?.and_then(|key| by_present_key.remove(&key));
                let index = known.unwrap_or_else(|| {
                    rows.push(History {
                        place: (write.number, number),
                        first_context: &write.context,
                        last_context: &write.context,
                        first: found,
                        was_created: change.action == Action::Create,
                        was_updated: false,
                        end: End::Lost,
                    });
                    rows.len() - 1
                });
                let row = &mut rows[index];
                row.last_context = &write.context;
                row.was_updated |= change.action == Action::Update;
                if let Some(new) = new {
                    new_keys.push((key(new)?, index));
                    continue;
                }
                // The related rows are those of the row as it was deleted, and must fit the one told of.
                let related = typed::<M::Related>(&change.related);
                let fits_first = related.is_some_and(|related| {
                    relations.iter().all(|relation| relation.is_same_for(row.first, found, related))
                });
                row.end = End::Deleted(if fits_first { row.first } else { found }, related);
            }
            by_present_key.extend(new_keys);
        }
    }
    for row in stored.iter().filter_map(|row| row.downcast_ref::<M>()) {
        if let Some(index) = by_present_key.get(&key(row)?) {
            rows[*index].end = End::Stored(row);
        }
    }
    Ok(rows)
}

fn key<M: WebhookModel>(row: &M) -> Result<Vec<String>> {
    let model = M::declaration();
    Ok(model.key_parts(row).map_err(|reason| thorn_core::Error::event(model.name, reason))?)
}

impl<'a, M: WebhookModel> History<'a, M> {
    /// The one change that `event` is offered.
    ///
    /// A row that was inserted and then updated is a create for an event that fires on those, and an
    /// update for the others. Else an event such as `article.published` would never fire for it.
    fn change_for(&self, event: &ModelEvent<M>) -> Option<Change<'a, M>> {
        let fires_on = |action| event.is_fired_by(action, NO_RELATION);
        match self.end {
            End::Stored(row) if self.was_created && fires_on(Action::Create) => {
                Change::between(Action::Create, None, Some(row))
            }
            End::Stored(row) if self.was_updated && fires_on(Action::Update) => {
                Change::between(Action::Update, Some(self.first), Some(row))
            }
            End::Deleted(row, _) if fires_on(Action::Delete) && self.may_be_known_outside() => {
                Change::between(Action::Delete, Some(row), None)
            }
            _ => None,
        }
    }

    /// Whether it was there before the transaction, or an event may have told of its creation at once.
    fn may_be_known_outside(&self) -> bool {
        !self.was_created || fired_by::<M>(Action::Create).any(|event| event.has(Timing::AtWrite))
    }
}
