//! Thorn's own tables on PostgreSQL, where a batch of rows is one array for each column.

use super::Array;
use crate::backend::Dialect;
use crate::capture::Triggers;
use crate::connection::{ResultFuture, Session};
use crate::sql::{Rows, Sql, Value};

pub(super) struct PgDialect;

impl Dialect for PgDialect {
    fn migrations(&self) -> &'static [&'static str] {
        &[include_str!("up.sql")]
    }

    fn teardown(&self) -> &'static str {
        "DROP FUNCTION thorn_capture CASCADE;\n"
    }

    fn count_meta_tables(&self) -> &'static str {
        "SELECT count(to_regclass('thorn_meta'))"
    }

    fn begin_migration<'c>(&self, session: &'c mut dyn Session) -> ResultFuture<'c, ()> {
        // The lock's number is "thorn" in ASCII.
        let begin =
            "BEGIN ISOLATION LEVEL READ COMMITTED; SELECT pg_advisory_xact_lock(499968733806)";
        Box::pin(async move { Ok(session.begin(begin).await?) })
    }

    /// A queue grows and drains faster than its statistics follow, and each of these statements has
    /// an index made for it. The timeout frees the locks of a worker that was frozen.
    fn begin_store(&self) -> &'static str {
        "BEGIN ISOLATION LEVEL READ COMMITTED; SET LOCAL enable_seqscan = off; SET \
         LOCAL enable_bitmapscan = off; \
         SET LOCAL enable_hashjoin = off; SET LOCAL enable_mergejoin = off; SET LOCAL jit = off; \
         SET LOCAL idle_in_transaction_session_timeout = '15s'"
    }

    fn allow_slow_client(&self) -> Option<&'static str> {
        Some("SET LOCAL idle_in_transaction_session_timeout = 0")
    }

    fn now(&self) -> Sql<'static> {
        Sql::new("(date_part('epoch', clock_timestamp()) * 1000000)::bigint")
    }

    fn among(&self, ids: &[i64]) -> Sql<'static> {
        Sql::new(" = ANY(?)")
            .bind(Value::Array(Array::Int(ids.iter().copied().map(Some).collect())))
    }

    fn batch_rows(&self) -> usize {
        10_000
    }

    fn table_of<'a>(&self, rows: Rows<'a>) -> Sql<'a> {
        let alias = format!(") v({})", rows.columns.join(", "));
        if rows.len() == 1 {
            return Sql::new("(VALUES ").append(rows.tuples(None)).push(&alias);
        }
        let width = rows.columns.len();
        let empty = |first: &Value<'_>| match first {
            Value::Text(_) => Array::Text(Vec::with_capacity(rows.len())),
            Value::Bytes(_) => Array::Bytes(Vec::with_capacity(rows.len())),
            _ => Array::Int(Vec::with_capacity(rows.len())),
        };
        let mut arrays: Vec<_> = rows.values[..width].iter().map(empty).collect();
        for (index, value) in rows.values.into_iter().enumerate() {
            match (&mut arrays[index % width], value) {
                (Array::Int(column), Value::Int(value)) => column.push(value),
                (Array::Text(column), Value::Text(value)) => column.push(value),
                (Array::Bytes(column), Value::Bytes(value)) => column.push(value),
                _ => unreachable!("every row is made by the same expression"),
            }
        }
        let unnest = Sql::new(format!("unnest({}{alias}", vec!["?"; width].join(", ")));
        arrays.into_iter().map(Value::Array).fold(unnest, Sql::bind)
    }

    fn values_of<'a>(&self, rows: Rows<'a>, last: Option<&Sql<'a>>) -> Sql<'a> {
        if rows.len() == 1 {
            return Sql::new("VALUES ").append(rows.tuples(last));
        }
        let select = last
            .into_iter()
            .fold(Sql::new("SELECT *"), |select, last| select.push(", ").append(last.clone()));
        select.push(" FROM ").append(self.table_of(rows))
    }

    fn skip_repeated_events(&self) -> &'static str {
        " ON CONFLICT DO NOTHING"
    }

    fn triggers(&self) -> Option<&'static dyn Triggers> {
        Some(&super::capture::PgTriggers)
    }

    fn notify_and_listen(&self) -> Option<[&'static str; 2]> {
        Some(["NOTIFY thorn", "LISTEN thorn"])
    }
}
