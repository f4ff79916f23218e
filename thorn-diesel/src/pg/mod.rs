//! PostgreSQL.

mod capture;
#[cfg(feature = "async-postgres")]
#[cfg_attr(feature = "postgres", allow(dead_code))]
mod connect;
mod connection;
mod dialect;
#[cfg(feature = "async-postgres")]
mod error;
mod old_snapshot;
mod online_indexes;
#[cfg(feature = "async-postgres")]
#[cfg_attr(feature = "postgres", allow(dead_code))]
mod tokio_postgres;
mod transaction;
mod write;

use std::io::Write as _;

use diesel::QueryResult;
use diesel::pg::{Pg, PgMetadataLookup, PgTypeMetadata, PgValue};
use diesel::query_builder::{AstPass, QueryFragment};
use diesel::serialize::{self, IsNull, Output, ToSql};
use diesel::sql_types::{self, BigInt, Binary, HasSqlType, Nullable, Text};

pub(crate) use self::connection::database;
use self::dialect::PgDialect;
use self::transaction::PgTransactions;
use crate::backend::Backend;
use crate::capture::Triggers;
use crate::connection::{DriverBackend, ResultFuture, TransactionDialect, bind_scalar};
use crate::sql::{Array, Value};
use crate::store::StoreDialect;
use crate::write::{BackendSlot, Filter, Fragment, InsertParts, InsertSyntax, Write, WriteBackend};

/// The types of Thorn's columns, by their fixed numbers in `pg_type`.
mod oid {
    pub const BYTEA: u32 = 17;
    pub const BIGINT: u32 = 20;
    pub const INTEGER: u32 = 23;
    pub const TEXT: u32 = 25;
}

/// A value in its type's binary form.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Raw(Option<Vec<u8>>);

/// The type of a parameter that the server is to infer, from the column that it is compared with.
pub struct Inferred;

impl HasSqlType<Inferred> for Pg {
    fn metadata(_: &mut (dyn PgMetadataLookup + 'static)) -> PgTypeMetadata {
        PgTypeMetadata::new(0, 0)
    }
}

impl ToSql<Inferred, Pg> for Raw {
    fn to_sql<'b>(&'b self, out: &mut Output<'b, '_, Pg>) -> serialize::Result {
        let written = self.0.as_ref().map(|bytes| out.write_all(bytes)).transpose()?;
        Ok(written.map_or(IsNull::Yes, |()| IsNull::No))
    }
}

impl QueryFragment<Pg> for Raw {
    fn walk_ast<'b>(&'b self, mut out: AstPass<'_, 'b, Pg>) -> QueryResult<()> {
        out.push_bind_param::<Inferred, _>(self)
    }
}

impl Backend for Pg {
    const STORE: &'static dyn StoreDialect = &PgDialect::SharedSession;
    const TRIGGERS: &'static dyn Triggers = &capture::PgTriggers;
}

impl DriverBackend for Pg {
    const TRANSACTIONS: &'static dyn TransactionDialect = &PgTransactions;

    type Raw = Raw;

    fn keep(value: Option<PgValue<'_>>) -> Raw {
        Raw(value.map(|value| value.as_bytes().to_vec()))
    }

    fn read_int(value: PgValue<'_>) -> Option<i64> {
        let bytes = value.as_bytes();
        match value.get_oid().get() {
            oid::BIGINT => Some(i64::from_be_bytes(bytes.try_into().ok()?)),
            oid::INTEGER => Some(i32::from_be_bytes(bytes.try_into().ok()?).into()),
            _ => None,
        }
    }

    fn read_bytes(value: PgValue<'_>) -> Option<Vec<u8>> {
        matches!(value.get_oid().get(), oid::TEXT | oid::BYTEA).then(|| value.as_bytes().to_vec())
    }

    fn bind<'b>(value: &'b Value<'_>, mut out: AstPass<'_, 'b, Self>) -> QueryResult<()> {
        type Of<T> = sql_types::Array<Nullable<T>>;
        match value {
            Value::Array(Array::Int(values)) => out.push_bind_param::<Of<BigInt>, _>(values),
            Value::Array(Array::Text(values)) => out.push_bind_param::<Of<Text>, _>(values),
            Value::Array(Array::Bytes(values)) => out.push_bind_param::<Of<Binary>, _>(values),
            scalar => bind_scalar!(scalar, out),
        }
    }
}

impl WriteBackend for Pg {
    /// The protocol allows 65,535, but tokio-postgres counts them in a signed number.
    const MAX_BINDS: usize = 32_767;
    const MAX_KEYS: usize = 30_000;
    const MAX_IN_LIST: usize = usize::MAX;
    const SLOT: BackendSlot = BackendSlot::Postgres;
    const INSERT_SYNTAX: InsertSyntax<Self> = InsertSyntax {
        ignore: "INSERT",
        conflict: |clause, _| clause.standard(),
        has_default: true,
    };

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
