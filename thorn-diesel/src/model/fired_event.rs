//! An event that has fired, on its way to being an outbox row.

use serde_json::Value;
use thorn_core::internal::{Draft, EventEnvironment, Headers, NewEvent, Payload};
use thorn_core::{BoxError, Error as ThornError, Reverser, Route};

use super::event::{Getter, ReverseRoute, Timing};
use super::related::{Relations, load_related};
use super::value::plain_text;
use super::{Change, ModelEvent, WebhookModel};
use crate::connection::Driver;
use crate::error::Result;
use crate::write::WriteBackend;

pub(crate) struct FiredEvent<'a, M: WebhookModel> {
    pub event: &'a ModelEvent<M>,
    pub change: Change<'a, M>,
    /// In place of the payload function's.
    pub data: Option<Payload>,
    /// The index of the change that it comes from.
    pub change_index: usize,
}

/// The events that `changes` fire, by change and then in the order of declaration.
///
/// Each change comes with the name of its many-to-many relation, or `NO_RELATION`.
pub(super) fn fire<'a, M: WebhookModel>(
    changes: impl Iterator<Item = (Change<'a, M>, &'static str)>,
    timing: Timing,
) -> Vec<FiredEvent<'a, M>> {
    let events = &M::declaration().events;
    let mut fired = Vec::new();
    for (change_index, (change, relation)) in changes.enumerate() {
        let firing = events
            .iter()
            .filter(|event| event.has(timing))
            .filter(|event| event.is_fired_by(change.action, relation) && event.passes(&change));
        fired.extend(firing.map(|event| FiredEvent { event, change, data: None, change_index }));
    }
    fired
}

/// Loads the related rows for all of `fired` at once, and builds each event, with its change's index.
pub(crate) async fn build_events<DB: WriteBackend, M: Relations<DB>>(
    driver: &mut dyn Driver<DB>,
    fired: Vec<FiredEvent<'_, M>>,
    environment: EventEnvironment<'_>,
) -> Result<Vec<(usize, NewEvent)>> {
    let rows: Vec<&M> = fired.iter().map(|fired_event| fired_event.change.row).collect();
    let related = load_related::<DB, M>(driver, &rows).await?;
    let build = |(fired, related): (FiredEvent<'_, M>, M::Related)| {
        Ok((fired.change_index, fired.build(&related, environment)?))
    };
    fired.into_iter().zip(related).map(build).collect()
}

impl<M: WebhookModel> FiredEvent<'_, M> {
    pub(super) fn build(
        self,
        related: &M::Related,
        environment: EventEnvironment<'_>,
    ) -> Result<NewEvent> {
        let Self { event, change, data, .. } = self;
        let draft = draft(event, &change.with(related), data, environment)
            .map_err(|reason| ThornError::event(event.name(), reason))?;
        Ok(event.event.complete(draft, environment)?)
    }
}

/// Runs the user's functions for one event. What the event declares goes before the model's default.
fn draft<M: WebhookModel>(
    event: &ModelEvent<M>,
    change: &Change<'_, M, M::Related>,
    data: Option<Payload>,
    environment: EventEnvironment<'_>,
) -> Result<Draft, BoxError> {
    let model = M::declaration();
    let own = &event.getters;
    let shared = &model.defaults;
    let getter = |own: &Option<Getter<M>>, shared: &Option<Getter<M>>| {
        own.as_ref().or(shared.as_ref()).map_or(Ok(Value::Null), |getter| getter.0(change))
    };
    let data = match (data, &event.payload) {
        (Some(data), _) => data,
        (None, Some(build)) => build(change)?,
        (None, None) => (model.payload)(change.row, change.related)?,
    };
    let reverser = event.reverser.as_deref().or(environment.options.reverser.as_deref());
    let reference = match own.reverse.as_ref().or(shared.reverse.as_ref()) {
        Some(route) => reverse(route, change, reverser)?,
        None => None,
    };
    let sender = getter(&own.sender, &shared.sender)?;
    Ok(Draft {
        payload: Payload::envelope(event.name(), reference.as_deref(), &sender, &data),
        sender: plain_text(&sender),
        tenant: plain_text(&getter(&own.tenant, &shared.tenant)?),
        subject: plain_text(&getter(&own.subject, &shared.subject)?),
        series: plain_text(&getter(&own.series, &shared.series)?),
        headers: headers((model.headers)(change.row, change.related)?)?,
        row: Some([model.name, "/", &model.key_of(change.row)?].concat()),
    })
}

/// A row with NULL for an argument has no URL.
fn reverse<M: WebhookModel>(
    ReverseRoute(name, arguments): &ReverseRoute<M>,
    change: &Change<'_, M, M::Related>,
    reverser: Option<&dyn Reverser>,
) -> Result<Option<String>, BoxError> {
    let reverser = reverser.ok_or_else(|| {
        format!(
            "there is no reverser for the route {name:?}; give the builder one with `.reverser(..)`"
        )
    })?;
    let mut route = Route::new(name);
    for (name, getter) in arguments {
        let value = getter.0(change)?;
        if value.is_null() {
            return Ok(None);
        }
        let value = plain_text(&value).unwrap_or_default();
        route = match name {
            Some(name) => route.named(name, value),
            None => route.arg(value),
        };
    }
    reverser.reverse(&route).map(Some)
}

fn headers(returned: Value) -> Result<Headers, BoxError> {
    let pairs: Vec<(String, Value)> = match returned {
        Value::Null => Vec::new(),
        Value::Object(members) => members.into_iter().collect(),
        pairs => serde_json::from_value(pairs)
            .map_err(|_| "`webhook_headers` must return a map, or pairs of a name and a value")?,
    };
    let mut headers = Headers::default();
    for (name, value) in pairs.iter().filter(|(_, value)| !value.is_null()) {
        headers.insert(name, plain_text(value).unwrap_or_default());
    }
    Ok(headers)
}
