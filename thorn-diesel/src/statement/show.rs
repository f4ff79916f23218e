//! A statement as `diesel::debug_query` shows it: as it was written, without what Thorn adds to find
//! its rows.
//!
//! The statements have no `QueryId`, so Diesel can show them but cannot run them without their hooks.

use crate::backend::Backend;
use crate::connection::Query;
use crate::error::Result;

/// A statement that can be written out for `DB` without being taken apart.
pub trait Show<DB: Backend> {
    fn show(&self) -> Result<Query<'_, DB>>;
}

/// The statements with semicolons between them.
pub(super) fn in_turn<'q, DB: Backend>(statements: Vec<Query<'q, DB>>) -> Query<'q, DB> {
    statements
        .into_iter()
        .reduce(|all, next| all.text("; ").append(next))
        .unwrap_or_else(Query::new)
}

/// Implements `QueryFragment`, which is all that `debug_query` needs, for a type that is [`Show`].
macro_rules! showable {
    ($statement:ident<$($param:ident),*>) => {
        impl<$($param,)* DB: $crate::backend::Backend> diesel::query_builder::QueryFragment<DB>
            for $statement<$($param),*>
        where
            Self: $crate::statement::show::Show<DB>,
        {
            fn walk_ast<'b>(
                &'b self,
                out: diesel::query_builder::AstPass<'_, 'b, DB>,
            ) -> diesel::QueryResult<()> {
                $crate::statement::show::Show::show(self)?.walk(out)
            }
        }
    };
}
pub(super) use showable;
