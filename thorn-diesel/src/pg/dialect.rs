//! Thorn's own tables on PostgreSQL, where a batch of rows is one array for each column.

use std::time::Duration;

use super::old_snapshot;
use super::online_indexes;
use crate::connection::{ResultFuture, Session, load_value};
use crate::sql::{Array, Dialect, Rows, Sql, Value};
use crate::store::{Access, FormatStep, Migrations, OldSnapshot, Repeats, StoreDialect};

/// The most rows or ids for which a statement on the queue is kept prepared. For more, planning costs
/// little, and a plan that was made while the tables were small could cost much.
const MAX_PREPARED_BATCH: usize = 16;

/// A queue grows and drains faster than the planner's statistics follow, so the planner is held to the
/// index that each statement was written for.
const PLANNER_SETTINGS: [&str; 7] = [
    "enable_seqscan = off",
    "enable_bitmapscan = off",
    "enable_hashjoin = off",
    "enable_mergejoin = off",
    "enable_sort = off",
    "join_collapse_limit = 1",
    "jit = off",
];

/// Whose the server's session behind a connection is.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum PgDialect {
    /// It may be a user's, or one that a pooler lends for a transaction. Nothing stays behind in it.
    SharedSession,
    /// It is this connection's alone, and keeps its settings and its prepared statements.
    OwnSession,
}

impl Dialect for PgDialect {
    fn now(&self) -> Sql<'static> {
        Sql::new("(date_part('epoch', clock_timestamp()) * 1000000)::bigint")
    }

    fn in_ids(&self, ids: Vec<i64>) -> Sql<'static> {
        let is_large = ids.len() > MAX_PREPARED_BATCH;
        let array = Value::Array(Array::Int(ids.into_iter().map(Some).collect()));
        Sql::new("= ANY(?)").bind(array).uncached_if(is_large)
    }

    fn has_lateral_joins(&self) -> bool {
        true
    }

    fn max_batch_rows(&self) -> usize {
        10_000
    }

    fn rows_as_table<'a>(&self, rows: Rows<'a>) -> Sql<'a> {
        let is_large = rows.len() > MAX_PREPARED_BATCH;
        as_table(rows).uncached_if(is_large)
    }

    fn rows_to_insert<'a>(&self, rows: Rows<'a>, last: Option<&Sql<'a>>) -> Sql<'a> {
        if rows.len() == 1 {
            return Sql::new("VALUES ").append(rows.into_tuples(last));
        }
        let select = match last {
            Some(last) => Sql::new("SELECT *, ").append(last.clone()),
            None => Sql::new("SELECT *"),
        };
        select.push(" FROM ").append(as_table(rows))
    }
}

fn as_table(rows: Rows<'_>) -> Sql<'_> {
    let alias = format!(" v({})", rows.columns.join(", "));
    if rows.len() == 1 {
        return Sql::new("(VALUES ").append(rows.into_tuples(None)).push(")").push(&alias);
    }
    let unnest = Sql::new(format!("unnest({})", vec!["?"; rows.columns.len()].join(", ")));
    into_arrays(rows).into_iter().map(Value::Array).fold(unnest, Sql::bind).push(&alias)
}

/// One array for each column.
fn into_arrays(rows: Rows<'_>) -> Vec<Array<'_>> {
    let width = rows.columns.len();
    let empty_like = |first: &Value<'_>| match first {
        Value::Text(_) => Array::Text(Vec::with_capacity(rows.len())),
        Value::Bytes(_) => Array::Bytes(Vec::with_capacity(rows.len())),
        _ => Array::Int(Vec::with_capacity(rows.len())),
    };
    let mut arrays: Vec<_> = rows.values[..width].iter().map(empty_like).collect();
    for (index, value) in rows.values.into_iter().enumerate() {
        match (&mut arrays[index % width], value) {
            (Array::Int(column), Value::Int(value)) => column.push(value),
            (Array::Text(column), Value::Text(value)) => column.push(value),
            (Array::Bytes(column), Value::Bytes(value)) => column.push(value),
            _ => unreachable!("every row is made by the same expression"),
        }
    }
    arrays
}

impl Migrations for PgDialect {
    fn migrations(&self) -> &'static [FormatStep] {
        &[
            FormatStep { indexes: "", tables: include_str!("up.sql") },
            FormatStep {
                indexes: include_str!("up_2_indexes.sql"),
                tables: include_str!("up_2.sql"),
            },
        ]
    }

    /// `SQL_ASCII` converts nothing, and so keeps UTF-8 as it is.
    fn text_fault<'c>(&self, session: &'c mut dyn Session) -> ResultFuture<'c, Option<String>> {
        Box::pin(async move {
            let query = Sql::new("SELECT current_setting('server_encoding')");
            let encoding: String = load_value(session, &query).await?;
            Ok((encoding != "UTF8" && encoding != "SQL_ASCII").then(|| {
                format!(
                    "the database's encoding is {encoding}, which cannot hold all text that \
                     payloads and answers may have; use one that was created with ENCODING 'UTF8'"
                )
            }))
        })
    }

    fn build_indexes_online<'c>(
        &self,
        session: &'c mut dyn Session,
        spare: &'c mut dyn Session,
        indexes: &'static str,
    ) -> ResultFuture<'c, bool> {
        Box::pin(async move { online_indexes::build(session, spare, indexes).await.map(|()| true) })
    }

    fn teardown(&self) -> &'static str {
        include_str!("teardown.sql")
    }

    fn begin_migration<'c>(&self, session: &'c mut dyn Session) -> ResultFuture<'c, ()> {
        // The lock's number is "thorn" in ASCII.
        let begin =
            "BEGIN ISOLATION LEVEL READ COMMITTED; SELECT pg_advisory_xact_lock(499968733806)";
        Box::pin(async move { Ok(session.begin(begin).await?) })
    }
}

