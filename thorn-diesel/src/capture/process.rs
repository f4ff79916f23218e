//! From saved changes to events. A change is deleted in the transaction that stores its events, so
//! it gives them exactly once.

use std::panic::AssertUnwindSafe;

use futures_util::FutureExt;
use serde::de::DeserializeOwned;
use thorn_core::internal::{EventEnvironment, NewEvent, panic_message};
use thorn_core::{Context, Error as ThornError};

use super::Capture;
use crate::connection::Session;
use crate::error::Result;
use crate::store::{self, MetaLock, SavedAction, SavedChange, StoreConnection, changes};

/// How converting some changes ended, unless the database itself failed.
enum Conversion {
    Stored,
    /// Nothing was stored, for this reason.
    Failed(String),
}

impl Capture {
    /// Converts the oldest changes of the captured models, and says whether there were any.
    pub(super) async fn process_oldest(&self, conn: &mut StoreConnection<'_>) -> Result<bool> {
        let resources: Vec<_> = self.models.iter().map(|model| model.name()).collect();
        if !changes::any(conn, &resources).await? {
            return Ok(false);
        }
        conn.transaction(async |conn| {
            // The lock keeps two workers from storing one row's events out of order.
            MetaLock::take(conn).await?;
            for run in changes::oldest(conn, &resources).await?.chunk_by(convert_together) {
                if let Conversion::Failed(_) = self.convert(conn, run).await? {
                    self.convert_one_by_one(conn, run).await?;
                }
            }
            Ok(true)
        })
        .await
    }

    /// Parks the changes that fail, so that they hold no other back.
    async fn convert_one_by_one(
        &self,
        conn: &mut StoreConnection<'_>,
        run: &[SavedChange],
    ) -> Result<()> {
        for change in run {
            if let Conversion::Failed(error) =
                self.convert(conn, std::slice::from_ref(change)).await?
            {
                tracing::error!(
                    change = change.id.0,
                    resource = change.resource,
                    error,
                    "a saved change gives no events, and is parked"
                );
                changes::park(conn, change, &error).await?;
            }
        }
        Ok(())
    }

    /// Replaces changes by their events, in a savepoint.
    async fn convert(
        &self,
        conn: &mut StoreConnection<'_>,
        run: &[SavedChange],
    ) -> Result<Conversion> {
        conn.session.begin("BEGIN").await?;
        let built = AssertUnwindSafe(self.build_events(conn.session, run)).catch_unwind().await;
        let reason = match built {
            Ok(Ok(events)) => {
                let dated: Vec<_> = events
                    .into_iter()
                    .map(|(index, event)| (event, run[index].created_at))
                    .collect();
                store::append_dated(conn, &dated).await?;
                changes::delete(conn, run).await?;
                conn.session.commit().await?;
                return Ok(Conversion::Stored);
            }
            Ok(Err(error)) => error.to_string(),
            Err(panic) => panic_message(&*panic),
        };
        conn.session.rollback().await?;
        Ok(Conversion::Failed(reason))
    }

    /// The events of changes that [`convert_together`], each with the index of its change.
    async fn build_events(
        &self,
        session: &mut dyn Session,
        run: &[SavedChange],
    ) -> Result<Vec<(usize, NewEvent)>> {
        let first = &run[0];
        if first.action == SavedAction::Event {
            let events =
                run.iter().map(|change| from_json(change.new_row.as_deref().unwrap_or_default()));
            return events.enumerate().map(|(index, event)| Ok((index, event?))).collect();
        }
        let context = match &first.context {
            Some(json) => from_json(json)?,
            None => Context::new(),
        };
        let Some(model) = self.models.iter().find(|model| model.name() == first.resource) else {
            return Ok(Vec::new());
        };
        let environment = EventEnvironment { options: &self.options, context: &context };
        self.decoder(session, *model)?.events(session, run, environment).await
    }
}

/// Whether two changes have one model and one context, and are both changes or both finished events.
fn convert_together(a: &SavedChange, b: &SavedChange) -> bool {
    let is_event = |change: &SavedChange| change.action == SavedAction::Event;
    a.resource == b.resource && a.context == b.context && is_event(a) == is_event(b)
}

fn from_json<T: DeserializeOwned>(json: &str) -> Result<T> {
    serde_json::from_str(json)
        .map_err(|_| ThornError::Store("the saved change is damaged".into()).into())
}
