//! Calling listeners: once for each resource and action, in the order of registration.

use std::any::Any;
use std::panic::AssertUnwindSafe;
use std::time::SystemTime;

use futures_util::FutureExt;
use thorn_core::Context;
use thorn_core::internal::{EventEnvironment, NewEvent, panic_message};

use super::impact::ChangeGroup;
use super::{Access, Call, Effect, Listener, Phase};
use crate::connection::Session;
use crate::error::{Error, ListenerError, Result};
use crate::model::Resource;
use crate::thorn::Thorn;
use crate::transaction::{ModelChanges, TransactionState};
use crate::write::{Action, AnyChange, WantedChanges};

/// How many times in a row listeners may answer the writes of listeners.
const MAX_DEPTH: usize = 8;

/// The most record ids in one stored payload, which has a size limit.
const IDS_AT_ONCE: usize = 1000;

pub(crate) struct Listeners(pub Vec<Listener>);

impl Listeners {
    fn covering<'a>(
        &'a self,
        resource: &'a dyn Resource,
        action: Action,
    ) -> impl Iterator<Item = &'a Listener> {
        self.0.iter().filter(move |listener| listener.selector.covers(resource, action))
    }

    fn calls<'a>(&'a self, phase: Phase, group: &ChangeGroup<'_>) -> Vec<&'a Call> {
        let calls = self.covering(group.resource, group.action).filter_map(|listener| {
            match &listener.effect {
                Effect::Call(call) if listener.selector.phase == phase => Some(call),
                _ => None,
            }
        });
        calls.collect()
    }

    pub fn wants(&self, resource: &dyn Resource) -> WantedChanges {
        let hears = |action| self.covering(resource, action).next().is_some();
        let update = hears(Action::Update);
        WantedChanges {
            create: hears(Action::Create),
            update,
            old: update,
            delete: hears(Action::Delete),
        }
    }

    pub fn hears_read(&self, resource: &dyn Resource) -> bool {
        self.covering(resource, Action::Read).next().is_some()
    }

    /// Fails if a listener wants one of `changes` and could not be called for it.
    pub fn admit(
        &self,
        resource: &dyn Resource,
        changes: &[AnyChange],
        session: &dyn Session,
        foreign: bool,
    ) -> Result<()> {
        let wanted = |listener: &&Listener| {
            changes.iter().any(|change| listener.selector.covers(resource, change.action))
        };
        for listener in self.0.iter().filter(wanted) {
            if foreign && listener.selector.phase == Phase::AfterCommit {
                return Err(Error::UnknownCommit(format!(
                    "an `AfterResourceChanged` listener wants this write to {}",
                    resource.name()
                )));
            }
            if let Some((_, wanted)) =
                listener.connection.filter(|(wanted, _)| *wanted != (session as &dyn Any).type_id())
            {
                return Err(Error::WrongConnection { table: resource.name(), wanted });
            }
        }
        Ok(())
    }

    pub async fn before_commit(
        &self,
        session: &mut dyn Session,
        thorn: &Thorn,
        context: &Context,
        state: &mut TransactionState,
    ) -> Result<()> {
        let mut told = 0;
        for depth in 0.. {
            let round = group_changes(&state.changes[told..], context);
            told = state.changes.len();
            let Some(first) =
                round.iter().find(|group| !self.calls(Phase::BeforeCommit, group).is_empty())
            else {
                break;
            };
            if depth > MAX_DEPTH {
                let (table, reason) = (
                    first.resource.name(),
                    "they may be in a loop, so make one of them skip its own writes",
                );
                return Err(Error::Listener(ListenerError::new(format!(
                    "listeners are still writing to {table} after {MAX_DEPTH} rounds; {reason}"
                ))));
            }
            for group in &round {
                for call in self.calls(Phase::BeforeCommit, group) {
                    call(group, Some(Access { session, thorn, state }))
                        .await
                        .map_err(Error::Listener)?;
                }
            }
        }
        Ok(())
    }

    /// The events of the listeners that work through the outbox.
    pub fn outbox_events(
        &self,
        changes: &[ModelChanges],
        environment: EventEnvironment<'_>,
    ) -> Result<Vec<NewEvent>> {
        let mut events = Vec::new();
        let stores = self.0.iter().any(|listener| matches!(listener.effect, Effect::Store(_)));
        for group in group_changes(if stores { changes } else { &[] }, environment.context) {
            for listener in self.covering(group.resource, group.action) {
                if let Effect::Store(event) = &listener.effect {
                    for ids in group.record_ids().collect::<Vec<_>>().chunks(IDS_AT_ONCE) {
                        events.push(event.prepare_reserved(&group.payload(ids), environment)?);
                    }
                }
            }
        }
        Ok(events)
    }

    pub async fn after_commit(&self, changes: &[ModelChanges], context: &Context) {
        for group in &group_changes(changes, context) {
            for call in self.calls(Phase::AfterCommit, group) {
                let error = match AssertUnwindSafe(async { call(group, None).await })
                    .catch_unwind()
                    .await
                {
                    Ok(Ok(())) => continue,
                    Ok(Err(error)) => error.to_string(),
                    Err(panic) => panic_message(&*panic),
                };
                tracing::error!(
                    resource = group.resource.name(), action = %group.action, error,
                    "a listener failed after commit",
                );
            }
        }
    }

    pub async fn after_read(
        &self,
        resource: &'static dyn Resource,
        changes: Vec<AnyChange>,
        context: &Context,
    ) -> Result<()> {
        for group in &group_changes(&[ModelChanges { resource, changes }], context) {
            for call in self.calls(Phase::Read, group) {
                call(group, None).await.map_err(Error::Listener)?;
            }
        }
        Ok(())
    }
}

/// By resource and action, in the order in which each first occurs.
fn group_changes<'a>(changes: &[ModelChanges], context: &'a Context) -> Vec<ChangeGroup<'a>> {
    let mut groups: Vec<ChangeGroup<'a>> = Vec::new();
    for (resource, change) in
        changes.iter().flat_map(|note| note.changes.iter().map(|change| (note.resource, change)))
    {
        match groups.iter_mut().find(|group| {
            group.resource.model() == resource.model() && group.action == change.action
        }) {
            Some(group) => group.changes.push(change.clone()),
            None => groups.push(ChangeGroup {
                resource,
                action: change.action,
                changes: vec![change.clone()],
                context,
                timestamp: SystemTime::now(),
            }),
        }
    }
    groups
}
