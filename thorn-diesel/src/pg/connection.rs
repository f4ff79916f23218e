//! PostgreSQL's connections. The store uses libpq if it is linked anyway, and else tokio-postgres.

use diesel::pg::Pg;

use crate::backend::{Backend, hookable};
use crate::connection::Session;
use crate::store::{Database, Opening};

#[cfg(feature = "postgres")]
crate::connection::blocking_driver!(
    diesel::PgConnection,
    Pg,
    /// Diesel gives no way to block on the socket, so this polls it. One notification often follows
    /// another, so it polls every millisecond at first, and slows down to every 20.
    fn notified(&mut self, at_most: std::time::Duration) -> QueryFuture<'_, bool> {
        let began = std::time::Instant::now();
        let millisecond = std::time::Duration::from_millis(1);
        loop {
            match self
                .notifications_iter()
                .try_fold(false, |_, notification| notification.map(|_| true))
            {
                Ok(false) if began.elapsed() < at_most => {
                    std::thread::sleep((began.elapsed() / 10).clamp(millisecond, 20 * millisecond))
                }
                result => return boxed(result),
            }
        }
    }
);
#[cfg(feature = "postgres")]
hookable!(diesel::PgConnection, Pg, Blocking);

#[cfg(feature = "async-postgres")]
crate::connection::async_driver!(diesel_async::AsyncPgConnection, Pg);
#[cfg(feature = "async-postgres")]
hookable!(diesel_async::AsyncPgConnection, Pg, Async);

#[cfg(feature = "postgres")]
pub(super) type StoreConnection = diesel::PgConnection;
#[cfg(not(feature = "postgres"))]
pub(super) type StoreConnection = super::tokio_postgres::TokioPostgresConnection;

pub(crate) fn database(url: &str) -> Database {
    Database { url: url.into(), dialect: Pg::STORE, open, writers: 4 }
}

/// The store keeps no prepared statement. Behind PgBouncer its name could stand for another client's
/// statement, and a plan that was made for a short queue would be kept for a long one.
#[cfg(feature = "postgres")]
fn open(url: &str) -> Opening<'_> {
    use diesel::Connection;
    Box::pin(async move {
        let mut connection = diesel::PgConnection::establish(url)?;
        connection.set_prepared_statement_cache_size(diesel::connection::CacheSize::Disabled);
        Ok(Box::new(connection) as Box<dyn Session>)
    })
}

#[cfg(not(feature = "postgres"))]
fn open(url: &str) -> Opening<'_> {
    Box::pin(async move { Ok(Box::new(StoreConnection::open(url).await?) as Box<dyn Session>) })
}
