//! PostgreSQL's connections. The store uses libpq if it is linked anyway, and else tokio-postgres.

use diesel::pg::Pg;
use futures_util::future::LocalBoxFuture;
use thorn_core::BoxError;
use uuid::Uuid;

use super::dialect::PgDialect;
use crate::backend::{Backend, hookable};
use crate::connection::{Session, load_value};
use crate::sql::Sql;
use crate::store::{Database, Opened, Opening};

#[cfg(feature = "postgres")]
crate::connection::blocking_driver!(
    diesel::PgConnection,
    Pg; streaming: diesel::pg::PgRowByRowLoadingMode,
    /// Diesel gives no way to block on the socket, so this sleeps and then looks.
    fn notified(&mut self, at_most: std::time::Duration) -> QueryFuture<'_, bool> {
        std::thread::sleep(at_most);
        boxed(
            self.notifications_iter().try_fold(false, |_, notification| notification.map(|_| true)),
        )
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
    Database { open_prepared: Some(open_prepared), ..Database::on_server(url, Pg::STORE, open) }
}

/// It keeps no prepared statement. Behind PgBouncer its name could stand for another client's.
fn open(url: &str) -> Opening<'_> {
    Box::pin(async move { Ok(Box::new(connect(url).await?) as Box<dyn Session>) })
}

/// Finds out whether there is a pooler, by logging in under a name that was never used before.
///
/// A session's `reset_val` is what it was started with. A pooler starts its sessions by itself, and
/// gives them a client's name afterwards, if at all.
fn open_prepared(url: &str) -> LocalBoxFuture<'_, Result<Opened, BoxError>> {
    // Generic plans can be asked for from version 12 on.
    const MAY_PREPARE: &str = "
        SELECT (reset_val = ? AND current_setting('server_version_num')::int >= 120000)::int
        FROM pg_settings WHERE name = 'application_name'";
    Box::pin(async move {
        let name = format!("thorn-{}", Uuid::now_v7().simple());
        let url = with_options(url, &[&format!("application_name={name}")]);
        let mut connection = connect(&url).await?;
        if !load_value::<bool>(&mut connection, &Sql::new(MAY_PREPARE).bind(name)).await? {
            tracing::debug!(
                "the database may be behind a pooler, so no statement is kept prepared"
            );
            return Ok(Opened { session: Box::new(connection), dialect: Pg::STORE });
        }
        keep_prepared(&mut connection);
        Ok(Opened { session: Box::new(connection), dialect: &PgDialect::OwnSession })
    })
}

#[cfg(feature = "postgres")]
async fn connect(url: &str) -> Result<StoreConnection, BoxError> {
    use diesel::Connection;
    // The first is tokio-postgres's name for it, and the application may connect with that.
    let url = url.replace("keepalives_retries=", "keepalives_count=");
    let mut connection = diesel::PgConnection::establish(&with_keepalives(&url))?;
    connection.set_prepared_statement_cache_size(diesel::connection::CacheSize::Disabled);
    Ok(connection)
}

#[cfg(feature = "postgres")]
fn keep_prepared(connection: &mut StoreConnection) {
    use diesel::Connection;
    connection.set_prepared_statement_cache_size(diesel::connection::CacheSize::Unbounded);
}

#[cfg(not(feature = "postgres"))]
async fn connect(url: &str) -> Result<StoreConnection, BoxError> {
    StoreConnection::open(&with_keepalives(url)).await
}

#[cfg(not(feature = "postgres"))]
fn keep_prepared(connection: &mut StoreConnection) {
    connection.keep_prepared();
}

/// With these the system ends a connection whose server has vanished within about half a minute,
/// where it would otherwise take two hours. That is what frees the thread of an abandoned call.
const KEEPALIVES: [&str; 4] = [
    "keepalives_idle=15",
    "keepalives_interval=5",
    "keepalives_count=3",
    // No keepalive is sent while a statement waits to be acknowledged, so that needs its own limit.
    "tcp_user_timeout=30000",
];

/// Adds [`KEEPALIVES`] to a URL or a list of `key=value` pairs, unless it has settings of its own.
fn with_keepalives(url: &str) -> String {
    if url.contains("keepalives") || url.contains("tcp_user_timeout") {
        return url.to_owned();
    }
    with_options(url, &KEEPALIVES)
}

/// Adds `options` to either form. Where they come last, they replace any of the same names.
fn with_options(url: &str, options: &[&str]) -> String {
    let Some(rest) = url.strip_prefix("postgres://").or(url.strip_prefix("postgresql://")) else {
        let options = options.join(" ");
        // After a last pair with no value, such as `password=`, they would be taken for that value.
        let is_open_ended = url.trim_end().ends_with(['=', '\\']);
        return if is_open_ended { format!("{options} {url}") } else { format!("{url} {options}") };
    };
    let ends_in_option = |text: &str| {
        text.split_once('?')
            .is_some_and(|(place, query)| place.contains('/') && query.contains('='))
    };
    let user_and_password = rest.split_once('@').filter(|(before, _)| !ends_in_option(before));
    let after_password = user_and_password.map_or(rest, |(_, after)| after);
    let separator = match after_password.contains('?') {
        true if url.ends_with(['?', '&']) => "",
        true => "&",
        false => "?",
    };
    format!("{url}{separator}{}", options.join("&"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keepalives_are_added_in_the_form_of_the_url_unless_it_has_some() {
        for (url, start) in [
            ("postgres://u:p?@h/d", "postgres://u:p?@h/d?keepalives_idle=15&"),
            ("postgres://u:p/?@h/d", "postgres://u:p/?@h/d?keepalives_idle=15&"),
            ("postgres://h/d?user=u", "postgres://h/d?user=u&keepalives_idle=15&"),
            ("postgres://h/d?user=u@x", "postgres://h/d?user=u@x&keepalives_idle=15&"),
            ("postgresql://h/d?", "postgresql://h/d?keepalives_idle=15&"),
            ("dbname=d", "dbname=d keepalives_idle=15 "),
            ("dbname=d password=", "keepalives_idle=15 "),
        ] {
            assert!(with_keepalives(url).starts_with(start), "{}", with_keepalives(url));
        }
        assert_eq!(with_keepalives("dbname=d keepalives=0"), "dbname=d keepalives=0");
    }
}
