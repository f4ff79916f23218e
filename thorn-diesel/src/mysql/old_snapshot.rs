//! What keeps InnoDB from purging: the oldest open transaction, in any database of the server.

use thorn_core::internal::Micros;

use crate::connection::{Session, load_rows};
use crate::error::Result;
use crate::sql::{Sql, row_struct};
use crate::store::OldSnapshot;

/// It needs the `PROCESS` privilege. The start is in whole seconds, by the server's own time zone.
const SELECT_OLDEST: &str = "
    SELECT CAST(trx_mysql_thread_id AS SIGNED) AS id,
        timestampdiff(MICROSECOND, trx_started, convert_tz(now(6), @@time_zone, 'SYSTEM')) AS age
    FROM information_schema.innodb_trx
    WHERE trx_mysql_thread_id NOT IN (0, connection_id())
    ORDER BY trx_started
    LIMIT 1";

/// InnoDB serves its last copy of that table until nobody has read it for a tenth of a second.
const WAIT_FOR_FRESH_COPY: &str = "DO sleep(0.15)";

const TRIES: u32 = 10;

row_struct! {
    struct OpenTransaction {
        id: i64,
        age: Micros,
    }
}

pub(super) async fn oldest(session: &mut dyn Session) -> Result<Option<OldSnapshot>> {
    let found = load_oldest(session).await?;
    Ok(found.map(|OpenTransaction { id, age }| OldSnapshot {
        holder: format!("the connection with id {id}; end its transaction, as with KILL {id}"),
        age: Some(age),
    }))
}

/// MySQL fills the whole table for each read, with the text of every statement that is running, and
/// fails if one of those has a character of four bytes, such as an emoji. Most statements are gone a moment later.
async fn load_oldest(session: &mut dyn Session) -> Result<Option<OpenTransaction>> {
    let mut tries_left = TRIES;
    loop {
        match load_rows(session, &Sql::new(SELECT_OLDEST).uncached()).await {
            Err(error) if tries_left > 1 && error.to_string().contains("Cannot convert string") => {
                tries_left -= 1;
                session.batch(WAIT_FOR_FRESH_COPY).await?;
            }
            rows => return Ok(rows?.pop()),
        }
    }
}
