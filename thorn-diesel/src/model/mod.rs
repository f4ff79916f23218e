//! Models: what `#[webhook_model]` declares, and how a change becomes its events.

// Much in these modules is public only for the expansion.
mod at_commit;
mod catalog;
mod change;
#[allow(missing_docs)]
mod declaration;
mod event;
mod fired_event;
mod hooks;
#[allow(missing_docs)]
mod link;
mod links_at_commit;
#[allow(missing_docs)]
mod list;
#[allow(missing_docs)]
mod related;
#[allow(missing_docs)]
mod value;
#[allow(missing_docs)]
mod warnings;

pub use self::at_commit::{CommitEvent, KeptWrite};
pub(crate) use self::catalog::event_types;
pub use self::change::Change;
pub use self::declaration::{Declaration, Resource};
pub use self::event::{ModelEvent, Timing};
pub(crate) use self::fired_event::{FiredEvent, build_events};
pub use self::hooks::{ChangeDecoder, Hooks, Stored, hooks};
pub use self::link::Cleared;
pub(crate) use self::list::{ListedModel, TableName, listed_models};
pub(crate) use self::related::{Keyed, Searchable};

/// What the attribute's expansion names.
pub mod generated {
    pub use super::catalog::payload_type;
    pub use super::change::holds;
    pub use super::declaration::*;
    pub use super::event::{Getter, ReverseRoute, event_of};
    pub use super::hooks::ChangeDecoder;
    pub use super::link::*;
    pub use super::list::{ListedModel, THORN_MODELS};
    pub use super::related::*;
    pub use super::value::*;
    pub use super::warnings::*;
}

/// A Diesel model that has the [`webhook_model`](crate::webhook_model) attribute, which alone can
/// implement it.
#[diagnostic::on_unimplemented(message = "`{Self}` has no `#[webhook_model]` attribute")]
pub trait WebhookModel: Send + Sync + Sized + 'static {
    /// Its table.
    type Table: diesel::Table;

    /// Its related rows: a struct with a field for each relation, or `()`.
    type Related: Default + Send + Sync + 'static;

    #[doc(hidden)]
    fn declaration() -> &'static Declaration<Self>;

    /// One for each back end that the model can be read from. A hooked model has them too, for the
    /// changes that were saved for another release of it.
    #[doc(hidden)]
    fn decoders() -> Vec<&'static dyn ChangeDecoder>;
}

/// A table whose hooks belong to the model `M`.
#[diagnostic::on_unimplemented(
    message = "the table `{Self}` has no hooked model",
    note = "put `#[webhook_model]` on its model, or write to it with plain Diesel on `tx.conn()`"
)]
pub trait HookedBy<M> {}

pub(crate) fn resource<M: WebhookModel>() -> &'static dyn Resource {
    M::declaration()
}
