//! The store's connection when there is no libpq: tokio-postgres, used directly.
//!
//! diesel-async names every statement and prepares it in a round trip of its own, which PgBouncer
//! cannot follow. This sends each as one unnamed statement, until it is told that it may keep them.

use std::collections::hash_map::{Entry, HashMap};
use std::future::poll_fn;
use std::num::NonZeroU32;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use diesel::QueryResult;
use diesel::connection::{TransactionDepthChange, TransactionManagerStatus};
use diesel::pg::{Pg, PgMetadataLookup, PgTypeMetadata, PgValue};
use diesel::query_builder::QueryFragment;
use diesel::query_builder::bind_collector::RawBytesBindCollector;
use diesel::result::Error as DieselError;
use futures_util::TryStreamExt;
use thorn_core::BoxError;
use tokio::sync::mpsc;
use tokio_postgres::types::private::BytesMut;
use tokio_postgres::types::{FromSql, IsNull, ToSql, Type, to_sql_checked};
use tokio_postgres::{AsyncMessage, Client, RowStream, Statement};

use super::connect::{Socket, connect};
use super::error::to_diesel_error;
use crate::connection::{
    AnyRow, Cell, Driver, EachRow, LoadedRow, Query, QueryFuture, RowReader, Session, render,
};
use crate::sql::{Row, Sql};

pub(super) struct TokioPostgresConnection {
    client: Client,
    status: TransactionManagerStatus,
    notifications: mpsc::Receiver<()>,
    /// Why the connection ended. The client itself only learns that it did.
    ending: Arc<OnceLock<tokio_postgres::Error>>,
    /// By their text and the types of their values. `None` if none may be kept.
    prepared: Option<HashMap<(String, Vec<Type>), Statement>>,
}

impl TokioPostgresConnection {
    pub async fn open(url: &str) -> Result<Self, BoxError> {
        connect(url, Self::start).await
    }

    /// Starts the task that drives the socket.
    fn start(client: Client, mut socket: Socket) -> Self {
        let (notify, notifications) = mpsc::channel(1);
        let ending = Arc::<OnceLock<_>>::default();
        let note = ending.clone();
        tokio::spawn(async move {
            while let Some(message) = poll_fn(|context| socket.poll_message(context)).await {
                match message {
                    // If the channel is full, the notification in it stands for this one too.
                    Ok(AsyncMessage::Notification(_)) => _ = notify.try_send(()),
                    Ok(_) => {}
                    Err(error) => {
                        note.get_or_init(|| error);
                        break;
                    }
                }
            }
        });
        let status = TransactionManagerStatus::default();
        Self { client, status, notifications, ending, prepared: None }
    }

    pub fn keep_prepared(&mut self) {
        self.prepared.get_or_insert_default();
    }

