//! Every `#[webhook_model]` that is linked into the program.
//!
//! The list is for reports only. A program may link models that belong to another database, so none
//! is ever captured or converted because it is here.

use super::{Resource, WebhookModel, resource};

/// A model that the program has, whether or not a `Thorn` has been told of it.
pub struct ListedModel {
    /// The table's name in Rust.
    pub(crate) name: &'static str,
    /// Whether it has `capture = triggers`.
    pub(crate) is_captured: bool,
    /// The first call builds the model's events, and so runs the user's expressions, which may not be
    /// ready to run. The other fields are there so that a report can do without it.
    pub(crate) resource: fn() -> &'static dyn Resource,
}

impl ListedModel {
    pub const fn of<M: WebhookModel>(name: &'static str, is_captured: bool) -> Self {
        Self { name, is_captured, resource: resource::<M> }
    }
}

/// The linker gathers it. Its name must be unique in the whole program.
#[linkme::distributed_slice]
pub static THORN_MODELS: [ListedModel];

/// In no particular order. Models of different schemas can have the same name.
pub(crate) fn listed_models() -> impl Iterator<Item = &'static ListedModel> {
    THORN_MODELS.iter()
}
