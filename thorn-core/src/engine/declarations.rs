//! Stores what a process declares: its handlers, event types and configured subscriptions.

use std::sync::atomic::Ordering;

use super::Engine;
use crate::bus::Handlers;
use crate::error::{Error, Result};
use crate::store::RegistryKind;
use crate::subscription::SubscriptionRow;

impl Engine {
    /// Checks the tables, and stores the declarations. It does nothing once it has succeeded.
    pub async fn store_declarations(&self) -> Result<()> {
        if self.declarations_stored.load(Ordering::SeqCst) {
            return Ok(());
        }
        self.stores.schema.check().await?;
        for (lookup, edit) in self.handlers.subscriptions(&self.vault) {
            self.stores.subscriptions.save(lookup, edit).await?;
        }
        self.subscribe_all(&self.settings.declared.subscriptions).await?;
        self.store_event_types().await?;
        self.declarations_stored.store(true, Ordering::SeqCst);
        Ok(())
    }

    /// Deletes a stored handler. Workers remove its backlog in small batches.
    pub async fn retire_handler(&self, name: &str) -> Result<()> {
        let missing = Error::NotFound(format!("handler {name:?}"));
        let delete = |mut found: Vec<SubscriptionRow>, _| {
            let mut row = found.pop().ok_or(missing)?;
            row.delete();
            Ok(row)
        };
        self.stores.subscriptions.save(Handlers::lookup(name), Box::new(delete)).await?;
        self.stores.registry.unregister(RegistryKind::Handler, name.to_owned()).await.map(drop)
    }
}
