//! Calling listeners: once for each resource and action, in the order of registration.

use std::any::Any;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::time::SystemTime;

use futures_util::FutureExt;
use thorn_core::Context;
use thorn_core::internal::{EventEnvironment, EventOptions, NewEvent, panic_message};

use super::impact::ChangeGroup;
use super::{Call, Effect, Listener, ModelChanges, Phase};
use crate::connection::{Committer, Session};
use crate::error::{Error, Result};
use crate::model::Resource;
use crate::write::{Action, AnyChange, WantedChanges};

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

    /// The functions to call for `group` in this phase, in the order of registration.
    pub fn calls<'a>(&'a self, phase: Phase, group: &ChangeGroup) -> Vec<&'a Call> {
        let calls = self.covering(group.resource, group.action).filter_map(|listener| {
            match &listener.effect {
                Effect::Call(call) if listener.selector.phase == phase => Some(call),
                _ => None,
            }
        });
        calls.collect()
    }

    /// Which changes to `resource` any listener takes.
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
    pub fn check_callable(
        &self,
        resource: &dyn Resource,
        changes: &[AnyChange],
        session: &dyn Session,
        committer: Committer,
    ) -> Result<()> {
        let wants_one = |listener: &&Listener| {
            changes.iter().any(|change| listener.selector.covers(resource, change.action))
        };
        for listener in self.0.iter().filter(wants_one) {
            if committer == Committer::Diesel && listener.selector.phase == Phase::AfterCommit {
                return Err(Error::UnknownCommit(format!(
                    "an `AfterResourceChanged` listener wants this write to {}",
                    resource.name()
                )));
            }
            if let Some(needed) = listener.connection
                && needed.id != (session as &dyn Any).type_id()
            {
                return Err(Error::WrongConnection { table: resource.name(), wanted: needed.name });
            }
        }
        Ok(())
    }

    /// Whether any listener works through the outbox.
    pub fn use_outbox(&self) -> bool {
        self.0.iter().any(|listener| matches!(listener.effect, Effect::Store(_)))
    }

    /// The events of those listeners.
    pub fn outbox_events(
        &self,
        groups: &[ChangeGroup],
        options: &EventOptions,
    ) -> Result<Vec<NewEvent>> {
        let mut events = Vec::new();
        for group in groups {
            let environment = EventEnvironment { options, context: &group.context };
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

    /// The transaction has committed, so an error or a panic can only be logged.
    pub async fn after_commit(&self, changes: &[ModelChanges]) {
        for group in &group_changes(changes) {
            for call in self.calls(Phase::AfterCommit, group) {
                let called = AssertUnwindSafe(async { call(group, None).await }).catch_unwind();
                let error = match called.await {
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
        context: Arc<Context>,
    ) -> Result<()> {
        for group in &group_changes(&[ModelChanges { resource, changes, context }]) {
            for call in self.calls(Phase::Read, group) {
                call(group, None).await.map_err(Error::Listener)?;
            }
        }
        Ok(())
    }
}

/// Groups changes by model, action and context, in the order in which each group first occurs.
pub(crate) fn group_changes(statements: &[ModelChanges]) -> Vec<ChangeGroup> {
    let mut groups: Vec<ChangeGroup> = Vec::new();
    for &ModelChanges { resource, ref changes, ref context } in statements {
        for change in changes {
            let belongs = |group: &&mut ChangeGroup| {
                group.resource.model() == resource.model()
                    && group.action == change.action
                    && group.context == *context
            };
            match groups.iter_mut().find(belongs) {
                Some(group) => group.changes.push(change.clone()),
                None => groups.push(ChangeGroup {
                    resource,
                    action: change.action,
                    changes: vec![change.clone()],
                    context: context.clone(),
                    timestamp: SystemTime::now(),
                }),
            }
        }
    }
    groups
}
