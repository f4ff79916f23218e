//! The context that a transaction's triggers save with each change.

use std::sync::{Mutex, MutexGuard, PoisonError};

use thorn_core::Context;
use uuid::Uuid;

use super::{Triggers, damaged};
use crate::error::Result;
use crate::sql::params;
use crate::store::{StoreConnection, explain_missing_tables};

/// The context of a transaction whose changes give no events.
pub(crate) const MUTED: &str = "muted";

/// What a context with a [`Token`] starts with. Whoever reads a [`Context`] ignores that member.
const BEFORE_TOKEN: &str = r#"{"transaction":""#;

/// Tells the saved changes of one transaction from all others.
#[derive(Clone, Copy)]
pub(crate) struct Token(Uuid);

impl Token {
    pub fn random() -> Self {
        Self(Uuid::now_v7())
    }

    /// The start of each context that has it.
    pub(super) fn prefix(self) -> String {
        format!("{BEFORE_TOKEN}{}\"", self.0.simple())
    }
}

/// The text for the triggers to save, if there is anything to say.
pub(crate) fn context_text(context: &Context, token: Option<Token>) -> Option<String> {
    let json = (!context.is_empty()).then(|| serde_json::json!(context).to_string());
    match (token, json) {
        (None, json) => json,
        (Some(token), None) => Some(token.prefix() + "}"),
        (Some(token), Some(json)) => Some(token.prefix() + &json.replacen('{', ",", 1)),
    }
}

/// The request that a change was saved with.
pub(super) fn parse_context(text: Option<&str>) -> Result<Context> {
    text.map_or(Ok(Context::new()), serde_json::from_str).map_err(|_| damaged())
}

/// Whether two saved contexts are alike but for their tokens.
pub(super) fn is_same_request(a: Option<&str>, b: Option<&str>) -> bool {
    fn after_token(text: Option<&str>) -> Option<&str> {
        Some(text?.strip_prefix(BEFORE_TOKEN)?.split_once('"')?.1)
    }
    a == b || after_token(a).is_some_and(|rest| after_token(b) == Some(rest))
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

    /// Sets or clears it, unless the triggers have been told the same.
    pub async fn set(
        &self,
        conn: &mut StoreConnection<'_>,
        triggers: &'static dyn Triggers,
        text: Option<String>,
    ) -> Result<()> {
        if self.is(text.as_deref()) {
            return Ok(());
        }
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
