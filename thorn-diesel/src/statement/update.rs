//! `update`.

use std::marker::PhantomData;

use diesel::query_builder::{AsChangeset, IntoUpdateTarget};

use super::changes::{Changes, ForAll, IntoStatement, One, ShowChanges, Writable};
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

/// Updates rows as [`diesel::update`] does, with the events of each.
///
/// [`RunHooked`](crate::RunHooked) runs the statement, and says how it can fail.
///
/// ```
/// # include!(concat!(env!("CARGO_MANIFEST_DIR"), "/src/doctest_setup.rs"));
/// # fn main() { example!(|thorn, conn, events| {
/// let publish = || thorn_diesel::update(articles::table.find(1)).set(articles::state.eq("PUBLISHED"));
/// let article: Article = publish().get_result(&mut thorn.on(conn))?;
/// assert_eq!(article.state, "PUBLISHED");
///
/// // `now_eq` does not hold the second time.
/// publish().execute(&mut thorn.on(conn))?;
/// assert_eq!(events.names(), ["article.published"]);
/// # }); }
/// ```
pub fn update<T, M>(target: T) -> IncompleteUpdate<M, Target<T::WhereClause>>
where
    T: IntoUpdateTarget<Table: HookedBy<M>>,
{
    IncompleteUpdate { clause: clause::of(target), model: PhantomData }
}

/// Makes the update that stores a changed struct under its key: `update(changed).set(changed)`.
///
/// Unlike Diesel's `save_changes`, it must still be run, with [`RunHooked`](crate::RunHooked).
#[expect(clippy::type_complexity, reason = "a statement's type records its clauses")]
pub fn save_changes<T, M>(
    changed: T,
) -> Update<M, Target<T::WhereClause>, ForAll<T::Changeset>, (T, One)>
where
    T: IntoUpdateTarget<Table: HookedBy<M>> + AsChangeset<Target = M::Table> + Copy,
    M: WebhookModel,
{
    update(changed).set::<T, One>(changed)
}

/// An update that has no `set` yet.
#[must_use = "an update needs `.set(..)`"]
pub struct IncompleteUpdate<M, W> {
    clause: W,
    model: PhantomData<fn() -> M>,
}

filter_methods!(IncompleteUpdate<> { model });
clonable!(IncompleteUpdate<M, W>: W { clause, model });

impl<M: WebhookModel, W> IncompleteUpdate<M, W> {
    /// Sets the new values. A list of structs, owned or borrowed, updates each under its own key.
    ///
    /// With nothing to set, running the statement fails with Diesel's `EmptyChangeset`, which
    /// [`optional_empty_changeset`](crate::OptionalResult::optional_empty_changeset) takes.
    pub fn set<V, Via>(self, changes: V) -> Update<M, W, V::Prepared, (V, Via)>
    where
        V: AsChangeset<Target = M::Table> + Changes<Via>,
    {
        Update { clause: self.clause, changes: changes.prepare(), model: PhantomData }
    }
}

/// A hooked `UPDATE` on the table of the model `M`.
#[must_use = "a statement does nothing until it is run with `execute` or `get_result`"]
pub struct Update<M, W, P, Given> {
    clause: W,
    changes: P,
    /// `Given` is the type of the argument of `set`, with its `Via`.
    model: PhantomData<fn() -> (M, Given)>,
}

impl<M: WebhookModel, W, P, V> Update<M, W, P, (V, One)> {
    fn with<X>(self, clause: impl FnOnce(W) -> X) -> Update<M, X, P, (V, One)> {
        Update { clause: clause(self.clause), changes: self.changes, model: PhantomData }
    }

    /// Narrows the statement to the rows for which `predicate` also holds.
    pub fn filter<F: Predicate<M::Table>>(self, predicate: F) -> Update<M, W::Output, P, (V, One)>
    where
        W: Add<F>,
    {
        self.with(|clause| clause.add(Connective::And, predicate))
    }

    /// Boxes the clause, so that adding a filter no longer changes the statement's type.
    pub fn into_boxed<'a, DB>(self) -> Update<M, Filter<'a, DB>, P, (V, One)>
    where
        W: IntoFilter<'a, DB>,
    {
        self.with(W::into_filter)
    }

    /// The same as [`into_boxed`](Self::into_boxed), for a statement that is to be cloned.
    pub fn into_boxed_clone<'a, DB>(self) -> Update<M, SharedFilter<'a, DB>, P, (V, One)>
    where
        W: IntoSharedFilter<'a, DB>,
    {
        self.with(W::into_shared_filter)
    }
}

runnable!(Update<W, P, Given>);
clonable!(Update<M, W, P, Given>: W, P { clause, changes, model });
showable!(Update<M, W, P, Given>);

impl<'a, DB: Backend, M: Stored<DB>, W, P, V, Via> Complete<'a, DB> for Update<M, W, P, (V, Via)>
where
    V: Writable<DB, M::Table, W, Via>,
    P: IntoStatement<'a, DB, W>,
{
    type Model = M;
    type Columns = AllColumns<M>;

    fn into_parts(self) -> Result<(Statement<'a, DB>, Self::Columns)> {
        Ok((self.changes.into_statement(self.clause)?, all_columns::<M>()))
    }
}

impl<DB: Backend, M: Stored<DB>, W, P, V, Via> Show<DB> for Update<M, W, P, (V, Via)>
where
    V: Writable<DB, M::Table, W, Via>,
    W: ViewFilter<DB>,
    P: ShowChanges<DB>,
{
    fn show(&self) -> Result<Query<'_, DB>> {
        self.changes.show(hooks::<M, DB>().table()?, self.clause.view_filter()?.query())
    }
}
