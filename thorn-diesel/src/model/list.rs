//! Every `#[webhook_model]` that is linked into the program.
//!
//! The list is for reports only. A program may link models that belong to another database, so none
//! is ever captured or converted because it is here.

use std::any::{TypeId, type_name};

use diesel::associations::HasTable;
use diesel::query_source::NamedTable;

use super::WebhookModel;

/// A model that the program has, whether or not a `Thorn` has been told of it.
///
/// It has nothing of the declaration, whose first use runs the user's expressions for the events.
pub struct ListedModel {
    /// The table's name in Rust.
    pub(crate) name: &'static str,
    /// Whether it has `capture = triggers`.
    pub(crate) is_captured: bool,
    pub(crate) model: fn() -> TypeId,
    /// The struct's path.
    pub(crate) type_name: fn() -> &'static str,
    pub(crate) table: fn() -> TableName,
    /// If it is captured, the SQL names of its fields' columns.
    pub(crate) columns: &'static [&'static str],
}

impl ListedModel {
    pub const fn of<M>(name: &'static str, is_captured: bool) -> Self
    where
        M: WebhookModel<Table: NamedTable + HasTable<Table = M::Table>>,
    {
        Self {
            name,
            is_captured,
            model: TypeId::of::<M>,
            type_name: type_name::<M>,
            table: || TableName::of(<M::Table as HasTable>::table()),
            columns: &[],
        }
    }

    pub const fn with_columns(self, columns: &'static [&'static str]) -> Self {
        Self { columns, ..self }
    }
}

/// A table's name in SQL, without quotes.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct TableName {
    pub schema: Option<String>,
    pub name: String,
}

impl TableName {
    fn of(table: impl NamedTable) -> Self {
        Self { schema: table.schema().map(str::to_owned), name: table.table().to_owned() }
    }
}

/// The linker gathers it. Its name must be unique in the whole program.
#[linkme::distributed_slice]
pub static THORN_MODELS: [ListedModel];

/// In no particular order. Models of different schemas can have the same name.
pub(crate) fn listed_models() -> impl Iterator<Item = &'static ListedModel> {
    THORN_MODELS.iter()
}
