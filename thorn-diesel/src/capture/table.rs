//! A captured table, as a back end needs to know it in order to write its triggers.

use thorn_core::internal::digest;

use super::{ModelColumns, unquoted_parts};
use crate::connection::load_column;
use crate::error::Result;
use crate::model::TableName;
use crate::sql::Sql;
use crate::store::StoreConnection;

/// A column that the model does not read is saved only while it has at most this many bytes. So it
/// costs little, and is mostly there for the model of the application's next release.
pub(crate) const MAX_UNREAD_BYTES: usize = 256;

/// A table, and what its triggers must save.
#[derive(Clone, Debug, PartialEq)]
pub struct CapturedTable {
    /// Its name in Rust.
    pub(crate) resource: String,
    /// Its quoted name in SQL.
    pub(crate) name: String,
    pub(crate) reads: ModelColumns,
    /// What the models of other releases read, which may still be running.
    pub(crate) others_read: Vec<ModelColumns>,
}

impl CapturedTable {
    pub(crate) fn new(resource: &str, name: &str, reads: ModelColumns) -> Self {
        Self {
            resource: resource.to_owned(),
            name: name.to_owned(),
            reads,
            others_read: Vec::new(),
        }
    }

    /// Whether the column is saved however large it is.
    pub(crate) fn saves(&self, column: &str) -> bool {
        self.others_read.iter().chain([&self.reads]).any(|reads| reads.contains(column))
    }

    /// The names of its columns now, or none if there is no such table.
    pub(super) async fn column_names(&self, conn: &mut StoreConnection<'_>) -> Result<Vec<String>> {
        let mut parts = unquoted_parts(&self.name);
        let name = parts.pop().unwrap_or_default();
        column_names(conn, TableName { schema: parts.pop(), name }).await
    }

    /// `thorn_capture_` and the resource, within the 63 bytes of a name less room for a suffix.
    #[cfg_attr(not(any(feature = "_postgres", feature = "_mysql")), allow(dead_code))]
    pub(crate) fn object_name(&self) -> String {
        let resource = &self.resource;
        if resource.len() <= 40 {
            return format!("thorn_capture_{resource}");
        }
        let start = &resource[..resource.floor_char_boundary(22)];
        format!("thorn_capture_{start}_{}", fingerprint(resource))
    }
}

/// It asks the catalog, which answers even while the table is locked.
pub(super) async fn column_names(
    conn: &mut StoreConnection<'_>,
    table: TableName,
) -> Result<Vec<String>> {
    let select = Sql::new(conn.dialect.select_column_names()).bind(table.schema).bind(table.name);
    Ok(load_column(conn.session, &select.uncached()).await?)
}

/// Sixteen hexadecimal digits that stand for `text`.
#[cfg_attr(not(any(feature = "_postgres", feature = "_mysql")), allow(dead_code))]
pub(crate) fn fingerprint(text: &str) -> String {
    format!("{:016x}", u128::from_be_bytes(digest(&[text])) >> 64)
}
