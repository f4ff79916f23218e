//! A statement put together from Thorn's text and the pieces of the user's.

use std::borrow::Cow;

use diesel::QueryResult;
use diesel::query_builder::{AstPass, QueryFragment, QueryId};
use diesel::sql_types::Untyped;

use super::DriverBackend;
use crate::error::Result;

enum Piece<'a, DB> {
    Text(Cow<'a, str>),
    Fragment(&'a dyn QueryFragment<DB>),
    /// Whether columns are written without their table's name from here on.
    Bare(bool),
    Uncached,
}

/// Diesel prepares it once for each text, unless a piece says that its text varies.
#[must_use]
pub struct Query<'a, DB>(Vec<Piece<'a, DB>>);

impl<'a, DB: DriverBackend> Query<'a, DB> {
    pub(crate) fn new() -> Self {
        Self(Vec::new())
    }

    fn with(mut self, piece: Piece<'a, DB>) -> Self {
        self.0.push(piece);
        self
    }

    pub(crate) fn text(self, text: impl Into<Cow<'a, str>>) -> Self {
        self.with(Piece::Text(text.into()))
    }

    pub(crate) fn fragment(self, fragment: &'a dyn QueryFragment<DB>) -> Self {
        self.with(Piece::Fragment(fragment))
    }

    /// `text` and `fragment`, if there is a fragment.
    pub(crate) fn maybe(
        self,
        text: &'a str,
        fragment: Option<&'a (dyn QueryFragment<DB> + Send + 'a)>,
    ) -> Self {
        match fragment {
            Some(fragment) => self.text(text).fragment(fragment),
            None => self,
        }
    }

    pub(crate) fn append<'b: 'a>(mut self, other: Query<'b, DB>) -> Self {
        self.0.extend(other.0 as Vec<Piece<'a, DB>>);
        self
    }

    /// `items` with commas between them.
    pub(crate) fn list<T>(
        self,
        items: impl IntoIterator<Item = T>,
        add: impl Fn(Self, T) -> Self,
    ) -> Self {
        items.into_iter().enumerate().fold(self, |query, (index, item)| {
            add(if index > 0 { query.text(", ") } else { query }, item)
        })
    }

    /// The same, with columns not qualified by their table.
    pub(crate) fn bare(self) -> Self {
        Self::new().with(Piece::Bare(true)).append(self).with(Piece::Bare(false))
    }

    /// Keeps a statement whose text varies out of Diesel's cache, which has no bound.
    pub(crate) fn uncached(self) -> Self {
        self.with(Piece::Uncached)
    }

    pub(crate) fn uncached_if(self, varies: bool) -> Self {
        if varies { self.uncached() } else { self }
    }
}

impl<DB: DriverBackend> QueryFragment<DB> for Query<'_, DB> {
    fn walk_ast<'b>(&'b self, mut out: AstPass<'_, 'b, DB>) -> QueryResult<()> {
        for piece in &self.0 {
            match piece {
                Piece::Text(text) => out.push_sql(text),
                Piece::Fragment(fragment) => fragment.walk_ast(out.reborrow())?,
                Piece::Bare(bare) => out.skip_from(*bare),
                Piece::Uncached => out.unsafe_to_cache_prepared(),
            }
        }
        Ok(())
    }
}

impl<DB> QueryId for Query<'_, DB> {
    type QueryId = ();
    const HAS_STATIC_QUERY_ID: bool = false;
}

impl<DB> diesel::query_builder::Query for Query<'_, DB> {
    type SqlType = Untyped;
}

/// The SQL text of `fragment`, with placeholders for its values.
pub(crate) fn render<DB: DriverBackend>(fragment: &dyn QueryFragment<DB>) -> Result<String> {
    use diesel::query_builder::QueryBuilder;
    let mut builder = DB::QueryBuilder::default();
    fragment.to_sql(&mut builder, &DB::default())?;
    Ok(builder.finish())
}
