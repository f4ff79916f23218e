//! From saved changes to events. A change goes in the transaction that stores its events, so each
//! gives them exactly once.

use std::panic::AssertUnwindSafe;

use futures_util::FutureExt;
use thorn_core::internal::{NewEvent, from_micros, panic_message};
use thorn_core::{Context, Error as ThornError};

use super::install::decoder;
use super::{EVENT, ParkedChange, SavedChange};
use crate::connection::{Fields, Session};
use crate::error::Result;
use crate::sql::Sql;
use crate::store::{self, MetaLock, atomically};
use crate::thorn::CaptureSetup;

const BATCH: usize = 500;
const BATCH_BYTES: i64 = 8 << 20;

/// Works on the oldest changes of the models that this process knows, and says whether any were found.
pub(crate) async fn process(session: &mut dyn Session, setup: &CaptureSetup) -> Result<bool> {
    if setup.captured.is_empty() || waiting(setup, "1", 1).ints(session).await?.is_empty() {
        return Ok(false);
    }
    atomically(session, async |session| {
        // The lock keeps two workers from storing one row's events out of order.
        MetaLock::lock(session, &setup.clock).await?;
        let size = ["old_row", "new_row"]
            .map(|row| format!("coalesce({}, 0)", session.dialect().byte_length(row)))
            .join(" + ");
        let sizes = waiting(setup, &size, BATCH).ints(session).await?;
        let columns = "id, resource, action, columns, old_row, new_row, context, created_at";
        let batch = waiting(setup, columns, store::how_many_fit(sizes.into_iter(), BATCH_BYTES))
            .load(session, read)
            .await?;
        let alike = |a: &SavedChange, b: &SavedChange| {
            (&a.resource, &a.context, a.action == EVENT)
                == (&b.resource, &b.context, b.action == EVENT)
        };
        for run in batch.chunk_by(alike) {
            if convert(session, run, setup).await?.is_err() {
                for change in run {
                    if let Err(error) =
                        convert(session, std::slice::from_ref(change), setup).await?
                    {
                        park(session, change, &error).await?;
                    }
                }
            }
        }
        Ok(true)
    })
    .await
}

fn waiting(setup: &CaptureSetup, columns: &str, limit: usize) -> Sql<'static> {
    let names = vec!["?"; setup.captured.len()].join(", ");
    let select = Sql::new(format!(
        "SELECT {columns} FROM thorn_changes WHERE error IS NULL AND resource IN ({names}) ORDER BY id"
    ));
    setup.captured.iter().fold(select, |select, model| select.bind(model.name())).limit(limit)
}

fn read(row: &mut Fields<'_>) -> SavedChange {
    SavedChange {
        id: row.int(),
        resource: row.text(),
        action: row.int(),
        columns: row.text(),
        old: row.maybe_text(),
        new: row.maybe_text(),
        context: row.maybe_text(),
        created_at: row.int(),
    }
}

/// The inner error is why the changes give no events. Nothing of them has been stored then.
async fn convert(
    session: &mut dyn Session,
    changes: &[SavedChange],
    setup: &CaptureSetup,
) -> Result<Result<(), String>> {
    session.begin("").await?;
    let error = match AssertUnwindSafe(events(session, changes, setup)).catch_unwind().await {
        Ok(Ok(events)) => {
            let (times, events): (Vec<_>, Vec<_>) =
                events.into_iter().map(|(index, event)| (changes[index].created_at, event)).unzip();
            store::append_dated(session, &events, &times).await?;
            let ids: Vec<_> = changes.iter().map(|change| change.id).collect();
            Sql::new("DELETE FROM thorn_changes WHERE id")
                .append(session.dialect().among(&ids))
                .execute(session)
                .await?;
            return Ok(Ok(session.commit().await?));
        }
        Ok(Err(error)) => error.to_string(),
        Err(panic) => panic_message(&*panic),
    };
    session.rollback().await?;
    Ok(Err(error))
}

/// The changes are of one model and have one context.
async fn events(
    session: &mut dyn Session,
    changes: &[SavedChange],
    setup: &CaptureSetup,
) -> Result<Vec<(usize, NewEvent)>> {
    let damaged = |_| ThornError::Store("the saved change is damaged".into());
    let first = &changes[0];
    if first.action == EVENT {
        let stored = changes.iter().map(|change| {
            serde_json::from_str(change.new.as_deref().unwrap_or_default()).map_err(damaged)
        });
        return Ok(stored.collect::<Result<Vec<_>, _>>()?.into_iter().enumerate().collect());
    }
    let context: Context = first
        .context
        .as_deref()
        .map(serde_json::from_str)
        .transpose()
        .map_err(damaged)?
        .unwrap_or_default();
    match setup.captured.iter().find(|model| model.name() == first.resource) {
        Some(model) => {
            decoder(session, *model)?.events(session, changes, setup.environment(&context)).await
        }
        None => Ok(Vec::new()),
    }
}

async fn park(session: &mut dyn Session, change: &SavedChange, error: &str) -> Result<()> {
    tracing::error!(
        change = change.id,
        resource = change.resource,
        error,
        "a saved change gives no events, and is parked"
    );
    Sql::new("UPDATE thorn_changes SET error = ? WHERE id = ?")
        .bind(error.replace('\0', " "))
        .bind(change.id)
        .execute(session)
        .await?;
    Ok(())
}

pub(crate) async fn parked(session: &mut dyn Session, limit: usize) -> Result<Vec<ParkedChange>> {
    let select = Sql::new(
        "SELECT id, resource, error, created_at FROM thorn_changes WHERE error IS NOT NULL ORDER BY id"
    ).limit(limit);
    let read = |row: &mut Fields<'_>| ParkedChange {
        id: row.int(),
        resource: row.text(),
        error: row.text(),
        created_at: from_micros(row.int()),
    };
    Ok(select.load(session, read).await?)
}

pub(crate) async fn retry(session: &mut dyn Session) -> Result<usize> {
    Ok(Sql::new("UPDATE thorn_changes SET error = NULL WHERE error IS NOT NULL")
        .execute(session)
        .await?)
}

pub(crate) async fn discard(session: &mut dyn Session, id: i64) -> Result<()> {
    match Sql::new("DELETE FROM thorn_changes WHERE error IS NOT NULL AND id = ?")
        .bind(id)
        .execute(session)
        .await?
    {
        0 => Err(ThornError::NotFound(format!("parked change {id}")).into()),
        _ => Ok(()),
    }
}
