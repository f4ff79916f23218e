//! Implements `Session` and `Driver` for the connections of Diesel and diesel-async.

#[cfg(any(feature = "async-postgres", feature = "async-mysql"))]
use super::Session;

/// What the blocking and the async implementation have in common. Each puts its own `execute`, `load`
/// and `boxed` in scope, and passes the methods of `Driver` and of `Session` that differ.
macro_rules! shared_methods {
    ($connection:ty, $backend:ty, $manager:ty, { $($of_driver:item)* }, { $($own:item)* }) => {
        impl Driver<$backend> for $connection {
            fn execute(&mut self, query: Query<'_, $backend>) -> QueryFuture<'_, usize> {
                execute(self, &query.text($crate::connection::THORN_COMMENT))
            }

            fn load<'c>(
                &'c mut self,
                query: Query<'_, $backend>,
                mut read: RowReader<'c, $backend>,
            ) -> QueryFuture<'c, Vec<LoadedRow<$backend>>> {
                load(self, &query.text($crate::connection::THORN_COMMENT), move |row| {
                    read(row).map_err(diesel::result::Error::DeserializationError)
                })
            }

            $($of_driver)*
        }

        impl Session for $connection {
            fn execute_sql(&mut self, sql: &Sql<'_>) -> QueryFuture<'_, usize> {
                execute(self, &Query::new().fragment(sql))
            }

            fn query_sql<'c>(
                &'c mut self,
                sql: &Sql<'_>,
                each: &'c mut EachRow<'_>,
            ) -> QueryFuture<'c, Vec<()>> {
                load(self, &Query::new().fragment(sql), move |row| {
                    each(&$crate::sql::Row::new(&row)).map_err(diesel::result::Error::DeserializationError)
                })
            }

            fn commit(&mut self) -> QueryFuture<'_, ()> {
                boxed(<$manager>::commit_transaction(self))
            }

            fn rollback(&mut self) -> QueryFuture<'_, ()> {
                boxed(<$manager>::rollback_transaction(self))
            }

            fn status(&mut self) -> &mut diesel::connection::TransactionManagerStatus {
                <$manager>::transaction_manager_status_mut(self)
            }

            $($own)*
        }
    };
}
pub(crate) use shared_methods;

/// Implements `Session` and `Driver` for one of Diesel's connections. `streaming` is its mode of loading
/// row by row, if that is not its default.
#[allow(unused_macros)]
macro_rules! blocking_driver {
    ($connection:ty, $backend:ty $(; streaming: $streaming:ty)? $(, $own:item)*) => {
        const _: () = {
            use diesel::QueryResult;
            use diesel::connection::{
                AnsiTransactionManager, DefaultLoadingMode, LoadConnection, TransactionManager,
            };
            use $crate::connection::{
                AnyRow, Driver, EachRow, LoadedRow, Query, QueryFuture, RowReader, Session,
                shared_methods, view,
            };
            use $crate::sql::Sql;

            fn boxed<'c, T: Send + 'c>(result: QueryResult<T>) -> QueryFuture<'c, T> {
                Box::pin(std::future::ready(result))
            }

            /// Enables waiting for locks only once a statement has found the database busy. That spares
            /// a write with no transaction around it the check.
            fn retrying_if_busy<T>(
                connection: &mut $connection,
                mut run: impl FnMut(&mut $connection) -> QueryResult<T>,
            ) -> QueryResult<T> {
                let dialect = <$backend as $crate::connection::DriverBackend>::TRANSACTIONS;
                match run(connection) {
                    Err(error)
                        if dialect.is_busy(&error)
                            && $crate::connection::wait(dialect.enable_lock_wait(connection))? =>
                    {
                        run(connection)
                    }
                    result => result,
                }
            }

            fn execute<'c>(connection: &mut $connection, query: &Query<'_, $backend>) -> QueryFuture<'c, usize> {
                boxed(retrying_if_busy(connection, |connection| {
                    diesel::Connection::execute_returning_count(connection, query)
                }))
            }

            fn load<'c, T: Send + 'c>(
                connection: &mut $connection,
                query: &Query<'_, $backend>,
                mut read: impl FnMut(AnyRow<'_, $backend>) -> QueryResult<T>,
            ) -> QueryFuture<'c, Vec<T>> {
                boxed(retrying_if_busy(connection, |connection| {
                    LoadConnection::<DefaultLoadingMode>::load(connection, query)?
                        .map(|row| view(&row?, &mut read))
                        .collect()
                }))
            }

            shared_methods!($connection, $backend, AnsiTransactionManager, {$(
                fn stream<'c>(
                    &'c mut self,
                    query: Query<'_, $backend>,
                    mut read: RowReader<'c, $backend>,
                ) -> QueryFuture<'c, Vec<LoadedRow<$backend>>> {
                    let query = &query.text($crate::connection::THORN_COMMENT);
                    let mut read = |row: AnyRow<'_, $backend>| {
                        read(row).map_err(diesel::result::Error::DeserializationError)
                    };
                    let rows = LoadConnection::<$streaming>::load(self, query);
                    boxed(rows.and_then(|rows| rows.map(|row| view(&row?, &mut read)).collect()))
                }
            )?}, {
                fn batch<'c>(&'c mut self, sql: &'c str) -> QueryFuture<'c, ()> {
                    boxed(diesel::connection::SimpleConnection::batch_execute(self, sql))
                }

                fn begin<'c>(&'c mut self, sql: &'c str) -> QueryFuture<'c, ()> {
                    boxed(match AnsiTransactionManager::begin_transaction_sql(self, sql) {
                        Err(diesel::result::Error::AlreadyInTransaction) => {
                            AnsiTransactionManager::begin_transaction(self)
                        }
                        result => result,
                    })
                }

                fn abandon(&mut self, depth: u32) {
                    while self.depth().is_ok_and(|open| open > depth) {
                        if AnsiTransactionManager::rollback_transaction(self).is_err() {
                            self.status().set_in_error();
                        }
                    }
                }

                $($own)*
            });
        };
    };
}
#[allow(unused_imports)]
pub(crate) use blocking_driver;

