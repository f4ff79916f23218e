//! The store's connection when there is no libpq: tokio-postgres, used directly.
//!
//! diesel-async names every statement and prepares it in a round trip of its own, which PgBouncer
//! cannot follow. This sends each as one unnamed statement.

use std::num::NonZeroU32;
use std::time::Duration;

use diesel::QueryResult;
use diesel::connection::{TransactionDepthChange, TransactionManagerStatus};
use diesel::pg::{Pg, PgMetadataLookup, PgTypeMetadata, PgValue};
use diesel::query_builder::QueryFragment;
use diesel::query_builder::bind_collector::RawBytesBindCollector;
use diesel::result::{DatabaseErrorKind, Error as DieselError};
use futures_util::TryStreamExt;
use thorn_core::BoxError;
use tokio::sync::mpsc;
use tokio_postgres::config::SslMode;
use tokio_postgres::types::private::BytesMut;
use tokio_postgres::types::{FromSql, IsNull, ToSql, Type, to_sql_checked};
use tokio_postgres::{AsyncMessage, Client, Config};
use tokio_postgres_rustls::MakeRustlsConnect;

use crate::connection::{
    AnyRow, Cell, Driver, EachRow, LoadedRow, Query, QueryFuture, RowReader, Session, render,
};
use crate::sql::{Row, Sql};

pub(super) struct TokioPostgresConnection {
    client: Client,
    status: TransactionManagerStatus,
    notifications: mpsc::Receiver<()>,
}

impl TokioPostgresConnection {
    /// With `sslmode=require` or stricter, the server's certificate and name are checked against the
    /// system's roots. Otherwise the connection is plain.
    pub async fn open(url: &str) -> Result<Self, BoxError> {
        let config = parse_url(url)?;
        let (client, mut connection) = config.connect(tls(&config)?).await.map_err(failure)?;
        let (notify, notifications) = mpsc::channel(1);
        tokio::spawn(async move {
            while let Some(Ok(message)) =
                std::future::poll_fn(|context| connection.poll_message(context)).await
            {
                if matches!(message, AsyncMessage::Notification(_)) {
                    // If the channel is full, the notification in it stands for this one too.
                    let _ = notify.try_send(());
                }
            }
        });
        Ok(Self { client, status: TransactionManagerStatus::default(), notifications })
    }

    /// Gives the number of rows, and what `read` makes of each.
    fn run<'c, T: Send + 'c>(
        &'c self,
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
        Box::pin(async move {
            let mut rows =
                std::pin::pin!(self.client.query_typed_raw(&sql?, values).await.map_err(failure)?);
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
            self.client.batch_execute(&sql?).await.map_err(failure)?;
            self.status.transaction_state()?.change_transaction_depth(change)
        })
    }
}

fn parse_url(url: &str) -> QueryResult<Config> {
    // tokio-postgres does not know the stricter modes, but rustls checks as much under `require`.
    let url = url
        .replace("sslmode=verify-full", "sslmode=require")
        .replace("sslmode=verify-ca", "sslmode=require");
    let mut config = url.parse::<Config>().map_err(failure)?;
    if config.get_ssl_mode() != SslMode::Require {
        config.ssl_mode(SslMode::Disable);
    }
    if config.get_connect_timeout().is_none() {
        config.connect_timeout(Duration::from_secs(10));
    }
    Ok(config)
}

fn tls(config: &Config) -> Result<MakeRustlsConnect, BoxError> {
    let mut roots = rustls::RootCertStore::empty();
    if config.get_ssl_mode() == SslMode::Require {
        roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    }
    #[allow(deprecated)]
    let provider = rustls::crypto::ring::default_provider();
    let tls = rustls::ClientConfig::builder_with_provider(provider.into())
        .with_safe_default_protocol_versions()?;
    Ok(MakeRustlsConnect::new(tls.with_root_certificates(roots).with_no_client_auth()))
}

fn failure(error: tokio_postgres::Error) -> DieselError {
    let message = match (error.as_db_error(), std::error::Error::source(&error)) {
        (Some(refusal), _) => refusal.message().to_owned(),
        (None, Some(cause)) => format!("{error}: {cause}"),
        (None, None) => error.to_string(),
    };
    DieselError::DatabaseError(DatabaseErrorKind::Unknown, Box::new(message))
}

impl Session for TokioPostgresConnection {
    fn batch<'c>(&'c mut self, sql: &'c str) -> QueryFuture<'c, ()> {
        Box::pin(async move { self.client.batch_execute(sql).await.map_err(failure) })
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
        let next = tokio::time::timeout(at_most, self.notifications.recv());
        Box::pin(async {
            next.await.map_or(Ok(false), |next| {
                next.map(|()| true).ok_or(DieselError::BrokenTransactionManager)
            })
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
