//! A model as transactions and trigger capture see it, with its type erased.

use std::any::Any;
use std::marker::PhantomData;

use diesel::Table;
use diesel::associations::HasTable;
use diesel::query_builder::QueryFragment;
use thorn_core::internal::{EventEnvironment, EventOptions, NewEvent};

use super::event::NO_RELATION;
use super::fired_event::{build_events, fire};
use super::related::Relations;
use super::{
    Change, Cleared, CommitEvent, KeptWrite, Resource, Timing, WebhookModel, at_commit, resource,
};
use crate::connection::{AnyModel, Driver, ResultFuture, Session};
use crate::error::Result;
use crate::store::SavedChange;
use crate::write::{Action, AnyChange, Decode, TableSql, WantedChanges, WriteBackend};

/// A model that can be written to a database of the back end `DB`.
pub trait Stored<DB: WriteBackend>: WebhookModel + Decode<DB> + Relations<DB> {
    fn build_table() -> Result<TableSql<DB>>;
}

impl<DB: WriteBackend, M> Stored<DB> for M
where
    M: Decode<DB> + Relations<DB>,
    M::Table: HasTable<Table = M::Table>
        + Table<FromClause: QueryFragment<DB>, PrimaryKey: QueryFragment<DB>>,
{
    fn build_table() -> Result<TableSql<DB>> {
        TableSql::new::<M, _>(M::Table::table())
    }
}

/// What a transaction needs of a model in order to run a statement on its table.
pub trait Hooks<DB: WriteBackend>: Sync {
    fn resource(&self) -> &'static dyn Resource;

    fn table(&self) -> Result<&'static TableSql<DB>>;

    /// The changes that an event can fire on.
    fn wants(&self) -> WantedChanges;

    /// The changes that must be kept for the events that are built at the commit.
    fn wants_at_commit(&self) -> WantedChanges;

    /// Loads the related rows of the deletes among `changes`, if an event waits for those.
    fn keep_related_of_deleted<'c>(
        &self,
        driver: &'c mut dyn Driver<DB>,
        changes: &'c mut [AnyChange],
    ) -> ResultFuture<'c, ()>;

    /// The events that have waited, from all the writes to this model that were kept.
    fn commit_events<'c>(
        &self,
        driver: &'c mut dyn Driver<DB>,
        writes: &'c [KeptWrite<DB>],
        options: &'c EventOptions,
    ) -> ResultFuture<'c, Vec<CommitEvent>>;

    /// Whether it is a join model, and an event fires on its links.
    fn has_link_events(&self) -> bool;

    /// The names of all events that a write to its table can give.
    fn event_names(&self) -> Vec<&'static str>;

    /// Whether its events load related rows.
    fn has_relations(&self) -> bool;

    /// The model's own events, each with the index of its change.
    fn events<'c>(
        &self,
        driver: &'c mut dyn Driver<DB>,
        changes: &'c [AnyChange],
        timing: Timing,
        environment: EventEnvironment<'c>,
    ) -> ResultFuture<'c, Vec<(usize, NewEvent)>>;

    /// For a join model, the many-to-many events of the models that it links.
    fn link_events<'c>(
        &self,
        driver: &'c mut dyn Driver<DB>,
        changes: &'c [AnyChange],
        cleared: Option<Cleared>,
        timing: Timing,
        environment: EventEnvironment<'c>,
    ) -> ResultFuture<'c, Vec<(&'static dyn Resource, Vec<NewEvent>)>>;
}

/// Turns the changes that triggers saved for one model, in one kind of database, into events.
pub trait ChangeDecoder: Sync {
    /// Whether `session` is connected to that kind of database.
    fn fits(&self, session: &mut dyn Session) -> bool;

    /// The model's `&'static dyn Hooks` for that kind of database.
    fn hooks(&self) -> Box<dyn Any>;

    /// The table's quoted name.
    fn table(&self) -> Result<&'static str>;

    /// The model's `SELECT` list.
    fn selection(&self) -> Result<String>;

    /// The names of all events that a write to its table can give.
    fn event_names(&self) -> Vec<&'static str>;

    /// Whether it is a join model, and an event fires on its links.
    fn has_link_events(&self) -> bool;

    /// The events of `changes`, each with the index of its change.
    fn events<'c>(
        &self,
        session: &'c mut dyn Session,
        changes: &'c [SavedChange],
        environment: EventEnvironment<'c>,
    ) -> ResultFuture<'c, Vec<(usize, NewEvent)>>;
}

