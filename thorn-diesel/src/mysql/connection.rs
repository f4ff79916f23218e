//! MySQL's and MariaDB's connections. The store uses the C client if it is linked anyway.

use diesel::mysql::Mysql;

use crate::backend::{Backend, hookable};
use crate::connection::Session;
use crate::store::{Database, Opening};

#[cfg(feature = "mysql")]
crate::connection::blocking_driver!(diesel::MysqlConnection, Mysql);
#[cfg(feature = "mysql")]
hookable!(diesel::MysqlConnection, Mysql, Blocking);

#[cfg(feature = "mariadb")]
crate::connection::blocking_driver!(diesel::mariadb::MariadbConnection, diesel::mariadb::Mariadb);
#[cfg(feature = "mariadb")]
hookable!(diesel::mariadb::MariadbConnection, diesel::mariadb::Mariadb, Blocking);

#[cfg(feature = "async-mysql")]
crate::connection::async_driver!(diesel_async::AsyncMysqlConnection, Mysql);
#[cfg(feature = "async-mysql")]
hookable!(diesel_async::AsyncMysqlConnection, Mysql, Async);

#[cfg(feature = "async-mysql")]
crate::connection::async_driver!(diesel_async::AsyncMariadbConnection, diesel::mariadb::Mariadb);
#[cfg(feature = "async-mysql")]
hookable!(diesel_async::AsyncMariadbConnection, diesel::mariadb::Mariadb, Async);

pub(crate) fn database(url: &str) -> Database {
    Database::on_server(url, Mysql::STORE, open)
}

fn open(url: &str) -> Opening<'_> {
    Box::pin(async move {
        // The store's SQL is the same for both servers, so either back end will do.
        let rest = url.split_once("://").map_or(url, |(_, rest)| rest);
        #[cfg(feature = "mysql")]
        let connection =
            <diesel::MysqlConnection as diesel::Connection>::establish(&format!("mysql://{rest}"))?;
        #[cfg(all(feature = "mariadb", not(feature = "mysql")))]
        let connection = <diesel::mariadb::MariadbConnection as diesel::Connection>::establish(
            &format!("mariadb://{rest}"),
        )?;
        #[cfg(not(any(feature = "mysql", feature = "mariadb")))]
        let connection = {
            // By default this client moves to a local socket with the path that the server names.
            // Behind a tunnel or a proxy, that is another server or none.
            // The URL's own options come last, and win.
            let (place, options) = rest.split_once('?').unwrap_or((rest, ""));
            let url = format!("mysql://{place}?prefer_socket=false&tcp_keepalive=15000&{options}");
            <diesel_async::AsyncMysqlConnection as diesel_async::AsyncConnection>::establish(&url)
                .await?
        };

        let mut session: Box<dyn Session> = Box::new(connection);
        // This level takes no gap locks, which would make writers wait for the worker.
        session.batch("SET SESSION TRANSACTION ISOLATION LEVEL READ COMMITTED").await?;
        Ok(session)
    })
}
