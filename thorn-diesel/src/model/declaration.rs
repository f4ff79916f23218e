//! A model's attribute as data.

use std::any::{Any, TypeId};
use std::sync::OnceLock;

use diesel::Column;
use serde_json::{Map, Value};
use thorn_core::BoxError;
use thorn_core::internal::{Payload, SchemaMaker};

pub use super::HookedBy;
use super::event::{Getter, ReverseRoute};
use super::value::{JsonResult, plain_text};
use super::{ChangeDecoder, ModelEvent, WebhookModel};
use crate::write::BackendSlot;

/// A field: its name, its column's if it has one, and how to read it.
pub struct ModelField<M>(pub &'static str, pub Option<&'static str>, pub fn(&M) -> JsonResult);

/// All that `#[webhook_model]` says about `M`.
pub struct Declaration<M: WebhookModel> {
    /// The table's name in Rust.
    pub name: &'static str,
    /// The primary key's columns.
    pub key: Vec<&'static str>,
    pub fields: Vec<ModelField<M>>,
    pub events: Vec<&'static ModelEvent<M>>,
    /// The model's `webhook_payload` and `webhook_headers`.
    pub payload: fn(&M, &M::Related) -> Result<Payload, BoxError>,
    pub headers: fn(&M, &M::Related) -> JsonResult,
    /// Of what `webhook_payload` gives.
    pub payload_schema: Option<SchemaMaker>,
    pub defaults: Getters<M>,
    /// Whether one of the `defaults` is a closure, which may look at the old row.
    pub needs_old: bool,
    /// Whether it has `capture = triggers`.
    pub is_captured: bool,
    /// Set when the model is registered.
    pub decoders: OnceLock<Vec<&'static dyn ChangeDecoder>>,
    /// The table's SQL for each back end, once it has been used.
    pub tables: [OnceLock<Box<dyn Any + Send + Sync>>; BackendSlot::COUNT],
}

/// What the model can declare for all its events, and each event for itself.
pub struct Getters<M: WebhookModel> {
    pub sender: Option<Getter<M>>,
    pub tenant: Option<Getter<M>>,
    pub subject: Option<Getter<M>>,
    pub series: Option<Getter<M>>,
    pub reverse: Option<ReverseRoute<M>>,
}

impl<M: WebhookModel> Default for Getters<M> {
    fn default() -> Self {
        Self { sender: None, tenant: None, subject: None, series: None, reverse: None }
    }
}

impl<M: WebhookModel> Clone for Getters<M> {
    fn clone(&self) -> Self {
        let Self { sender, tenant, subject, series, reverse } = self;
        Self {
            sender: sender.clone(),
            tenant: tenant.clone(),
            subject: subject.clone(),
            series: series.clone(),
            reverse: reverse.clone(),
        }
    }
}

impl<M: WebhookModel> Declaration<M> {
    /// The key as text, with commas between the parts of a composite one.
    pub(crate) fn key_of(&self, row: &M) -> Result<String, BoxError> {
        let mut parts = self.key_parts(row)?;
        Ok(if parts.len() == 1 { parts.remove(0) } else { parts.join(",") })
    }

    /// Each column of the key, as text.
    pub(super) fn key_parts(&self, row: &M) -> Result<Vec<String>, BoxError> {
        let part = |column: &&str| {
            let field = self.fields.iter().find(|field| field.1 == Some(column));
            let field = field.ok_or_else(|| {
                format!(
                    "the model of {} has no field for the key's column {column:?}; add one",
                    self.name
                )
            })?;
            Ok(plain_text(&field.2(row)?).unwrap_or_default())
        };
        self.key.iter().map(part).collect()
    }

    /// The event with this argument's name, such as `on_create`, or this name on the wire.
    pub fn event(&self, name: &str) -> Option<&'static ModelEvent<M>> {
        self.events.iter().copied().find(|event| event.argument == name || event.name() == name)
    }
}

/// A model with its type erased. Listeners know it as a resource, by the name of its table.
pub trait Resource: Sync {
    fn name(&self) -> &'static str;
    fn model(&self) -> TypeId;
    fn event_names(&self) -> Vec<&'static str>;
    /// Whether it has `capture = triggers`.
    fn is_captured(&self) -> bool;
    /// None until a builder has been told of it.
    fn decoders(&self) -> &[&'static dyn ChangeDecoder];
    fn record_id(&self, row: &dyn Any) -> Option<String>;

    /// The fields that can be serialised or displayed.
    fn fields(&self, row: &dyn Any) -> Map<String, Value>;
}

impl<M: WebhookModel> Resource for Declaration<M> {
    fn name(&self) -> &'static str {
        self.name
    }

    fn model(&self) -> TypeId {
        TypeId::of::<M>()
    }

    fn event_names(&self) -> Vec<&'static str> {
        self.events.iter().map(|event| event.name()).collect()
    }

    fn is_captured(&self) -> bool {
        self.is_captured
    }

    fn decoders(&self) -> &[&'static dyn ChangeDecoder] {
        self.decoders.get().map_or(&[], Vec::as_slice)
    }

    fn record_id(&self, row: &dyn Any) -> Option<String> {
        self.key_of(row.downcast_ref()?).ok()
    }

    fn fields(&self, row: &dyn Any) -> Map<String, Value> {
        self.fields
            .iter()
            .filter_map(|ModelField(name, _, read)| {
                Some(((*name).to_owned(), read(row.downcast_ref()?).ok()?))
            })
            .collect()
    }
}

/// A primary key. `Via` is inferred.
pub trait KeyColumns<Via>: Sized {
    const NAMES: &'static [&'static str];

    fn names(self) -> Vec<&'static str> {
        Self::NAMES.to_vec()
    }
}

impl<C: Column> KeyColumns<()> for C {
    const NAMES: &'static [&'static str] = &[C::NAME];
}

macro_rules! composite_keys {
    ($(($($column:ident),*))*) => {$(
        impl<$($column: Column),*> KeyColumns<bool> for ($($column,)*) {
            const NAMES: &'static [&'static str] = &[$($column::NAME),*];
        }
    )*};
}

composite_keys!((A, B)(A, B, C)(A, B, C, D)(A, B, C, D, E)(A, B, C, D, E, F)(A, B, C, D, E, F, G)(
    A, B, C, D, E, F, G, H
));

/// Does nothing. If a table has two hooked models, the compiler cannot infer `M` in the expansion's
/// call, and its error then shows this function's name.
pub fn a_table_can_have_only_one_webhook_model<M, T: HookedBy<M>>(_: T) {}
