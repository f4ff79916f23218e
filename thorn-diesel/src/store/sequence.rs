//! The sequence numbers of numbered series, which are those that the user names. Fan-out gives
//! them, under the lock on `thorn_meta`.

use std::collections::HashMap;

use thorn_core::internal::{EventFlags, Micros, StoredEvent};

use super::StoreConnection;
use crate::error::Result;
use crate::sql::{params, row_struct, statements};

statements! {
    SELECT_COUNTERS = "
        SELECT s.id, s.last_number
        FROM (VALUES (:digest), ...) v
        JOIN thorn_series s ON s.id = v.digest";

    INSERT_COUNTERS = "
        INSERT INTO thorn_series (id, last_number, used_at)
        VALUES (:digest, :last_number, :used_at), ...";

    UPDATE_COUNTERS = "
        UPDATE thorn_series
        SET last_number = v.last_number, used_at = v.used_at
        FROM (VALUES (:digest, :last_number, :used_at), ...) v
        WHERE thorn_series.id = v.digest";

    DELETE_COUNTER = "DELETE FROM thorn_series WHERE id = :digest";
}

/// The last number of each series, by its digest. It is 0 for a series that has ended.
type Counters = HashMap<[u8; 16], i64>;

row_struct! {
    struct CounterRow {
        id: [u8; 16],
        last_number: i64,
    }
}

/// Sets `sequence` in those of `events` that are in a numbered series.
pub(super) async fn number<'e>(
    conn: &mut StoreConnection<'_>,
    events: impl Iterator<Item = &'e mut StoredEvent>,
    now: Micros,
) -> Result<()> {
    let numbered: Vec<_> = events
        .filter(|event| event.flags.contains(EventFlags::NUMBERED))
        .filter_map(|event| Some((event.series_digest()?, event)))
        .collect();
    let mut counters: Counters = numbered.iter().map(|(digest, _)| (*digest, 0)).collect();
    let stored = load(conn, &counters).await?;
    counters.extend(&stored);
    for (digest, event) in numbered {
        let counter = counters.entry(digest).or_default();
        *counter += 1;
        event.sequence = Some(*counter);
        if event.flags.contains(EventFlags::END_SERIES) {
            *counter = 0;
        }
    }
    save(conn, &counters, &stored, now).await
}

/// The stored counters of the series in `wanted`.
async fn load(conn: &mut StoreConnection<'_>, wanted: &Counters) -> Result<Counters> {
    let digests = wanted.keys().map(|digest| params! { digest: *digest });
    let rows: Vec<CounterRow> = conn.load(SELECT_COUNTERS.bind_rows(digests)).await?;
    Ok(rows.into_iter().map(|row| (row.id, row.last_number)).collect())
}

async fn save(
    conn: &mut StoreConnection<'_>,
    counters: &Counters,
    stored: &Counters,
    now: Micros,
) -> Result<()> {
    let mut changed = Vec::new();
    let mut new = Vec::new();
    for (&digest, &last_number) in counters {
        let row = params! { digest: digest, last_number: last_number, used_at: now };
        match (stored.contains_key(&digest), last_number) {
            (true, 0) => {
                conn.execute(DELETE_COUNTER.bind(params! { digest: digest })).await?;
            }
            (true, _) => changed.push(row),
            (false, 0) => {}
            (false, _) => new.push(row),
        }
    }
    conn.execute(UPDATE_COUNTERS.bind_rows(changed)).await?;
    conn.execute(INSERT_COUNTERS.bind_rows(new)).await?;
    Ok(())
}
