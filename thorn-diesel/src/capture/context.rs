//! The context that a transaction's triggers save with each change.

use std::sync::{Mutex, MutexGuard, PoisonError};

use thorn_core::Context;

use super::Triggers;
use crate::error::Result;
use crate::sql::params;
use crate::store::{StoreConnection, explain_missing_tables};

/// The context of a transaction whose changes give no events.
pub(crate) const MUTED: &str = "muted";

/// The text for the triggers to save, if there is anything to say.
pub(crate) fn context_text(context: &Context) -> Option<String> {
    (!context.is_empty()).then(|| serde_json::json!(context).to_string())
}

/// What the triggers of one connection have been told.
#[derive(Default)]
pub(crate) struct TriggerContext(Mutex<Told>);

#[derive(Default)]
struct Told {
    text: Option<String>,
    /// Whether a statement that would replace `text` has failed or been cut short.
    is_in_doubt: bool,
}

impl TriggerContext {
    pub fn text(&self) -> Option<String> {
        self.told().text.clone()
    }

    pub fn is(&self, text: Option<&str>) -> bool {
        let told = self.told();
        !told.is_in_doubt && told.text.as_deref() == text
    }

    /// Sets or clears it, if the database has triggers and they have not been told the same.
    pub async fn set(
        &self,
        conn: &mut StoreConnection<'_>,
        triggers: Option<&'static dyn Triggers>,
        text: Option<String>,
    ) -> Result<()> {
        let Some(triggers) = triggers.filter(|_| !self.is(text.as_deref())) else {
            return Ok(());
        };
        self.doubt();
        let statement = triggers.set_context().bind(params! { context: text.clone() });
        conn.execute(statement).await.map_err(explain_missing_tables)?;
        self.assume(text);
        Ok(())
    }

    /// Notes that the database may have anything.
    pub fn doubt(&self) {
        self.told().is_in_doubt = true;
    }

    /// Notes what the database has, as after a rollback.
    pub fn assume(&self, text: Option<String>) {
        *self.told() = Told { text, is_in_doubt: false };
    }

    fn told(&self) -> MutexGuard<'_, Told> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
