//! Statements on Thorn's own tables: SQL text with `?` for each parameter.
//!
//! They are text, not Diesel's DSL, so that one copy of the store serves every back end without a
//! page of trait bounds on each function. Text from users only ever enters as a parameter.

mod rows;

use std::borrow::Cow;

use diesel::QueryResult;
use diesel::query_builder::{AstPass, QueryFragment};
use thorn_core::internal::{EventId, LeaseToken, SeriesKey, SubscriptionId, TargetId};
use uuid::Uuid;

pub use self::rows::Rows;
pub(crate) use self::rows::row;
use crate::connection::{DriverBackend, Fields, Session};

/// A value to bind. A NULL keeps its type, which PostgreSQL needs.
#[derive(Clone)]
pub enum Value<'a> {
    Int(Option<i64>),
    Text(Option<Cow<'a, str>>),
    Bytes(Option<[u8; 16]>),
    #[cfg(feature = "_postgres")]
    Array(crate::pg::Array<'a>),
}

macro_rules! params {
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

params! {
    i64 => Int(Into::into),
    EventId => Int(|id| id.0),
    LeaseToken => Int(|id| id.0),
    SeriesKey => Int(|id| id.0),
    SubscriptionId => Int(|id| id.0),
    TargetId => Int(|id| id.0),
    u32 => Int(Into::into),
    u16 => Int(Into::into),
    bool => Int(Into::into),
    &'a str => Text(Cow::Borrowed),
    &'a String => Text(Cow::from),
    String => Text(Cow::Owned),
    [u8; 16] => Bytes(Into::into),
    Uuid => Bytes(Uuid::into_bytes),
}

/// A statement, or a part of one.
#[derive(Clone)]
#[must_use]
pub struct Sql<'a> {
    text: String,
    params: Vec<Value<'a>>,
    cached: bool,
}

impl<'a> Sql<'a> {
    /// A statement whose text is always the same, and so worth preparing once.
    pub(crate) fn new(text: impl Into<String>) -> Self {
        Self { text: text.into(), params: Vec::new(), cached: true }
    }

    /// Marks a statement whose text varies without bound.
    pub(crate) fn uncached(mut self) -> Self {
        self.cached = false;
        self
    }

    pub(crate) fn push(mut self, text: &str) -> Self {
        self.text.push_str(text);
        self
    }

    /// Gives the value of the first `?` that has none.
    pub(crate) fn bind(mut self, value: impl Into<Value<'a>>) -> Self {
        self.params.push(value.into());
        self
    }

    pub(crate) fn append(mut self, other: Sql<'a>) -> Self {
        self.text.push_str(&other.text);
        self.params.extend(other.params);
        self.cached &= other.cached;
        self
    }

    /// Adds ` AND` and `condition`, which has one `?`, if there is a value for it.
    pub(crate) fn and(self, condition: &str, value: Option<impl Into<Value<'a>>>) -> Self {
        match value {
            Some(value) => self.push(" AND ").push(condition).bind(value),
            None => self,
        }
    }

    pub(crate) fn limit(self, rows: usize) -> Self {
        self.push(" LIMIT ?").bind(i64::try_from(rows).unwrap_or(i64::MAX))
    }

    pub(crate) async fn execute(self, session: &mut dyn Session) -> QueryResult<usize> {
        session.execute_sql(&self).await
    }

    pub(crate) async fn load<T: Send>(
        self,
        session: &mut dyn Session,
        mut read: impl FnMut(&mut Fields<'_>) -> T + Send,
    ) -> QueryResult<Vec<T>> {
        let mut rows = Vec::new();
        session.query_sql(&self, &mut |mut fields| rows.push(read(&mut fields))).await?;
        Ok(rows)
    }

    /// The first column of each row.
    pub(crate) async fn ints(self, session: &mut dyn Session) -> QueryResult<Vec<i64>> {
        self.load(session, |row| row.int()).await
    }

    /// The first column of the first row.
    pub(crate) async fn int(self, session: &mut dyn Session) -> QueryResult<Option<i64>> {
        Ok(self.load(session, |row| row.maybe_int()).await?.first().copied().flatten())
    }
}

impl<DB: DriverBackend> QueryFragment<DB> for Sql<'_> {
    fn walk_ast<'b>(&'b self, mut out: AstPass<'_, 'b, DB>) -> QueryResult<()> {
        if !self.cached {
            out.unsafe_to_cache_prepared();
        }
        let mut params = self.params.iter();
        for text in self.text.split('?') {
            out.push_sql(text);
            if let Some(param) = params.next() {
                DB::bind(param, out.reborrow())?;
            }
        }
        Ok(())
    }
}
