//! Calling listeners: once for each resource and action, in the order of registration.

use std::any::Any;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::time::SystemTime;

use futures_util::FutureExt;
use thorn_core::internal::{EventEnvironment, EventOptions, NewEvent, panic_message};
use thorn_core::{Context, Error as ThornError};

use super::impact::ChangeGroup;
use super::{Audience, Call, Effect, Listener, ModelChanges, Phase, Selector};
use crate::connection::{Committer, Session};
use crate::error::{Error, Result};
use crate::model::Resource;
use crate::write::{Action, AnyChange, WantedChanges};

/// The most record ids in one stored payload, which has a size limit.
const IDS_AT_ONCE: usize = 1000;

pub(crate) struct Listeners {
    all: Vec<Listener>,
    captured_models: Vec<&'static dyn Resource>,
}

impl Listeners {
    /// Fails if a listener wants captured writes, and could get none from the `captured` models.
    pub fn new(all: Vec<Listener>, captured: &[&'static dyn Resource]) -> Result<Self> {
        let takers = || all.iter().filter(|listener| listener.selector.takes_captured_writes);
        if takers()
            .any(|listener| !captured.iter().any(|model| listener.selector.covers_writes(*model)))
        {
            let reason = "one has `with_captured_writes`, but takes no write of a captured model; give \
                          its model `capture = triggers`, and register that with `.model::<..>()`";
            return Err(ThornError::invalid("listener", reason).into());
        }
        let mut captured_models = captured.to_vec();
        captured_models
            .retain(|model| takers().any(|listener| listener.selector.covers_writes(*model)));
        Ok(Self { all, captured_models })
    }

    /// The models whose captured writes a listener takes.
    pub fn captured_models(&self) -> &[&'static dyn Resource] {
        &self.captured_models
    }

    fn covering<'a>(
        &'a self,
        resource: &'a dyn Resource,
        action: Action,
        audience: Audience,
    ) -> impl Iterator<Item = &'a Listener> {
        let covers = move |selector: &Selector| {
            selector.covers(resource, action) && selector.is_in(audience)
        };
        self.all.iter().filter(move |listener| covers(&listener.selector))
    }

    /// The functions to call in this phase, each with its group: by group, and then in the order of
    /// registration. Two groups that differ only in their audience count as one.
    pub fn calls<'a>(
        &'a self,
        phase: Phase,
        groups: &'a [ChangeGroup],
    ) -> Vec<(&'a Call, &'a ChangeGroup)> {
        let mut calls = Vec::new();
        let mut left = Vec::from_iter(groups);
        while let Some(&ChangeGroup { resource, action, ref context, .. }) = left.first().copied() {
            let alike =
                Vec::from_iter(left.extract_if(.., |group| group.is_of(resource, action, context)));
            for listener in self.covering(resource, action, Audience::All) {
                let Listener { selector, effect, .. } = listener;
                if let Effect::Call(call) = effect
                    && selector.phase == phase
                {
                    let heard = alike.iter().filter(|group| selector.is_in(group.audience));
                    calls.extend(heard.map(|group| (call, *group)));
                }
            }
        }
        calls
    }

    /// Which changes to `resource` any listener in the audience takes.
    pub fn wants(&self, resource: &dyn Resource, audience: Audience) -> WantedChanges {
        let hears = |action| self.covering(resource, action, audience).next().is_some();
        let update = hears(Action::Update);
        WantedChanges {
            create: hears(Action::Create),
            update,
            old: update,
            delete: hears(Action::Delete),
        }
    }

    /// Whether a write to `resource` may call a listener that takes the transaction.
    pub fn may_lend_connection(&self, resource: &dyn Resource) -> bool {
        let mut all = self.all.iter();
        all.any(|listener| {
            listener.connection.is_some() && listener.selector.covers_writes(resource)
        })
    }

    pub fn hears_read(&self, resource: &dyn Resource) -> bool {
        self.covering(resource, Action::Read, Audience::All).next().is_some()
    }

    /// Fails if a listener wants one of `changes` and could not be called for it.
    pub fn check_callable(
        &self,
        resource: &dyn Resource,
        audience: Audience,
        changes: &[AnyChange],
        session: &dyn Session,
        committer: Committer,
    ) -> Result<()> {
        let wants_one = |listener: &&Listener| {
            listener.selector.is_in(audience)
                && changes.iter().any(|change| listener.selector.covers(resource, change.action))
        };
        for listener in self.all.iter().filter(wants_one) {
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
        self.all.iter().any(|listener| matches!(listener.effect, Effect::Store(_)))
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
            for listener in self.covering(group.resource, group.action, group.audience) {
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
        for (call, group) in self.calls(Phase::AfterCommit, &group_changes(changes)) {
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

    pub async fn after_read(
        &self,
        resource: &'static dyn Resource,
        changes: Vec<AnyChange>,
        context: Arc<Context>,
    ) -> Result<()> {
        let read = ModelChanges { resource, changes, context, audience: Audience::All };
        for (call, group) in self.calls(Phase::Read, &group_changes(&[read])) {
            call(group, None).await.map_err(Error::Listener)?;
        }
        Ok(())
    }
}

/// Groups changes by model, action, context and audience, in the order in which each group first occurs.
pub(crate) fn group_changes(statements: &[ModelChanges]) -> Vec<ChangeGroup> {
    let mut groups: Vec<ChangeGroup> = Vec::new();
    for &ModelChanges { resource, ref changes, ref context, audience } in statements {
        for change in changes {
            let belongs = |group: &&mut ChangeGroup| {
                group.is_of(resource, change.action, context) && group.audience == audience
            };
            match groups.iter_mut().find(belongs) {
                Some(group) => group.changes.push(change.clone()),
                None => groups.push(ChangeGroup {
                    resource,
                    action: change.action,
                    changes: vec![change.clone()],
                    context: context.clone(),
                    audience,
                    timestamp: SystemTime::now(),
                }),
            }
        }
    }
    groups
}
