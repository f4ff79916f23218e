//! SQLite. One connection writes at a time, so a transaction that holds the write lock can read a
//! row and then write it with nothing in between.

mod after_triggers;
mod capture;
mod dialect;
mod old_snapshot;
#[cfg(test)]
mod pool_tests;
#[cfg(test)]
mod tests;
#[cfg(feature = "async-sqlite")]
mod threaded;
mod transaction;
mod write;

use diesel::query_builder::{AstPass, QueryFragment};
use diesel::sql_types::{BigInt, Binary, Double, Nullable, Text};
use diesel::sqlite::{Sqlite, SqliteType, SqliteValue};
use diesel::{QueryResult, SqliteConnection};
use thorn_core::Error as ThornError;

use self::dialect::SqliteDialect;
use self::transaction::{BUSY_TIMEOUT, SqliteTransactions};
use crate::backend::{Backend, hookable};
use crate::capture::Triggers;
use crate::connection::{
    DriverBackend, ResultFuture, Session, TransactionDialect, bind_scalar, blocking_driver,
};
use crate::error::Result;
use crate::sql::Value;
use crate::store::{Database, Opening, StoreDialect};
use crate::write::{BackendSlot, Filter, Fragment, InsertParts, InsertSyntax, Write, WriteBackend};

blocking_driver!(SqliteConnection, Sqlite);
hookable!(SqliteConnection, Sqlite, Blocking);

pub(crate) fn database(url: &str) -> Result<Database> {
    if url.contains(":memory:") || url.contains("mode=memory") {
        let reason = "a worker cannot share an in-memory database; use a file, or \
                      `thorn_diesel::testing` in tests";
        return Err(ThornError::invalid("database URL", reason).into());
    }
    Ok(Database {
        url: url.into(),
        dialect: Sqlite::STORE,
        open,
        open_prepared: None,
        has_one_writer: true,
        lock_wait: BUSY_TIMEOUT,
    })
}

fn open(url: &str) -> Opening<'_> {
    Box::pin(async move {
        let connection = <SqliteConnection as diesel::Connection>::establish(url);
        let mut session: Box<dyn Session> =
            Box::new(connection.map_err(|error| format!("{url}: {error}"))?);
        SqliteTransactions.enable_lock_wait(&mut *session).await?;
        session.batch("PRAGMA cache_size = -8192").await?;
        Ok(session)
    })
}

/// A value with its storage class.
#[derive(Clone, PartialEq, Eq, Hash)]
pub enum Raw {
    Null,
    Integer(i64),
    Real(Bits),
    Text(String),
    Blob(Vec<u8>),
}

/// A float that is equal to itself.
#[derive(Clone, Copy)]
pub struct Bits(f64);

impl PartialEq for Bits {
    fn eq(&self, other: &Self) -> bool {
        self.0.to_bits() == other.0.to_bits()
    }
}

impl Eq for Bits {}

impl std::hash::Hash for Bits {
    fn hash<H: std::hash::Hasher>(&self, state: &mut H) {
        self.0.to_bits().hash(state);
    }
}

impl QueryFragment<Sqlite> for Raw {
    fn walk_ast<'b>(&'b self, mut out: AstPass<'_, 'b, Sqlite>) -> QueryResult<()> {
        match self {
            Self::Null => out.push_bind_param::<Nullable<BigInt>, _>(&None::<i64>),
            Self::Integer(value) => out.push_bind_param::<BigInt, _>(value),
            Self::Real(Bits(value)) => out.push_bind_param::<Double, _>(value),
            Self::Text(value) => out.push_bind_param::<Text, _>(value),
            Self::Blob(value) => out.push_bind_param::<Binary, _>(value),
        }
    }
}

impl Backend for Sqlite {
    const STORE: &'static dyn StoreDialect = &SqliteDialect;
    const TRIGGERS: &'static dyn Triggers = &capture::SqliteTriggers;
}

impl DriverBackend for Sqlite {
    const TRANSACTIONS: &'static dyn TransactionDialect = &SqliteTransactions;

    type Raw = Raw;

    fn keep(value: Option<SqliteValue<'_, '_, '_>>) -> Raw {
        let Some(mut value) = value else {
            return Raw::Null;
        };
        match value.value_type() {
            None => Raw::Null,
            Some(SqliteType::Text) => {
                Raw::Text(String::from_utf8_lossy(value.read_blob()).into_owned())
            }
            Some(SqliteType::Binary) => Raw::Blob(value.read_blob().to_vec()),
            Some(SqliteType::Float | SqliteType::Double) => Raw::Real(Bits(value.read_double())),
            Some(_) => Raw::Integer(value.read_long()),
        }
    }

    fn read_int(mut value: SqliteValue<'_, '_, '_>) -> Option<i64> {
        (value.value_type() == Some(SqliteType::Long)).then(|| value.read_long())
    }

    fn read_bytes(mut value: SqliteValue<'_, '_, '_>) -> Option<Vec<u8>> {
        matches!(value.value_type(), Some(SqliteType::Text | SqliteType::Binary))
            .then(|| value.read_blob().to_vec())
    }

    fn bind<'b>(value: &'b Value<'_>, mut out: AstPass<'_, 'b, Self>) -> QueryResult<()> {
        bind_scalar!(value, out)
    }
}

impl WriteBackend for Sqlite {
    const SLOT: BackendSlot = BackendSlot::Sqlite;
    const INSERT_SYNTAX: InsertSyntax<Self> = InsertSyntax {
        ignore: "INSERT OR IGNORE",
        conflict: |clause, _| clause.standard(),
        has_default: false,
    };
    const MAX_BINDS: usize = 32_766;
    const MAX_KEYS: usize = 16_000;
    const MAX_COMPOSITE_KEYS: usize = 16_000;
    const BARE_RETURNING: bool = true;
    // Only in this form does a list of composite keys use the index.
    const KEY_LIST: [&'static str; 2] = ["(SELECT * FROM (VALUES ", "))"];
    const LOCK: &'static str = "";

    fn insert<'c>(
        write: &'c mut Write<'_, Self>,
        insertion: InsertParts<'c, Self>,
    ) -> ResultFuture<'c, ()> {
        Box::pin(write::insert(write, insertion))
    }

    fn update<'c>(
        write: &'c mut Write<'_, Self>,
        filter: Filter<'c, Self>,
        set: Fragment<'c, Self>,
    ) -> ResultFuture<'c, ()> {
        Box::pin(write::update(write, filter, set))
    }
}
