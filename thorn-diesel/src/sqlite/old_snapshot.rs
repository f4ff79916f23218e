//! A reader that keeps SQLite from moving its write-ahead log into the database.

use crate::connection::{Session, load_rows};
use crate::error::Result;
use crate::sql::{Sql, row_struct};
use crate::store::OldSnapshot;

/// Twice the size at which SQLite empties the log by itself.
const MAX_PAGES_BEHIND: i64 = 2000;

row_struct! {
    struct Checkpoint {
        log: i64,
        checkpointed: i64,
    }
}

/// SQLite does not say who reads or since when. A checkpoint, which waits for nobody, shows how far
/// behind the oldest reader is.
pub(super) async fn oldest(session: &mut dyn Session) -> Result<Option<OldSnapshot>> {
    let checkpoint = Sql::new("PRAGMA wal_checkpoint(PASSIVE)").uncached();
    let behind = load_rows(session, &checkpoint).await?.pop();
    let behind = behind.map_or(0, |Checkpoint { log, checkpointed }| log - checkpointed);
    Ok((behind > MAX_PAGES_BEHIND).then(|| OldSnapshot {
        holder: format!(
            "a connection that reads the file, {behind} pages behind; find the process that has it \
             open, and end its transaction"
        ),
        age: None,
    }))
}