/// What the store's statements run under, with `verb` before each setting.
fn settings(verb: &str, limit: Option<Duration>) -> String {
    let limits = match limit.map(|limit| limit.as_millis()) {
        Some(millis) => vec![
            format!("statement_timeout = {millis}"),
            format!("idle_in_transaction_session_timeout = {millis}"),
            format!("application_name = 'thorn, at most {millis} ms'"),
        ],
        None => vec!["idle_in_transaction_session_timeout = 0".to_owned()],
    };
    let all = PLANNER_SETTINGS.into_iter().chain(limits.iter().map(String::as_str));
    Vec::from_iter(all.map(|setting| format!("{verb} {setting}"))).join("; ")
}

impl StoreDialect for PgDialect {
    fn begin(&self, access: Access, limit: Option<Duration>) -> String {
        let mut begin = "BEGIN ISOLATION LEVEL READ COMMITTED".to_owned();
        if self.sets_up_each_transaction() {
            begin = format!("{begin}; {}", settings("SET LOCAL", limit));
        }
        match access {
            Access::Volatile => format!("{begin}; SET LOCAL synchronous_commit = off"),
            Access::ReadOnly | Access::ReadWrite => begin,
        }
    }

    fn make_durable(&self) -> Option<&'static str> {
        Some("SET LOCAL synchronous_commit TO DEFAULT")
    }

    /// Left to itself, PostgreSQL plans a prepared statement anew each time if it has an array or a
    /// `LIMIT`, whose size it would otherwise have to guess.
    fn set_up_session(&self, limit: Duration) -> Option<String> {
        (*self == Self::OwnSession).then(|| {
            format!("{}; SET plan_cache_mode = force_generic_plan", settings("SET", Some(limit)))
        })
    }

    fn sets_up_each_transaction(&self) -> bool {
        *self == Self::SharedSession
    }

    fn discard_plans(&self) -> Option<&'static str> {
        (*self == Self::OwnSession).then_some("DISCARD PLANS")
    }

    fn limit_lock_wait(&self, limit: Duration) -> Option<String> {
        Some(format!("SET LOCAL lock_timeout = {}", limit.as_millis()))
    }

    /// Neither timeout ends a session whose client froze in the middle of a message, or stopped
    /// reading a result. Such a transaction is known by the name that `settings` gave it.
    fn end_overdue_transactions(&self) -> Option<&'static str> {
        Some(
            "SELECT pg_terminate_backend(pid) FROM pg_stat_activity
            WHERE datname = current_database() AND usename = session_user
                AND xact_start < clock_timestamp() - interval '2 milliseconds'
                    * substring(application_name FROM '^thorn, at most ([0-9]{1,9}) ms$')::int",
        )
    }

    fn select_column_names(&self) -> &'static str {
        "SELECT attname::text
        FROM (SELECT ? AS schema, ? AS name) wanted
        JOIN pg_class ON relname = wanted.name
        JOIN pg_namespace ON pg_namespace.oid = relnamespace
        JOIN pg_attribute ON attrelid = pg_class.oid AND attnum > 0 AND NOT attisdropped
        WHERE coalesce(nspname = wanted.schema, pg_table_is_visible(pg_class.oid))"
    }

    fn oldest_snapshot<'c>(
        &self,
        session: &'c mut dyn Session,
    ) -> ResultFuture<'c, Option<OldSnapshot>> {
        Box::pin(old_snapshot::oldest(session))
    }

    fn has_writing_queries(&self) -> bool {
        true
    }

    fn has_sequences(&self) -> bool {
        true
    }

    fn repeats(&self) -> Repeats {
        Repeats::KeyIsReturned
    }

    fn notify(&self) -> Option<&'static str> {
        Some("NOTIFY thorn")
    }

    fn listen(&self) -> Option<&'static str> {
        Some("LISTEN thorn")
    }
}
