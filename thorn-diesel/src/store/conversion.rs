//! Replacing saved changes by their events. A change is deleted in the transaction that stores its
//! events, so it gives them exactly once, however many workers have converted it.

use std::collections::HashMap;

use thorn_core::internal::{EventId, NewEvent};
use uuid::Uuid;

use super::changes::{self, SavedChange};
use super::parts::{Refused, run_in_parts, to_ascii};
use super::pins::{self, Pins, Source};
use super::{MetaLock, StoreConnection, events, id_sequences};
use crate::error::Result;
use crate::sql::{params, row_struct, statements};

statements! {
    SELECT_LATER_EVENTS = "
        SELECT id, uuid FROM thorn_events /* index PRIMARY */ WHERE id > :after ORDER BY id";
}

/// What became of some saved changes in one worker.
pub(crate) struct Conversion {
    /// One change, or all that one statement made to a join table.
    pub changes: Vec<SavedChange>,
    /// The error is why they give none.
    pub events: Result<Vec<NewEvent>, String>,
}

/// Stores the events of `conversions` in order, and parks the changes that failed.
pub(super) async fn store(
    conn: &mut StoreConnection<'_>,
    conversions: &[Conversion],
) -> Result<()> {
    let refused = run_in_parts(conn, conversions, async |conn, part| {
        conn.transaction(async |conn| store_together(conn, part).await).await
    });
    for Refused { item, error, .. } in refused.await? {
        let reason = to_ascii(item.events.as_ref().err().unwrap_or(&error.to_string()));
        let failed = [Conversion { changes: item.changes.clone(), events: Err(reason) }];
        conn.transaction(async |conn| store_together(conn, &failed).await).await?;
    }
    Ok(())
}

/// Passes over the changes that another worker has dealt with. Each worker starts from the oldest,
/// so the events of one row stay in order.
async fn store_together(conn: &mut StoreConnection<'_>, conversions: &[Conversion]) -> Result<()> {
    let ids = conversions.iter().flat_map(|one| &one.changes).map(|change| change.id);
    let current = changes::lock(conn, ids).await?;
    let mut converted = Vec::new();
    let mut done = Vec::new();
    for Conversion { changes, events } in conversions {
        // The whole row is compared, because SQLite gives the id of a deleted row to a later one.
        if changes.iter().any(|change| current.get(&change.id) != Some(change)) {
            continue;
        }
        match events {
            Ok(events) => {
                converted.extend(changes.first().map(|first| (first, events.as_slice())));
                done.extend(changes.iter().map(|change| change.id));
            }
            Err(error) => {
                for change in changes {
                    changes::park(conn, change, error).await?;
                }
            }
        }
    }
    append_events(conn, &converted).await?;
    changes::delete(conn, done).await
}

/// Inserts the events of each change, with its time and its pin.
async fn append_events(
    conn: &mut StoreConnection<'_>,
    converted: &[(&SavedChange, &[NewEvent])],
) -> Result<()> {
    let each_event = || {
        converted.iter().flat_map(|(change, events)| events.iter().map(move |one| (*change, one)))
    };
    let dated = Vec::from_iter(each_event().map(|(change, event)| (event, change.created_at)));
    if dated.is_empty() {
        return Ok(());
    }
    let last_before = pins::last_id(conn, Source::Events).await?;
    events::append_dated(conn, &dated).await?;

    // An edit pins changes under this lock, and then looks for events. So either its pins are read
    // here, or it sees these events.
    MetaLock::take(conn).await?;
    let pins =
        Pins::load(conn, Source::Changes, each_event().map(|(change, _)| change.id.0)).await?;
    let pinned = each_event()
        .filter_map(|(change, event)| Some((event.uuid, pins.revision_of(change.id.0)?)));
    pin_new_events(conn, last_before, pinned.collect()).await
}

row_struct! {
    struct LaterEvent {
        id: EventId,
        uuid: Uuid,
    }
}

/// Pins events that this transaction has inserted, and whose ids therefore follow `last_before`.
async fn pin_new_events(
    conn: &mut StoreConnection<'_>,
    last_before: i64,
    revisions: HashMap<Uuid, i64>,
) -> Result<()> {
    if revisions.is_empty() {
        return Ok(());
    }
    let later: Vec<LaterEvent> =
        conn.load(SELECT_LATER_EVENTS.bind(params! { after: last_before })).await?;
    let own = later.iter().filter_map(|event| Some((event.id.0, *revisions.get(&event.uuid)?)));
    let own = Vec::from_iter(own);
    if own.len() < revisions.len() {
        return Err(id_sequences::is_behind("thorn_events"));
    }
    pins::insert(conn, Source::Events, own).await
}
