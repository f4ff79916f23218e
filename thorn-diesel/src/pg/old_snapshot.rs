//! What keeps PostgreSQL from vacuuming: a session, a prepared transaction or a replication slot.

use thorn_core::internal::Micros;

use crate::connection::{Session, load_rows};
use crate::error::Result;
use crate::sql::{Sql, row_struct};
use crate::store::OldSnapshot;

/// The time is hidden for the sessions of other roles, and a slot or a standby has none. For those,
/// the number of transactions since has to do.
const SELECT_OLDEST: &str = "
    SELECT holder, (date_part('epoch', clock_timestamp() - since) * 1000000)::bigint AS age
    FROM (
        SELECT format('the session with pid %s (%s); end its transaction, as with \
                pg_terminate_backend(%s)', pid, concat_ws(', ', usename, state), pid) AS holder,
            xact_start AS since, greatest(age(backend_xmin), age(backend_xid)) AS transactions
        FROM pg_stat_activity
        WHERE pid <> pg_backend_pid() AND (datname = current_database() OR datname IS NULL)
            AND backend_type IS DISTINCT FROM 'autovacuum worker'
        UNION ALL
        SELECT format('the prepared transaction %L; commit it or roll it back', gid),
            prepared, age(transaction)
        FROM pg_prepared_xacts WHERE database = current_database()
        UNION ALL
        SELECT format('the replication slot %L; let its standby catch up, or drop it', slot_name),
            NULL, age(xmin)
        FROM pg_replication_slots
    ) holders
    WHERE transactions >= CASE WHEN since IS NULL THEN 10000 ELSE 0 END
    ORDER BY transactions DESC, since
    LIMIT 1";

row_struct! {
    struct Holder {
        holder: String,
        age: Option<Micros>,
    }
}

pub(super) async fn oldest(session: &mut dyn Session) -> Result<Option<OldSnapshot>> {
    let found = load_rows(session, &Sql::new(SELECT_OLDEST).uncached()).await?.pop();
    Ok(found.map(|Holder { holder, age }| OldSnapshot { holder, age }))
}