    async fn send(
        &mut self,
        sql: String,
        values: Vec<(Encoded, Type)>,
        is_worth_keeping: bool,
    ) -> Result<RowStream, tokio_postgres::Error> {
        let Some(prepared) = self.prepared.as_mut().filter(|_| is_worth_keeping) else {
            return self.client.query_typed_raw(&sql, values).await;
        };
        let (values, types): (Vec<_>, Vec<_>) = values.into_iter().unzip();
        let statement = match prepared.entry((sql, types)) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(new) => {
                let (sql, types) = new.key();
                let statement = self.client.prepare_typed(sql, types).await?;
                new.insert(statement)
            }
        };
        self.client.query_raw(&*statement, values).await
    }

    fn failure(&self, error: tokio_postgres::Error) -> DieselError {
        to_diesel_error(self.ending.get().filter(|_| error.is_closed()).unwrap_or(&error))
    }

    /// Gives the number of rows, and what `read` makes of each.
    fn run<'c, T: Send + 'c>(
        &'c mut self,
        query: &dyn QueryFragment<Pg>,
        mut read: impl FnMut(AnyRow<'_, Pg>) -> QueryResult<T> + Send + 'c,
    ) -> QueryFuture<'c, (usize, Vec<T>)> {
        let mut bound = RawBytesBindCollector::<Pg>::new();
        let sql =
            query.collect_binds(&mut bound, &mut Inferring, &Pg).and_then(|()| Ok(render(query)?));
        let types = bound
            .metadata
            .iter()
            .map(|kind| kind.oid().ok().and_then(Type::from_oid).unwrap_or(Type::UNKNOWN));
        let values: Vec<_> = bound.binds.into_iter().map(Encoded).zip(types).collect();
        let is_worth_keeping = query.is_safe_to_cache_prepared(&Pg) == Ok(true);
        Box::pin(async move {
            let sent = self.send(sql?, values, is_worth_keeping).await;
            let failure = |error| self.failure(error);
            let mut rows = std::pin::pin!(sent.map_err(failure)?);
            let mut all = Vec::new();
            while let Some(row) = rows.try_next().await.map_err(failure)? {
                let cells = row.columns().iter().enumerate().map(|(index, column)| {
                    Ok((column.name(), row.try_get::<_, Undecoded<'_>>(index)?))
                });
                all.push(read(AnyRow::over(
                    &cells.collect::<Result<Vec<_>, _>>().map_err(failure)?,
                ))?);
            }
            Ok((rows.rows_affected().unwrap_or(0) as usize, all))
        })
    }

    /// Runs `outermost` to begin or end a transaction, or `inner` for a savepoint.
    fn change_level(
        &mut self,
        outermost: &str,
        inner: &str,
        change: TransactionDepthChange,
    ) -> QueryFuture<'_, ()> {
        let others = self.depth().map(|depth| {
            depth.saturating_sub(matches!(change, TransactionDepthChange::DecreaseDepth).into())
        });
        let sql = others.map(|others| if others == 0 { outermost } else { inner }.to_owned());
        Box::pin(async move {
            self.batch(&sql?).await?;
            self.status.transaction_state()?.change_transaction_depth(change)
        })
    }
}

impl AsRef<Client> for TokioPostgresConnection {
    fn as_ref(&self) -> &Client {
        &self.client
    }
}

impl Session for TokioPostgresConnection {
    fn batch<'c>(&'c mut self, sql: &'c str) -> QueryFuture<'c, ()> {
        Box::pin(async move {
            self.client.batch_execute(sql).await.map_err(|error| self.failure(error))
        })
    }

    fn execute_sql(&mut self, sql: &Sql<'_>) -> QueryFuture<'_, usize> {
        self.execute(Query::new().fragment(sql))
    }

    fn query_sql<'c>(
        &'c mut self,
        sql: &Sql<'_>,
        each: &'c mut EachRow<'_>,
    ) -> QueryFuture<'c, Vec<()>> {
        let pending = self
            .run(sql, move |row| each(&Row::new(&row)).map_err(DieselError::DeserializationError));
        Box::pin(async { Ok(pending.await?.1) })
    }

    fn begin<'c>(&'c mut self, sql: &'c str) -> QueryFuture<'c, ()> {
        self.change_level(sql, "SAVEPOINT thorn", TransactionDepthChange::IncreaseDepth)
    }

    fn commit(&mut self) -> QueryFuture<'_, ()> {
        self.change_level("COMMIT", "RELEASE thorn", TransactionDepthChange::DecreaseDepth)
    }

    fn rollback(&mut self) -> QueryFuture<'_, ()> {
        self.change_level(
            "ROLLBACK",
            "ROLLBACK TO thorn; RELEASE thorn",
            TransactionDepthChange::DecreaseDepth,
        )
    }

    fn status(&mut self) -> &mut TransactionManagerStatus {
        &mut self.status
    }

    fn abandon(&mut self, depth: u32) {
        crate::connection::mark_broken(self, depth);
    }

    fn notified(&mut self, at_most: Duration) -> QueryFuture<'_, bool> {
        Box::pin(async move {
            match tokio::time::timeout(at_most, self.notifications.recv()).await {
                Ok(Some(())) => Ok(true),
                // The connection has ended, and any statement says why.
                Ok(None) => self.batch("").await.map(|()| false),
                Err(_) => Ok(false),
            }
        })
    }
}

