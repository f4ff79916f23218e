//! PostgreSQL.

mod capture;
mod connection;
mod dialect;
#[cfg(feature = "async-postgres")]
#[cfg_attr(feature = "postgres", allow(dead_code))]
mod direct;
mod transaction;
mod write;

use std::borrow::Cow;
use std::io::Write as _;

use diesel::QueryResult;
use diesel::pg::{Pg, PgMetadataLookup, PgTypeMetadata, PgValue};
use diesel::query_builder::{AstPass, QueryFragment};
use diesel::serialize::{self, IsNull, Output, ToSql};
use diesel::sql_types::{self, BigInt, Binary, HasSqlType, Nullable, Text};

pub(crate) use self::connection::database;
use self::dialect::PgDialect;
use self::transaction::PgTransactions;
use crate::backend::{Backend, Dialect};
use crate::connection::{DriverBackend, ResultFuture, TransactionDialect, bind_scalar};
use crate::sql::Value;
use crate::write::{Filter, Fragment, InsertParts, Write, WriteBackend};

/// One column of many rows, bound as one parameter.
#[derive(Clone)]
pub enum Array<'a> {
    Int(Vec<Option<i64>>),
    Text(Vec<Option<Cow<'a, str>>>),
    Bytes(Vec<Option<[u8; 16]>>),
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
    const DIALECT: &'static dyn Dialect = &PgDialect;
}

impl DriverBackend for Pg {
    const TRANSACTIONS: &'static dyn TransactionDialect = &PgTransactions;

    type Raw = Raw;

    fn keep(value: Option<PgValue<'_>>) -> Raw {
        Raw(value.map(Self::read_bytes))
    }

    fn read_int(value: PgValue<'_>) -> Option<i64> {
        let bytes = value.as_bytes();
        bytes
            .try_into()
            .map(i64::from_be_bytes)
            .or_else(|_| bytes.try_into().map(|bytes| i32::from_be_bytes(bytes).into()))
            .ok()
    }

    fn read_bytes(value: PgValue<'_>) -> Vec<u8> {
        value.as_bytes().to_vec()
    }

    fn bind<'b>(param: &'b Value<'_>, mut out: AstPass<'_, 'b, Self>) -> QueryResult<()> {
        type Of<T> = sql_types::Array<Nullable<T>>;
        match param {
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
    const INDEX: usize = 1;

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
