//! One event of a model: when it fires, and what it carries.

use std::fmt::{self, Display};
use std::sync::Arc;
use std::time::Duration;

use serde::Serialize;
use thorn_core::internal::{Payload, SchemaMaker};
use thorn_core::{BoxError, Event, EventType, Retry, Reverser};

use super::declaration::Getters;
use super::value::JsonResult;
use super::{Change, WebhookModel};
use crate::write::Action;

type Reading<M, T> = Arc<dyn Fn(&Change<'_, M, <M as WebhookModel>::Related>) -> T + Send + Sync>;
type Test<M> = Arc<dyn Fn(&Change<'_, M>) -> bool + Send + Sync>;

/// Stands for the many-to-many relation of a create, an update or a delete, which has none.
pub(super) const NO_RELATION: &str = "";

/// Which of a model's events are being built.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Timing {
    /// Those that a statement gives at once.
    AtWrite,
    /// Those that have asked to wait.
    AtCommit,
    /// All of them, as for a change that triggers saved.
    Any,
}

/// Reads a value from a change.
pub struct Getter<M: WebhookModel>(pub(super) Reading<M, JsonResult>);

impl<M: WebhookModel> Getter<M> {
    /// From a field.
    pub fn path(read: fn(&Change<'_, M, M::Related>) -> JsonResult) -> Self {
        Self(Arc::new(read))
    }

    /// From a closure of the user's.
    pub fn function<T: Display>(
        read: impl Fn(&Change<'_, M, M::Related>) -> T + Send + Sync + 'static,
    ) -> Self {
        Self(Arc::new(move |change| Ok(read(change).to_string().into())))
    }
}

impl<M: WebhookModel> Clone for Getter<M> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

/// A route's name, and its arguments with their names.
pub struct ReverseRoute<M: WebhookModel>(
    pub &'static str,
    pub Vec<(Option<&'static str>, Getter<M>)>,
);

impl<M: WebhookModel> Clone for ReverseRoute<M> {
    fn clone(&self) -> Self {
        Self(self.0, self.1.clone())
    }
}

/// Fixes the model of the `ModelEvent::new(..)` that starts an attribute's chain of calls, so that the
/// compiler can infer the types of the closures further along.
pub fn event_of<M: WebhookModel>(argument: &'static str, event: ModelEvent<M>) -> ModelEvent<M> {
    ModelEvent { argument, ..event }
}

/// An event of the model `M`, declared in its [`webhook_model`](crate::webhook_model) attribute.
///
/// In the attribute it has more methods, which take field names: see there. To change something for
/// one send, clone the event.
///
/// Its values are checked each time it fires. If the [event is refused](Event#errors), the write
/// that fired it fails.
#[must_use]
pub struct ModelEvent<M: WebhookModel> {
    pub(super) event: Event,
    /// What the catalog says of it, with `data` for the payload.
    pub(super) event_type: EventType,
    /// Its name in the attribute.
    pub(super) argument: &'static str,
    /// What it fires on, each with the relation if it is a many-to-many action.
    pub(super) actions: Vec<(Action, &'static str)>,
    pub(super) filters: Vec<Test<M>>,
    /// Whether a filter or a closure may look at the old row of an update.
    pub(super) needs_old: bool,
    pub(super) timing: Timing,
    pub(super) payload: Option<Reading<M, Result<Payload, BoxError>>>,
    /// Of what `payload` gives.
    pub(super) payload_schema: Option<SchemaMaker>,
    pub(super) getters: Getters<M>,
    pub(super) reverser: Option<Arc<dyn Reverser>>,
}

impl<M: WebhookModel> ModelEvent<M> {
    /// Makes an event whose name is parts joined by dots, such as `article.created`.
    ///
    /// The name follows the rules of [`Event::new`].
    pub fn new(name: impl Into<String>) -> Self {
        let event = Event::new(name);
        let actions = Vec::new();
        let filters = Vec::new();
        Self {
            event_type: EventType::new(event.name()),
            event,
            argument: "",
            actions,
            filters,
            needs_old: false,
            timing: Timing::AtWrite,
            payload: None,
            payload_schema: None,
            getters: Getters::default(),
            reverser: None,
        }
    }

    /// The event's name.
    pub fn name(&self) -> &str {
        self.event.name()
    }

    /// Fires only for the changes that pass `test`, and all other filters.
    pub fn filter(self, test: impl Fn(&Change<'_, M>) -> bool + Send + Sync + 'static) -> Self {
        self.filter_fields(test).needing_old_row()
    }

    /// Builds the event just before its transaction commits, and not at the write.
    ///
    /// It then sees the row and its related rows as the transaction left them, and fires once for a row
    /// however many statements wrote it. Its old row is the one from before the first of them. It comes
    /// after the transaction's other events.
    ///
    /// This changes nothing for an event that is sent by hand, or that a worker builds for a model
    /// with `capture = triggers`.
    pub fn at_commit(self) -> Self {
        Self { timing: Timing::AtCommit, ..self }
    }

    /// Makes the event's `data` with `build`, in place of the model's `webhook_payload`.
    ///
    /// The write fails if the value cannot be serialised, or exceeds the `max_payload` setting.
    pub fn payload<T: Serialize>(
        self,
        build: impl Fn(&Change<'_, M, M::Related>) -> T + Send + Sync + 'static,
    ) -> Self {
        self.try_payload(move |change| Ok::<_, BoxError>(build(change)))
    }

    /// Like [`payload`](Self::payload), for a function that can fail.
    ///
    /// Its error fails the write with `ThornError::Event`. For a model with `capture = triggers`,
    /// whose events a worker builds, the change is [parked](crate::ParkedChange) instead.
    pub fn try_payload<T: Serialize, E: Into<BoxError>>(
        self,
        build: impl Fn(&Change<'_, M, M::Related>) -> Result<T, E> + Send + Sync + 'static,
    ) -> Self {
        let payload: Reading<M, _> =
            Arc::new(move |change| Payload::new(&build(change).map_err(Into::into)?));
        Self { payload: Some(payload), payload_schema: None, needs_old: true, ..self }
    }

    /// Names what the event is about, in place of `table/key`. Subscriptions can filter on it.
    pub fn subject<T: Display>(
        self,
        name: impl Fn(&Change<'_, M, M::Related>) -> T + Send + Sync + 'static,
    ) -> Self {
        self.with_getters(|getters| getters.subject = Some(Getter::function(name)))
            .needing_old_row()
    }

    /// Puts the event in a named series, whose events are numbered and reach each target in order.
    ///
    /// Without this, the events of one row are a series, which is ordered but has no numbers.
    pub fn series<T: Display>(
        self,
        name: impl Fn(&Change<'_, M, M::Related>) -> T + Send + Sync + 'static,
    ) -> Self {
        self.with_getters(|getters| getters.series = Some(Getter::function(name))).needing_old_row()
    }

    /// Builds the event's `ref`, the URL of its row, with this reverser in place of the builder's.
    pub fn reverser(self, reverser: impl Reverser) -> Self {
        Self { reverser: Some(Arc::new(reverser)), ..self }
    }

    /// Lets the subscriptions of every owner in the tenant receive the event, not only its
    /// sender's.
    pub fn public(self) -> Self {
        Self { event: self.event.public(), ..self }
    }

    /// Names the service that the event comes from, in place of the `source` setting.
    pub fn source(self, source: impl Display) -> Self {
        Self { event: self.event.source(source), ..self }
    }

    /// Adds a header to the event's webhook requests, under the rules of [`Event::header`].
    pub fn header(self, name: &str, value: impl Display) -> Self {
        Self { event: self.event.header(name, value), ..self }
    }

    /// Sets how long one attempt may take, in place of the `event_timeout` setting. Zero is
    /// refused.
    pub fn timeout(self, timeout: Duration) -> Self {
        Self { event: self.event.timeout(timeout), ..self }
    }

    /// When to try again after a failure, in place of the `retry` settings.
    pub fn retry(self, policy: Retry) -> Self {
        Self { event: self.event.retry(policy), ..self }
    }

    /// Makes this the last event of its series, whose numbers then start again from 1.
    pub fn end_series(self) -> Self {
        Self { event: self.event.end_series(), ..self }
    }

    /// Deletes the tenant's subscriptions to exactly this event's subject, once their deliveries
    /// finish.
    pub fn delete_subscriptions_matching_subject(self) -> Self {
        Self { event: self.event.delete_subscriptions_matching_subject(), ..self }
    }

    #[doc(hidden)]
    pub fn filter_fields(
        mut self,
        test: impl Fn(&Change<'_, M>) -> bool + Send + Sync + 'static,
    ) -> Self {
        self.filters.push(Arc::new(test));
        self
    }

    #[doc(hidden)]
    pub fn with_getters(mut self, set: impl FnOnce(&mut Getters<M>)) -> Self {
        set(&mut self.getters);
        self
    }

    /// Has the row read as it was before an update, which is done only for events that may look at
    /// it. A user's closure always may.
    #[doc(hidden)]
    pub fn needing_old_row(self) -> Self {
        Self { needs_old: true, ..self }
    }

    #[doc(hidden)]
    pub fn fires_on(mut self, action: Action, relation: &'static str) -> Self {
        self.actions.push((action, relation));
        self
    }

    pub(super) fn is_fired_by(&self, action: Action, relation: &str) -> bool {
        // Comparing two empty strings calls `memcmp` on a dangling pointer, which can be very slow.
        let is_same = |own: &str| (own.is_empty() && relation.is_empty()) || own == relation;
        self.actions.iter().any(|(own, of_relation)| *own == action && is_same(of_relation))
    }

    pub(super) fn has(&self, timing: Timing) -> bool {
        timing == Timing::Any || timing == self.timing
    }

    pub(crate) fn passes(&self, change: &Change<'_, M>) -> bool {
        self.filters.iter().all(|test| test(change))
    }
}

impl<M: WebhookModel> Clone for ModelEvent<M> {
    fn clone(&self) -> Self {
        Self {
            event: self.event.clone(),
            event_type: self.event_type.clone(),
            actions: self.actions.clone(),
            filters: self.filters.clone(),
            payload: self.payload.clone(),
            getters: self.getters.clone(),
            reverser: self.reverser.clone(),
            ..*self
        }
    }
}

impl<M: WebhookModel> fmt::Debug for ModelEvent<M> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ModelEvent")
            .field("name", &self.name())
            .field("fires_on", &self.actions)
            .finish_non_exhaustive()
    }
}