impl Driver<Pg> for TokioPostgresConnection {
    fn execute(&mut self, query: Query<'_, Pg>) -> QueryFuture<'_, usize> {
        let pending = self.run(&query, |_| Ok(()));
        Box::pin(async { Ok(pending.await?.0) })
    }

    fn load<'c>(
        &'c mut self,
        query: Query<'_, Pg>,
        mut read: RowReader<'c, Pg>,
    ) -> QueryFuture<'c, Vec<LoadedRow<Pg>>> {
        let pending =
            self.run(&query, move |row| read(row).map_err(DieselError::DeserializationError));
        Box::pin(async { Ok(pending.await?.1) })
    }
}

/// Leaves the user's own types for the server to infer.
struct Inferring;

impl PgMetadataLookup for Inferring {
    fn lookup_type(&mut self, _: &str, _: Option<&str>) -> PgTypeMetadata {
        PgTypeMetadata::new(0, 0)
    }
}

/// A value that Diesel has put into its binary form.
#[derive(Debug)]
struct Encoded(Option<Vec<u8>>);

impl ToSql for Encoded {
    fn to_sql(&self, _: &Type, out: &mut BytesMut) -> Result<IsNull, BoxError> {
        Ok(self
            .0
            .as_ref()
            .inspect(|bytes| out.extend_from_slice(bytes))
            .map_or(IsNull::Yes, |_| IsNull::No))
    }

    fn accepts(_: &Type) -> bool {
        true
    }

    to_sql_checked!();
}

/// A value for Diesel to decode, with its type. `None` is NULL.
struct Undecoded<'a>(Option<(&'a [u8], NonZeroU32)>);

impl<'a> FromSql<'a> for Undecoded<'a> {
    fn from_sql(kind: &Type, bytes: &'a [u8]) -> Result<Self, BoxError> {
        Ok(Self(Some((bytes, kind.oid().try_into()?))))
    }

    fn from_sql_null(_: &Type) -> Result<Self, BoxError> {
        Ok(Self(None))
    }

    fn accepts(_: &Type) -> bool {
        true
    }
}

impl Cell<Pg> for (&str, Undecoded<'_>) {
    fn name(&self) -> Option<&str> {
        Some(self.0)
    }

    fn raw(&self) -> Option<PgValue<'_>> {
        self.1.0.as_ref().map(|(bytes, kind)| PgValue::new(bytes, kind))
    }
}

/// The feature `postgres` stands for a server being there, as in the suite.
#[cfg(all(test, feature = "postgres"))]
mod tests {
    use diesel::result::{DatabaseErrorInformation, DatabaseErrorKind};

    use super::*;
    use crate::connection::load_value;

    async fn open() -> TokioPostgresConnection {
        let url = std::env::var("TEST_POSTGRES_URL");
        let url = url.as_deref().unwrap_or("postgres://postgres@127.0.0.1/postgres");
        TokioPostgresConnection::open(url).await.unwrap()
    }

    fn cause(error: DieselError) -> (DatabaseErrorKind, String, Box<dyn DatabaseErrorInformation>) {
        let DieselError::DatabaseError(kind, info) = error else { panic!("{error:?}") };
        (kind, info.sqlstate().unwrap().to_string(), info)
    }

    #[tokio::test]
    async fn a_refusal_keeps_its_kind_state_and_details() {
        let twice = "CREATE TEMP TABLE t (n int PRIMARY KEY); INSERT INTO t VALUES (7), (7)";
        let (kind, state, info) = cause(open().await.batch(twice).await.unwrap_err());
        assert_eq!((kind, &*state), (DatabaseErrorKind::UniqueViolation, "23505"));
        assert_eq!((info.table_name(), info.constraint_name()), (Some("t"), Some("t_pkey")));
        assert!(info.details().unwrap().contains("(n)=(7)"));
    }

    #[tokio::test]
    async fn a_connection_that_ended_while_idle_says_why() {
        let mut ended = open().await;
        let id: i64 = load_value(&mut ended, &Sql::new("SELECT pg_backend_pid()")).await.unwrap();
        open().await.batch(&format!("SELECT pg_terminate_backend({id})")).await.unwrap();
        let while_waiting = ended.notified(Duration::from_secs(90)).await.unwrap_err();
        for error in [while_waiting, ended.batch("SELECT 1").await.unwrap_err()] {
            let (kind, state, _) = cause(error);
            assert_eq!((kind, &*state), (DatabaseErrorKind::ClosedConnection, "57P01"));
        }
    }
}
