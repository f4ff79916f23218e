//! Building a migration's indexes while the application goes on writing.

use std::time::Duration;

use crate::connection::{Session, load_value};
use crate::error::Result;
use crate::sql::Sql;

const CREATE_INDEX: &str = "CREATE INDEX IF NOT EXISTS ";

/// One more than the number of the migrations' own lock.
const TRY_LOCK: &str = "SELECT pg_try_advisory_xact_lock(499968733807)::int";

const COUNT_INVALID: &str =
    "SELECT count(*) FROM pg_index WHERE indexrelid = to_regclass(?) AND NOT indisvalid";

/// Runs each `CREATE INDEX` of `script` concurrently. It can be run again after any interruption.
///
/// A concurrent build cannot run in a transaction, and a lock of the session would be lost behind a
/// pooler. So the lock that keeps other processes out is held by a transaction on `spare`.
pub(super) async fn build(
    session: &mut dyn Session,
    spare: &mut dyn Session,
    script: &str,
) -> Result<()> {
    take_lock(spare).await?;
    for definition in index_definitions(script) {
        let name = definition.split(' ').next().unwrap_or_default();
        // A build that was cut short leaves an index that exists, but is not used.
        if load_value::<i64>(session, &Sql::new(COUNT_INVALID).bind(name)).await? > 0 {
            session.batch(&format!("DROP INDEX CONCURRENTLY {name}")).await?;
        }
        tracing::info!(name, "building an index, after the transactions that are open now");
        session.batch(&format!("CREATE INDEX CONCURRENTLY IF NOT EXISTS {definition}")).await?;
    }
    Ok(spare.commit().await?)
}

/// A concurrent build waits for the end of every transaction that it has seen with a snapshot. So no
/// process may wait for this lock inside a transaction, and the holder must keep no snapshot.
async fn take_lock(spare: &mut dyn Session) -> Result<()> {
    loop {
        spare.begin("BEGIN ISOLATION LEVEL READ COMMITTED").await?;
        if load_value::<i64>(spare, &Sql::new(TRY_LOCK)).await? == 1 {
            return Ok(spare.batch(RELEASE_SNAPSHOT).await?);
        }
        spare.rollback().await?;
        std::thread::sleep(Duration::from_millis(100));
    }
}

/// Any statement without parameters closes the last query's portal, and so ends its snapshot. This
/// one also lets the transaction, and its lock, stay idle for as long as the builds take.
const RELEASE_SNAPSHOT: &str = "SET LOCAL idle_in_transaction_session_timeout = 0";

/// What follows [`CREATE_INDEX`] in each statement, starting with the name.
fn index_definitions(script: &str) -> impl Iterator<Item = &str> {
    script.split(CREATE_INDEX).skip(1).filter_map(|rest| rest.split(';').next())
}
