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

row_struct! {
    struct OpenTransaction {
        id: i64,
        age: Micros,
    }
}

pub(super) async fn oldest(session: &mut dyn Session) -> Result<Option<OldSnapshot>> {
    let found = load_rows(session, &Sql::new(SELECT_OLDEST).uncached()).await?.pop();
    Ok(found.map(|OpenTransaction { id, age }| OldSnapshot {
        holder: format!("the connection with id {id}; end its transaction, as with KILL {id}"),
        age: Some(age),
    }))
}
