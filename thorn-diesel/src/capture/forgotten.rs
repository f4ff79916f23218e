//! Finding the captured models that the program has, but that this `Thorn` was not told of.
//!
//! Such a model may belong to another database or another `Thorn`. So it counts only if this database
//! has its table, and it is a fault only if nothing else explains why it was left out.

use std::any::TypeId;
use std::collections::BTreeSet;
use std::sync::{Mutex, MutexGuard, PoisonError};

use thorn_core::internal::RegistryKind;

use super::Capture;
use super::table::column_names;
use crate::error::Result;
use crate::model::{ListedModel, Resource, listed_models};
use crate::store::{StoreConnection, registry};

/// The captured models that any `Thorn` of this process has been told of.
fn registered_anywhere() -> MutexGuard<'static, BTreeSet<TypeId>> {
    static MODELS: Mutex<BTreeSet<TypeId>> = Mutex::new(BTreeSet::new());
    MODELS.lock().unwrap_or_else(PoisonError::into_inner)
}

pub(super) fn note_registered(models: &[&'static dyn Resource]) {
    registered_anywhere().extend(models.iter().map(|model| model.model()));
}

impl Capture {
    /// A fault for each model that was forgotten. One that may be left out on purpose is only logged.
    pub(super) async fn forgotten_models(
        &self,
        conn: &mut StoreConnection<'_>,
    ) -> Result<Vec<String>> {
        let mut faults = Vec::new();
        for listed in listed_models().filter(|listed| listed.is_captured) {
            let is_registered = self.models.iter().any(|model| model.name() == listed.name);
            if is_registered || !has_table_of(conn, listed).await? {
                continue;
            }
            let model = (listed.type_name)();
            let fault = format!(
                "{model} has `capture = triggers`, but this `Thorn` was not told of it, and so \
                 makes no events for {}; add `.model::<{}>()` to its builder",
                listed.name,
                model.rsplit("::").next().unwrap_or(model),
            );
            if may_be_served_elsewhere(conn, listed).await? {
                tracing::warn!("{fault}, unless another `Thorn` or model serves that table");
            } else {
                faults.push(fault);
            }
        }
        faults.sort();
        Ok(faults)
    }

    /// Logs those faults, for a caller that must succeed all the same.
    pub(super) async fn log_forgotten_models(&self, conn: &mut StoreConnection<'_>) -> Result<()> {
        for fault in self.forgotten_models(conn).await? {
            tracing::error!(fault, "trigger capture needs attention");
        }
        Ok(())
    }
}

/// Whether this database has the model's table, with all of its columns.
async fn has_table_of(conn: &mut StoreConnection<'_>, listed: &ListedModel) -> Result<bool> {
    let present = column_names(conn, (listed.table)()).await?;
    let is_present = |column: &&str| present.iter().any(|name| name.eq_ignore_ascii_case(column));
    Ok(!present.is_empty() && listed.columns.iter().all(is_present))
}

/// Whether another `Thorn` of this process has the model, a hooked model has its table, or some
/// process has installed its triggers.
async fn may_be_served_elsewhere(
    conn: &mut StoreConnection<'_>,
    listed: &ListedModel,
) -> Result<bool> {
    let table = (listed.table)();
    let is_hooked = listed_models().any(|other| !other.is_captured && (other.table)() == table);
    if is_hooked || registered_anywhere().contains(&(listed.model)()) {
        return Ok(true);
    }
    let installed = registry::list(conn, RegistryKind::Trigger, Some(listed.name.into())).await?;
    Ok(!installed.is_empty())
}
