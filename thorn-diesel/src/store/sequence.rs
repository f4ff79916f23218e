//! The sequence numbers of numbered series, which are those that the user names. Fan-out gives
//! them, under the lock on `thorn_meta`.

use std::collections::{HashMap, HashSet};

use thorn_core::internal::{EventFlags, EventId, Micros, SeriesId, StoredEvent};

use super::{MetaLock, StoreConnection};
use crate::error::Result;
use crate::sql::{Param, params, row_struct, statements};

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

    SELECT_SERIES_OF_EVENTS = "
        SELECT tenant, source, series, subject, flags FROM thorn_events /* index PRIMARY */
        WHERE id IN (:ids) AND sequence IS NOT NULL";

    MARK_COUNTERS_USED = "
        UPDATE thorn_series
        SET used_at = v.used_at
        FROM (VALUES (:digest, :used_at), ...) v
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
        .filter_map(|event| Some((event.series_id()?.0, event)))
        .collect();
    if numbered.is_empty() {
        return Ok(());
    }
    // Given a second time, after a crash, the numbers could differ from those that were sent.
    conn.session.batch_if(conn.dialect.make_durable()).await?;
    let mut counters: Counters = numbered.iter().map(|(digest, _)| (*digest, 0)).collect();
    let stored = load(conn, &counters).await?;
    counters.extend(&stored);
    for (digest, event) in numbered {
        let counter = counters.entry(digest).or_default();
        *counter += 1;
        event.sequence = Some(*counter);
        if event.ends_series() {
            *counter = 0;
        }
    }
    save(conn, &counters, &stored, now).await
}

row_struct! {
    struct SeriesOfEvent {
        tenant: String,
        source: String,
        series: String,
        subject: Option<String>,
        flags: EventFlags,
    }
}

impl SeriesOfEvent {
    fn id(&self) -> SeriesId {
        SeriesId::new(&self.tenant, &self.source, &self.series, self.subject.as_deref(), self.flags)
    }
}

/// Keeps the counters of those of `events` that still exist from being purged. A receiver that has
/// yet to get an event of a series must not see its numbers start again.
pub(super) async fn keep_counters(
    conn: &mut StoreConnection<'_>,
    events: &[EventId],
) -> Result<()> {
    let select = SELECT_SERIES_OF_EVENTS.bind(params! { ids: Param::list(events.iter().copied()) });
    let numbered: Vec<SeriesOfEvent> = conn.load(select).await?;
    let digests: HashSet<_> = numbered.iter().map(|one| one.id().0).collect();
    if digests.is_empty() {
        return Ok(());
    }
    conn.transaction(async |conn| {
        let now = MetaLock::take(conn).await?.now;
        let rows = digests.into_iter().map(|digest| params! { digest: digest, used_at: now });
        conn.execute(MARK_COUNTERS_USED.bind_rows(rows)).await?;
        Ok(())
    })
    .await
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