/// Implements `Session` and `Driver` for one of diesel-async's connections.
///
/// `$begin` begins the outermost transaction with the given SQL, `$wrap` is applied to each future,
/// and `$abandon` is `Session::abandon`.
#[cfg(feature = "_async")]
macro_rules! async_driver {
    ($connection:ty, $backend:ty) => {
        $crate::connection::async_driver!(
            $connection,
            $backend,
            diesel_async::AnsiTransactionManager::begin_transaction_sql,
            std::convert::identity,
            $crate::connection::mark_broken
        );
    };
    ($connection:ty, $backend:ty, $begin:path, $wrap:path, $abandon:path) => {
        const _: () = {
            use diesel::QueryResult;
            use diesel_async::{AsyncConnection, AsyncConnectionCore, TransactionManager};
            use futures_util::TryStreamExt;
            use $crate::connection::{
                AnyRow, Driver, EachRow, QueryFuture, RowReader, Session, shared_methods, view,
            };
            use $crate::connection::{LoadedRow, Query};
            use $crate::sql::Sql;

            type Manager = <$connection as AsyncConnection>::TransactionManager;

            fn boxed<'c, T: 'c>(
                future: impl Future<Output = QueryResult<T>> + Send + 'c,
            ) -> QueryFuture<'c, T> {
                $wrap(Box::pin(future) as QueryFuture<'c, T>)
            }

            fn execute<'c>(
                connection: &'c mut $connection,
                query: &Query<'_, $backend>,
            ) -> QueryFuture<'c, usize> {
                boxed(AsyncConnectionCore::execute_returning_count(connection, query))
            }

            fn load<'c, T: Send + 'c>(
                connection: &'c mut $connection,
                query: &Query<'_, $backend>,
                mut read: impl FnMut(AnyRow<'_, $backend>) -> QueryResult<T> + Send + 'c,
            ) -> QueryFuture<'c, Vec<T>> {
                let rows = AsyncConnectionCore::load(connection, query);
                boxed(async move {
                    let mut rows = rows.await?;
                    let mut all = Vec::new();
                    while let Some(row) = rows.try_next().await? {
                        all.push(view(&row, &mut read)?);
                    }
                    Ok(all)
                })
            }

            shared_methods!($connection, $backend, Manager, {}, {
                fn batch<'c>(&'c mut self, sql: &'c str) -> QueryFuture<'c, ()> {
                    boxed(diesel_async::SimpleAsyncConnection::batch_execute(self, sql))
                }

                fn begin<'c>(&'c mut self, sql: &'c str) -> QueryFuture<'c, ()> {
                    match self.status().transaction_depth() {
                        Ok(None) => boxed($begin(self, sql)),
                        _ => boxed(Manager::begin_transaction(self)),
                    }
                }

                fn abandon(&mut self, depth: u32) {
                    $abandon(self, depth);
                }
            });
        };
    };
}
#[cfg(feature = "_async")]
pub(crate) use async_driver;

#[cfg(any(feature = "async-postgres", feature = "async-mysql"))]
/// Makes every later transaction on the connection fail, and its pool discard it.
pub(crate) fn mark_broken(session: &mut dyn Session, _: u32) {
    session.status().set_in_error();
}
