//! The values that are bound to a statement.

use std::borrow::Cow;

use thorn_core::internal::{EventFlags, EventId, LeaseToken, SeriesKey, SubscriptionId, TargetId};
use uuid::Uuid;

/// The value of one placeholder. A NULL keeps its type, which PostgreSQL needs.
#[derive(Clone, PartialEq)]
pub enum Value<'a> {
    Int(Option<i64>),
    Text(Option<Cow<'a, str>>),
    /// A UUID or a digest.
    Bytes(Option<[u8; 16]>),
    /// Only PostgreSQL has arrays.
    #[cfg_attr(not(feature = "_postgres"), allow(dead_code))]
    Array(Array<'a>),
}

/// One column of many rows, bound as one value.
#[derive(Clone, PartialEq)]
#[cfg_attr(not(feature = "_postgres"), allow(dead_code))]
pub enum Array<'a> {
    Int(Vec<Option<i64>>),
    Text(Vec<Option<Cow<'a, str>>>),
    Bytes(Vec<Option<[u8; 16]>>),
}

impl Value<'_> {
    pub(super) fn is_null(&self) -> bool {
        matches!(self, Self::Int(None) | Self::Text(None) | Self::Bytes(None))
    }

    /// Roughly how many bytes it adds to a statement.
    pub(super) fn size(&self) -> i64 {
        match self {
            Self::Text(Some(text)) => text.len() as i64,
            _ => 8,
        }
    }
}

macro_rules! values_from {
    ($($type:ty => $variant:ident($convert:expr),)*) => {$(
        impl<'a> From<$type> for Value<'a> {
            fn from(value: $type) -> Self {
                Some(value).into()
            }
        }

        impl<'a> From<Option<$type>> for Value<'a> {
            fn from(value: Option<$type>) -> Self {
                Self::$variant(value.map($convert))
            }
        }
    )*};
}

values_from! {
    i64 => Int(Into::into),
    u32 => Int(Into::into),
    u16 => Int(Into::into),
    usize => Int(|count| i64::try_from(count).unwrap_or(i64::MAX)),
    bool => Int(Into::into),
    EventFlags => Int(|flags| flags.bits()),
    EventId => Int(|id| id.0),
    SubscriptionId => Int(|id| id.0),
    TargetId => Int(|id| id.0),
    SeriesKey => Int(|key| key.0),
    LeaseToken => Int(|token| token.0),
    &'a str => Text(Cow::Borrowed),
    &'a String => Text(Cow::from),
    String => Text(Cow::Owned),
    [u8; 16] => Bytes(Into::into),
    Uuid => Bytes(Uuid::into_bytes),
}

/// What a `:name` in a statement stands for.
#[derive(Clone)]
pub enum Param<'a> {
    One(Value<'a>),
    /// The values in `IN (:name)`.
    List(Vec<Value<'a>>),
}

impl<'a> Param<'a> {
    pub(crate) fn list(values: impl IntoIterator<Item = impl Into<Value<'a>>>) -> Self {
        Self::List(values.into_iter().map(Into::into).collect())
    }

    /// A list for an optional line, which `None` leaves out.
    pub(crate) fn optional_list<T: Copy + Into<Value<'a>>>(values: Option<&[T]>) -> Self {
        values.map_or(Self::One(Value::Int(None)), |values| Self::list(values.iter().copied()))
    }
}

impl<'a, T> From<T> for Param<'a>
where
    Value<'a>: From<T>,
{
    fn from(value: T) -> Self {
        Self::One(value.into())
    }
}

/// Names, each with its [`Param`] or, in a row of a batch, its [`Value`].
pub struct Params<T, const N: usize> {
    pub(crate) names: &'static [&'static str; N],
    pub(crate) values: [T; N],
}

/// Makes [`Params`]: `params! { id: 7, tenant: "acme" }`.
macro_rules! params {
    ($($name:ident: $value:expr),* $(,)?) => {
        $crate::sql::Params { names: &[$(stringify!($name)),*], values: [$(From::from($value)),*] }
    };
}
pub(crate) use params;