pub fn hooks<M: Stored<DB>, DB: WriteBackend>() -> &'static dyn Hooks<DB> {
    &HooksOf::<M>(PhantomData)
}

struct HooksOf<M>(PhantomData<fn() -> M>);

pub(super) fn typed<M: 'static>(changes: &[AnyChange]) -> impl Iterator<Item = Change<'_, M>> {
    fn row<M: 'static>(row: &Option<AnyModel>) -> Option<&M> {
        row.as_deref()?.downcast_ref()
    }
    changes
        .iter()
        .filter_map(|change| Change::between(change.action, row(&change.old), row(&change.new)))
}

impl<DB: WriteBackend, M: Stored<DB>> Hooks<DB> for HooksOf<M> {
    fn resource(&self) -> &'static dyn Resource {
        resource::<M>()
    }

    fn table(&self) -> Result<&'static TableSql<DB>> {
        let slot = &M::declaration().tables[DB::SLOT as usize];
        if slot.get().is_none() {
            // If another thread was first, its table is as good.
            let _ = slot.set(Box::new(M::build_table()?));
        }
        Ok(slot
            .get()
            .and_then(|table| table.downcast_ref())
            .expect("each back end has a slot of its own"))
    }

    fn wants(&self) -> WantedChanges {
        if Hooks::<DB>::has_link_events(self) {
            return WantedChanges::ALL;
        }
        let model = M::declaration();
        let on = |action| {
            model.events.iter().filter(move |event| event.is_fired_by(action, NO_RELATION))
        };
        WantedChanges {
            create: on(Action::Create).next().is_some(),
            update: on(Action::Update).next().is_some(),
            old: on(Action::Update).any(|event| event.needs_old || model.needs_old),
            delete: on(Action::Delete).next().is_some(),
        }
    }

    fn wants_at_commit(&self) -> WantedChanges {
        if M::linked_models().iter().any(|owner| !owner.event_names(Timing::AtCommit).is_empty()) {
            return WantedChanges::ALL;
        }
        at_commit::wants::<M>()
    }

    fn keep_related_of_deleted<'c>(
        &self,
        driver: &'c mut dyn Driver<DB>,
        changes: &'c mut [AnyChange],
    ) -> ResultFuture<'c, ()> {
        Box::pin(at_commit::keep_related_of_deleted::<M, DB>(driver, changes))
    }

    fn commit_events<'c>(
        &self,
        driver: &'c mut dyn Driver<DB>,
        writes: &'c [KeptWrite<DB>],
        options: &'c EventOptions,
    ) -> ResultFuture<'c, Vec<CommitEvent>> {
        let mut owners = M::linked_models();
        owners.retain(|owner| !owner.event_names(Timing::AtCommit).is_empty());
        Box::pin(async move {
            let mut events = at_commit::own_events::<M, DB>(driver, writes, options).await?;
            for owner in owners {
                events.extend(owner.commit_events(driver, writes, options).await?);
            }
            Ok(events)
        })
    }

    fn has_relations(&self) -> bool {
        !M::relations().is_empty()
    }

    fn has_link_events(&self) -> bool {
        M::linked_models().iter().any(|owner| !owner.event_names(Timing::Any).is_empty())
    }

    fn event_names(&self) -> Vec<&'static str> {
        let linked = M::linked_models().into_iter().flat_map(|one| one.event_names(Timing::Any));
        resource::<M>().event_names().into_iter().chain(linked).collect()
    }

    fn events<'c>(
        &self,
        driver: &'c mut dyn Driver<DB>,
        changes: &'c [AnyChange],
        timing: Timing,
        environment: EventEnvironment<'c>,
    ) -> ResultFuture<'c, Vec<(usize, NewEvent)>> {
        Box::pin(build_events(
            driver,
            fire(typed::<M>(changes).map(|change| (change, NO_RELATION)), timing),
            environment,
        ))
    }

    fn link_events<'c>(
        &self,
        driver: &'c mut dyn Driver<DB>,
        changes: &'c [AnyChange],
        cleared: Option<Cleared>,
        timing: Timing,
        environment: EventEnvironment<'c>,
    ) -> ResultFuture<'c, Vec<(&'static dyn Resource, Vec<NewEvent>)>> {
        let linked_models = M::linked_models();
        let links: Vec<_> =
            typed::<M>(if linked_models.is_empty() { &[] } else { changes }).collect();
        Box::pin(async move {
            let mut all = Vec::new();
            for owner in linked_models {
                all.push((
                    owner.resource(),
                    owner.events(driver, &links, cleared, timing, environment).await?,
                ));
            }
            Ok(all)
        })
    }
}
