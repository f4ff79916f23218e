//! MySQL's and MariaDB's connections. The store uses the C client if it is linked anyway.

use std::any::Any;
use std::sync::Once;

use diesel::mysql::Mysql;

use super::url::MysqlUrl;
use crate::backend::{Backend, hookable};
use crate::connection::{Driver, DriverBackend, Session};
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

/// The store's connection is of one of the two back ends, and gives no driver for the other.
pub(super) trait StoreDriver: DriverBackend {
    fn of(_session: &mut dyn Session) -> Option<&mut dyn Driver<Self>> {
        None
    }
}

impl StoreDriver for Mysql {
    #[cfg(feature = "mysql")]
    fn of(session: &mut dyn Session) -> Option<&mut dyn Driver<Self>> {
        Some((session as &mut dyn Any).downcast_mut::<diesel::MysqlConnection>()?)
    }

    #[cfg(not(any(feature = "mysql", feature = "mariadb")))]
    fn of(session: &mut dyn Session) -> Option<&mut dyn Driver<Self>> {
        Some((session as &mut dyn Any).downcast_mut::<diesel_async::AsyncMysqlConnection>()?)
    }
}

impl StoreDriver for diesel::mariadb::Mariadb {
    #[cfg(feature = "mariadb")]
    fn of(session: &mut dyn Session) -> Option<&mut dyn Driver<Self>> {
        Some((session as &mut dyn Any).downcast_mut::<diesel::mariadb::MariadbConnection>()?)
    }
}

pub(crate) fn database(url: &str) -> Database {
    Database::on_server(url, Mysql::STORE, open)
}

fn open(url: &str) -> Opening<'_> {
    Box::pin(async move {
        let (url, unknown) = MysqlUrl::parse(url)?;
        if !unknown.is_empty() {
            static ONCE: Once = Once::new();
            let options = unknown.join(", ");
            ONCE.call_once(|| {
                tracing::warn!(options, "the database's URL has unknown options, which are ignored")
            });
        }
        #[cfg(any(feature = "mysql", feature = "mariadb"))]
        let connection = super::c_client::connect(&url)?;
        #[cfg(not(any(feature = "mysql", feature = "mariadb")))]
        let connection = super::async_client::connect(&url).await?;

        let mut session: Box<dyn Session> = Box::new(connection);
        // This level takes no gap locks, which would make writers wait for the worker.
        session.batch("SET SESSION TRANSACTION ISOLATION LEVEL READ COMMITTED").await?;
        Ok(session)
    })
}
