//! The context that a transaction's triggers save with each change.

use thorn_core::Context;

use super::Triggers;
use crate::error::Result;
use crate::sql::params;
use crate::store::{StoreConnection, explain_missing_tables};

/// Sets or clears the context that this transaction's triggers save, if the database has triggers.
pub(crate) async fn set_context(
    conn: &mut StoreConnection<'_>,
    triggers: Option<&'static dyn Triggers>,
    context: Option<&Context>,
) -> Result<()> {
    if let Some(triggers) = triggers {
        let json = context.map(|context| serde_json::json!(context).to_string());
        let statement = triggers.set_context().bind(params! { context: json });
        conn.execute(statement).await.map_err(explain_missing_tables)?;
    }
    Ok(())
}
