//! What a connection needs of its back end: how values travel, and how transactions behave.

use std::hash::Hash;

use diesel::QueryResult;
use diesel::backend::{Backend as DieselBackend, DieselReserveSpecialization};
use diesel::query_builder::{AstPass, QueryFragment};

use super::TransactionDialect;
use crate::sql::Value;

/// A Diesel back end that Thorn has a [`Driver`](super::Driver) for.
pub trait DriverBackend:
    DieselBackend<QueryBuilder: Default> + DieselReserveSpecialization + Default + Send + Sync + 'static
{
    /// How the users' transactions behave.
    const TRANSACTIONS: &'static dyn TransactionDialect;

    /// A column's value as the database sent it, which can be bound again whatever its type.
    type Raw: QueryFragment<Self> + Clone + Eq + Hash + Send + Sync + 'static;

    /// Copies a value out of its row. `None` is NULL.
    fn keep(value: Option<Self::RawValue<'_>>) -> Self::Raw;

    /// Reads an integer of any width. `None` if the value has another type.
    fn read_int(value: Self::RawValue<'_>) -> Option<i64>;

    /// Reads text or bytes. `None` if the value has another type.
    fn read_bytes(value: Self::RawValue<'_>) -> Option<Vec<u8>>;

    /// Binds a value of one of Thorn's own statements.
    fn bind<'b>(value: &'b Value<'_>, out: AstPass<'_, 'b, Self>) -> QueryResult<()>;
}

/// Binds a value that is not an array, which every database does alike.
macro_rules! bind_scalar {
    ($value:expr, $out:expr) => {{
        use diesel::sql_types::{BigInt, Binary, Nullable, Text};
        match $value {
            Value::Int(value) => $out.push_bind_param::<Nullable<BigInt>, _>(value),
            Value::Text(value) => $out.push_bind_param::<Nullable<Text>, _>(value),
            Value::Bytes(value) => $out.push_bind_param::<Nullable<Binary>, _>(value),
            Value::Array(_) => {
                Err(diesel::result::Error::QueryBuilderError("only PostgreSQL has arrays".into()))
            }
        }
    }};
}
pub(crate) use bind_scalar;
