//! `delete`.

use std::marker::PhantomData;

use diesel::query_builder::IntoUpdateTarget;

use super::clause::{self, Add, IntoFilter, Predicate, Target, ViewFilter, filter_methods};
use super::clone::clonable;
use super::run::{AllColumns, Complete, Returning, all_columns, runnable};
use super::shared_filter::{IntoSharedFilter, SharedFilter};
use super::show::{Show, showable};
use crate::backend::Backend;
use crate::connection::Query;
use crate::error::Result;
use crate::model::{HookedBy, Stored, WebhookModel, hooks};
use crate::write::{Connective, Filter, Statement};

/// Deletes rows as [`diesel::delete`] does, with the events of each.
///
/// [`RunHooked`](crate::RunHooked) runs the statement, and says how it can fail.
///
/// ```
/// # include!(concat!(env!("CARGO_MANIFEST_DIR"), "/src/doctest_setup.rs"));
/// # fn main() { example!(|thorn, conn, events| {
/// thorn_diesel::delete(articles::table).filter(articles::id.gt(1)).execute(&mut thorn.on(conn))?;
/// assert_eq!(events.names(), ["article.removed"]);
/// # }); }
/// ```
pub fn delete<T, M>(target: T) -> Delete<M, Target<T::WhereClause>>
where
    T: IntoUpdateTarget<Table: HookedBy<M>>,
{
    Delete { clause: clause::of(target), model: PhantomData }
}

/// A hooked `DELETE` on the table of the model `M`.
#[must_use = "a statement does nothing until it is run with `execute` or `get_result`"]
pub struct Delete<M, W> {
    clause: W,
    model: PhantomData<fn() -> M>,
}

filter_methods!(Delete<> { model });
runnable!(Delete<W>);
clonable!(Delete<M, W>: W { clause, model });
showable!(Delete<M, W>);

impl<'a, DB: Backend, M: Stored<DB>, W: IntoFilter<'a, DB>> Complete<'a, DB> for Delete<M, W> {
    type Model = M;
    type Columns = AllColumns<M>;

    fn into_parts(self) -> Result<(Statement<'a, DB>, Self::Columns)> {
        Ok((Statement::Delete(self.clause.into_filter()), all_columns::<M>()))
    }
}

impl<DB: Backend, M: Stored<DB>, W: ViewFilter<DB>> Show<DB> for Delete<M, W> {
    fn show(&self) -> Result<Query<'_, DB>> {
        Ok(hooks::<M, DB>().table()?.delete().append(self.clause.view_filter()?.query()))
    }
}
