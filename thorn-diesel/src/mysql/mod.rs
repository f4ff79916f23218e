//! MySQL and MariaDB. Diesel has a back end for each, and both share this code.

#[cfg(feature = "async-mysql")]
#[cfg_attr(any(feature = "mysql", feature = "mariadb"), allow(dead_code))]
mod async_client;
#[cfg(feature = "async-mysql")]
mod async_tls;
#[cfg(any(feature = "mysql", feature = "mariadb"))]
mod c_client;
mod capture;
mod connection;
mod dialect;
mod insert;
mod last_insert_id;
mod old_snapshot;
mod online_indexes;
mod row;
mod transaction;
mod update;
mod url;
mod written_key;

use diesel::QueryResult;
use diesel::deserialize::FromSql;
use diesel::mariadb::Mariadb;
use diesel::mysql::{Mysql, MysqlType, MysqlValue};
use diesel::query_builder::bind_collector::RawBytesBindCollector;
use diesel::query_builder::{AstPass, QueryFragment};

pub(crate) use self::connection::database;
use self::dialect::MysqlDialect;
use self::transaction::MysqlTransactions;
use crate::backend::Backend;
use crate::capture::Triggers;
use crate::connection::{DriverBackend, ResultFuture, TransactionDialect, bind_scalar};
use crate::sql::Value;
use crate::store::StoreDialect;
use crate::write::{BackendSlot, Filter, Fragment, InsertParts, InsertSyntax, Write, WriteBackend};

/// A value in the binary protocol's form for its type.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Raw(MysqlType, Option<Vec<u8>>);

impl Raw {
    /// Makes a value that was read fit to be bound again. diesel-async reads every integer as eight
    /// bytes but binds it in its type's width, and it cannot bind a `BIT`.
    ///
    /// Diesel calls text in a `_bin` collation a blob. Bound as one, it would not be converted back
    /// to its column's character set. Real bytes that happen to be UTF-8 lose nothing as text.
    fn new(kind: MysqlType, bytes: &[u8]) -> Self {
        use MysqlType::*;
        let width = match kind {
            Tiny | UnsignedTiny => 1,
            Short | UnsignedShort => 2,
            Long | UnsignedLong => 4,
            Bit => {
                let number =
                    bytes.iter().fold(0_u64, |number, byte| number << 8 | u64::from(*byte));
                return Self(UnsignedLongLong, Some(number.to_ne_bytes().into()));
            }
            Blob if str::from_utf8(bytes).is_ok() => return Self(String, Some(bytes.into())),
            _ => bytes.len(),
        };
        Self(kind, Some(bytes.iter().copied().take(width).collect()))
    }
}

/// What this module needs of either back end.
trait MysqlLike: WriteBackend<Raw = Raw> {
    /// Whether `INSERT` has a `RETURNING` clause.
    const INSERT_RETURNS: bool;

    /// A value as a piece of a statement.
    fn fragment(raw: &Raw) -> &dyn QueryFragment<Self>;

    /// The values that `fragment` binds.
    fn binds_of(fragment: &dyn QueryFragment<Self>) -> QueryResult<Vec<Raw>>;
}

macro_rules! backend {
    ($backend:ident, returns: $returns:literal) => {
        impl QueryFragment<$backend> for Raw {
            fn walk_ast<'b>(&'b self, mut out: AstPass<'_, 'b, $backend>) -> QueryResult<()> {
                let mut bind = RawBytesBindCollector::<$backend>::new();
                bind.metadata.push(self.0);
                bind.binds.push(self.1.clone());
                out.push_sql("?");
                out.push_bind_collector_data(&bind)
            }
        }

        impl MysqlLike for $backend {
            const INSERT_RETURNS: bool = $returns;

            fn fragment(raw: &Raw) -> &dyn QueryFragment<Self> {
                raw
            }

            fn binds_of(fragment: &dyn QueryFragment<Self>) -> QueryResult<Vec<Raw>> {
                let mut found = RawBytesBindCollector::new();
                fragment.collect_binds(&mut found, &mut (), &$backend)?;
                Ok(found
                    .metadata
                    .into_iter()
                    .zip(found.binds)
                    .map(|(kind, bytes)| Raw(kind, bytes))
                    .collect())
            }
        }

        impl Backend for $backend {
            const STORE: &'static dyn StoreDialect = &MysqlDialect;
            const TRIGGERS: &'static dyn Triggers = &capture::MysqlTriggers;
        }

        impl DriverBackend for $backend {
            const TRANSACTIONS: &'static dyn TransactionDialect = &MysqlTransactions;

            type Raw = Raw;

            fn keep(value: Option<MysqlValue<'_>>) -> Raw {
                value.map_or(Raw(MysqlType::String, None), |value| {
                    Raw::new(value.value_type(), value.as_bytes())
                })
            }

            fn read_int(value: MysqlValue<'_>) -> Option<i64> {
                FromSql::<diesel::sql_types::BigInt, Self>::from_sql(value).ok()
            }

            fn read_bytes(value: MysqlValue<'_>) -> Option<Vec<u8>> {
                let is_string = matches!(value.value_type(), MysqlType::String | MysqlType::Blob);
                is_string.then(|| value.as_bytes().to_vec())
            }

            fn bind<'b>(value: &'b Value<'_>, mut out: AstPass<'_, 'b, Self>) -> QueryResult<()> {
                bind_scalar!(value, out)
            }
        }

        impl WriteBackend for $backend {
            const MAX_BINDS: usize = 32_767;
            const SLOT: BackendSlot = BackendSlot::$backend;
            const INSERT_SYNTAX: InsertSyntax<Self> = InsertSyntax {
                ignore: "INSERT IGNORE",
                conflict: insert::on_duplicate_key,
                has_default: true,
            };
            const WRITES_RETURN: bool = false;
            // MariaDB's C client hangs when it runs such a statement again after it has failed.
            const PREPARES_RETURNING: bool = false;
            const DELETE_RETURNS: bool = $returns;

            fn insert<'c>(
                write: &'c mut Write<'_, Self>,
                insertion: InsertParts<'c, Self>,
            ) -> ResultFuture<'c, ()> {
                Box::pin(insert::insert(write, insertion))
            }

            fn update<'c>(
                write: &'c mut Write<'_, Self>,
                filter: Filter<'c, Self>,
                set: Fragment<'c, Self>,
            ) -> ResultFuture<'c, ()> {
                Box::pin(update::update(write, filter, set))
            }
        }
    };
}

backend!(Mysql, returns: false);
backend!(Mariadb, returns: true);
