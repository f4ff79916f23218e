//! The suite in `writes/`, once for each type of connection. Its few macros hide the differences.
#![allow(clippy::duplicate_mod)]

macro_rules! listener {
    (transaction, $listening:expr, |$impact:ident, $tx:ident| $body:expr) => {
        $listening.call_with::<Conn, _>(|$impact, $tx| $body)
    };
    (transaction_async, $listening:expr, |$impact:ident, $tx:ident| $body:expr) => {
        $listening.call_with_async::<Conn, _>(|$impact, $tx| Box::pin(async move { $body }))
    };
}

macro_rules! mode {
    ($module:ident, $run:path, $connection:path, $simple:path, $transaction:ident, [$($async:tt)?], [$($await:tt)*]) => {
        mod $module {
            pub(crate) use {$connection as _, $run, $simple as _};

            mode!(@macros ($) $transaction, [$($async)?], [$($await)*]);
        }
    };
    (@macros ($d:tt) $transaction:ident, [$($async:tt)?], [$($await:tt)*]) => {
        /// The result of a call, awaited if the connection is async.
        macro_rules! done {
            ($d call:expr) => { $d call $($await)* };
        }

        /// `on.transaction(|tx| body)`, or its async twin.
        macro_rules! transaction {
            ($d on:expr, |$d tx:ident| $d body:expr) => { $d on.$transaction($($async)? |$d tx| $d body) $($await)* };
        }

        /// A transaction of Diesel's own.
        macro_rules! diesel_transaction {
            ($d conn:ident, $d body:expr) => { $d conn.transaction($($async)? |$d conn| $d body) $($await)* };
        }

        /// A listener that uses the connection.
        macro_rules! listener_with {
            ($d listening:expr, |$d impact:ident, $d tx:ident| $d body:expr) => { listener!($transaction, $d listening, |$d impact, $d tx| $d body) };
        }

        pub(crate) use {diesel_transaction, done, listener_with, transaction};
    };
}

mode!(
    blocking,
    diesel::RunQueryDsl,
    diesel::Connection,
    diesel::connection::SimpleConnection,
    transaction,
    [],
    []
);
#[cfg(any(
    feature = "async-sqlite",
    all(feature = "postgres", feature = "async-postgres"),
    all(feature = "mysql", feature = "async-mysql")
))]
mode!(waiting, diesel_async::RunQueryDsl, diesel_async::AsyncConnection, diesel_async::SimpleAsyncConnection, transaction_async, [async], [.await]);

/// `conflict!` is the target of an upsert, and `with_replace!` keeps code only where `REPLACE` exists.
macro_rules! dialect {
    ($module:ident, $kind:ident, ($d:tt), |$column:ident| $target:expr, $keeps:tt) => {
        mod $module {
            pub(crate) const KIND: crate::support::Kind = crate::support::Kind::$kind;

            macro_rules! conflict {
                                                                ($d given:expr) => {
                                                                    (|$column| $target)($d given)
                                                                };
                                                            }

            macro_rules! with_replace {
                                                                ($d($d code:tt)*) => {
                                                                    #[cfg($keeps)]
                                                                    { $d($d code)* }
                                                                };
                                                            }

            pub(crate) use {conflict, with_replace};
        }
    };
}

dialect!(on_sqlite, Sqlite, ($), |column| column, true);
#[cfg(feature = "postgres")]
dialect!(on_postgres, Postgres, ($), |column| column, false);
#[cfg(feature = "mysql")]
dialect!(on_mysql, Mysql, ($), |_column| diesel::dsl::DuplicatedKeys, true);

#[path = "writes"]
mod sqlite {
    use super::{blocking as mode, on_sqlite as dialect};
    type Conn = diesel::SqliteConnection;
    #[path = "mod.rs"]
    mod writes;
}

#[cfg(feature = "postgres")]
#[path = "writes"]
mod postgres {
    use super::{blocking as mode, on_postgres as dialect};
    type Conn = diesel::PgConnection;
    mod postgres_buffer;
    #[path = "mod.rs"]
    mod writes;
}

#[cfg(feature = "mysql")]
#[path = "writes"]
mod mysql {
    use super::{blocking as mode, on_mysql as dialect};
    type Conn = diesel::MysqlConnection;
    mod mysql_keys;
    #[path = "mod.rs"]
    mod writes;
}

#[cfg(feature = "mariadb")]
#[path = "writes"]
mod mariadb {
    use super::{blocking as mode, on_mysql as dialect};
    type Conn = diesel::mariadb::MariadbConnection;
    mod mysql_keys;
    #[path = "mod.rs"]
    mod writes;
}

#[cfg(feature = "async-sqlite")]
#[path = "writes"]
mod async_sqlite {
    use super::{on_sqlite as dialect, waiting as mode};
    type Conn =
        diesel_async::sync_connection_wrapper::SyncConnectionWrapper<diesel::SqliteConnection>;
    #[path = "mod.rs"]
    mod writes;
}

#[cfg(all(feature = "postgres", feature = "async-postgres"))]
#[path = "writes"]
mod async_postgres {
    use super::{on_postgres as dialect, waiting as mode};
    type Conn = diesel_async::AsyncPgConnection;
    mod postgres_buffer;
    #[path = "mod.rs"]
    mod writes;
}

#[cfg(all(feature = "mysql", feature = "async-mysql"))]
#[path = "writes"]
mod async_mysql {
    use super::{on_mysql as dialect, waiting as mode};
    type Conn = diesel_async::AsyncMysqlConnection;
    mod mysql_keys;
    #[path = "mod.rs"]
    mod writes;
}
