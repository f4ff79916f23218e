//! A statement put together from Thorn's text and the pieces of the user's.

use std::borrow::Cow;

use diesel::QueryResult;
use diesel::query_builder::{AstPass, QueryBuilder, QueryFragment, QueryId};
use diesel::result::Error::QueryBuilderError;
use diesel::sql_types::Untyped;

use super::DriverBackend;
use crate::error::Result;

enum Piece<'a, DB> {
    Text(Cow<'a, str>),
    Fragment(&'a dyn QueryFragment<DB>),
    /// Whether columns are written without their table's name from here on.
    Bare(bool),
    /// From here on, the columns of a table are written with another name before them.
    Rename {
        table: &'a str,
        alias: &'a str,
    },
    EndRename,
    Uncached,
}

/// Marks where a renaming starts and ends in rendered text. No statement can have this character.
const MARK: &str = "\0";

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

    /// The same, with `alias` in the place of `table` before each of that table's columns.
    ///
    /// Diesel can only leave out the names of all tables, which changes the meaning of a subquery. So
    /// this is done on the text, and the query must not be a fragment of another that has values.
    pub(crate) fn renaming(self, table: &'a str, alias: &'a str) -> Self {
        Self::new().with(Piece::Rename { table, alias }).append(self).with(Piece::EndRename)
    }

    /// Keeps a statement whose text varies out of Diesel's cache, which has no bound.
    pub(crate) fn uncached(self) -> Self {
        self.with(Piece::Uncached)
    }

    pub(crate) fn uncached_if(self, varies: bool) -> Self {
        if varies { self.uncached() } else { self }
    }

    /// `walk_ast` for a query that was made during the walk. It must have no renaming.
    pub(crate) fn walk(self, out: AstPass<'_, 'a, DB>) -> QueryResult<()> {
        walk(&self.0, "", out)
    }
}

impl<DB: DriverBackend> QueryFragment<DB> for Query<'_, DB> {
    fn walk_ast<'b>(&'b self, mut out: AstPass<'_, 'b, DB>) -> QueryResult<()> {
        let has_renaming = self.0.iter().any(|piece| matches!(piece, Piece::EndRename));
        if has_renaming && is_writing_sql(&mut out) {
            out.push_sql(&Marked(&self.0).with_renamings_done()?);
            return Ok(());
        }
        walk(&self.0, "", out)
    }
}

fn walk<'b, DB: DriverBackend>(
    pieces: &[Piece<'b, DB>],
    mark: &str,
    mut out: AstPass<'_, 'b, DB>,
) -> QueryResult<()> {
    for piece in pieces {
        match piece {
            Piece::Text(text) => out.push_sql(text),
            Piece::Fragment(fragment) => (*fragment).walk_ast(out.reborrow())?,
            Piece::Bare(bare) => out.skip_from(*bare),
            Piece::Rename { .. } | Piece::EndRename => out.push_sql(mark),
            Piece::Uncached => out.unsafe_to_cache_prepared(),
        }
    }
    Ok(())
}

/// Diesel does not say which pass it is in, but only the one that writes the text keeps this option.
fn is_writing_sql<DB: DriverBackend>(out: &mut AstPass<'_, '_, DB>) -> bool {
    out.skip_from(true);
    let is_kept = out.should_skip_from();
    out.skip_from(false);
    is_kept
}

/// The pieces of a query, with a [`MARK`] at each end of each renaming.
struct Marked<'q, 'a, DB>(&'q [Piece<'a, DB>]);

impl<DB: DriverBackend> QueryFragment<DB> for Marked<'_, '_, DB> {
    fn walk_ast<'b>(&'b self, out: AstPass<'_, 'b, DB>) -> QueryResult<()> {
        walk(self.0, MARK, out)
    }
}

impl<DB: DriverBackend> Marked<'_, '_, DB> {
    fn with_renamings_done(&self) -> QueryResult<String> {
        let marked = to_sql(self)?;
        let mut parts = marked.split(MARK);
        let mut text = String::from_iter(parts.next());
        for piece in self.0 {
            match piece {
                Piece::Rename { table, alias } => {
                    text += &rename(parts.next().unwrap_or_default(), table, alias)?;
                }
                Piece::EndRename => text.extend(parts.next()),
                _ => {}
            }
        }
        match parts.next() {
            None => Ok(text),
            Some(_) => Err(QueryBuilderError("the statement has a NUL character".into())),
        }
    }
}

fn rename(columns: &str, table: &str, alias: &str) -> QueryResult<String> {
    let renamed = columns.replace(&format!("{table}."), &format!("{alias}."));
    if renamed.contains(&format!(".{alias}.")) {
        let reason = format!(
            "a subquery among the columns of {table} reads another table that is called {alias}; \
             give that one a name of its own with `diesel::alias!`"
        );
        return Err(QueryBuilderError(reason.into()));
    }
    Ok(renamed)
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
    Ok(to_sql(fragment)?)
}

fn to_sql<DB: DriverBackend>(fragment: &dyn QueryFragment<DB>) -> QueryResult<String> {
    let mut builder = DB::QueryBuilder::default();
    fragment.to_sql(&mut builder, &DB::default())?;
    Ok(builder.finish())
}
