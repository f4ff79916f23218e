//! What the catalog says of a model's events.

use serde::Serialize;
use serde_json::Value;
use thorn_core::internal::{PayloadType, SchemaMaker};
use thorn_core::{BoxError, EventType};

use super::{Change, ModelEvent, WebhookModel};

impl<M: WebhookModel> ModelEvent<M> {
    /// Says in the catalog when the event is sent.
    pub fn description(self, description: impl Into<String>) -> Self {
        Self { event_type: self.event_type.description(description), ..self }
    }

    /// Gives an example of its `data`, to show in the catalog and to send as a test.
    pub fn example(self, data: impl Serialize) -> Self {
        Self { event_type: self.event_type.example(data), ..self }
    }

    /// Gives the JSON Schema of its `data`. With the `schemars` feature, a payload whose type derives
    /// `JsonSchema` needs none.
    pub fn schema(self, data: Value) -> Self {
        Self { event_type: self.event_type.schema(data), ..self }
    }

    /// Keeps the event from owners. They do not see it in the catalog, and it never reaches them.
    pub fn internal(self) -> Self {
        Self { event: self.event.internal(), event_type: self.event_type.internal(), ..self }
    }

    /// What `.payload(..)` in the attribute becomes. Only the expansion can tell whether `T` has a
    /// schema.
    #[doc(hidden)]
    pub fn payload_with_schema<T: Serialize>(
        self,
        build: impl Fn(&Change<'_, M, M::Related>) -> T + Send + Sync + 'static,
        schema: impl FnOnce(PayloadType<T>) -> Option<SchemaMaker>,
    ) -> Self {
        Self { payload_schema: schema(PayloadType::new()), ..self.payload(build) }
    }

    #[doc(hidden)]
    pub fn try_payload_with_schema<T: Serialize, E: Into<BoxError>>(
        self,
        build: impl Fn(&Change<'_, M, M::Related>) -> Result<T, E> + Send + Sync + 'static,
        schema: impl FnOnce(PayloadType<T>) -> Option<SchemaMaker>,
    ) -> Self {
        Self { payload_schema: schema(PayloadType::new()), ..self.try_payload(build) }
    }
}

/// The type that a model's `webhook_payload` gives. `call` is never run.
pub fn payload_type<'a, M: WebhookModel, T>(
    _call: impl FnOnce(&'a M, &'a M::Related) -> Result<T, BoxError>,
) -> PayloadType<T> {
    PayloadType::new()
}

pub(crate) fn event_types<M: WebhookModel>() -> impl Iterator<Item = EventType> {
    let model = M::declaration();
    model.events.iter().map(|event| {
        let data =
            if event.payload.is_some() { event.payload_schema } else { model.payload_schema };
        event.event_type.clone().with_payload(data).into_model_event(model.name)
    })
}
