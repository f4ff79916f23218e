//! The `WHERE` clause of a statement while it is being built.

use diesel::expression::AppearsOnTable;
use diesel::query_builder::{IntoUpdateTarget, QueryFragment, UpdateTarget};
use diesel::sql_types::BoolOrNullableBool;
use diesel::{Expression, QueryResult};

use crate::backend::Backend;
use crate::write::{Connective, Filter, FilterView};

/// The clause that a target brings with it.
#[derive(Clone, Copy, Debug)]
pub struct Target<W>(pub(super) W);

/// A clause with one more filter.
#[derive(Clone, Copy, Debug)]
pub struct Added<W, P>(pub(super) W, pub(super) Connective, pub(super) P);

/// Diesel keeps a statement's clause private, so the target's is taken before it goes into one.
/// The fields of `UpdateTarget` are hidden from Diesel's documentation, and only read here.
pub(super) fn of<T: IntoUpdateTarget>(target: T) -> Target<T::WhereClause> {
    let UpdateTarget { where_clause, .. } = target.into_update_target();
    Target(where_clause)
}

pub(super) const NONE: Target<()> = Target(());

/// A condition on the rows of table `T`.
pub trait Predicate<T>: AppearsOnTable<T> + Expression<SqlType: BoolOrNullableBool> {}

impl<T, P: AppearsOnTable<T> + Expression<SqlType: BoolOrNullableBool>> Predicate<T> for P {}

/// A clause that can take `P`.
pub trait Add<P> {
    type Output;

    fn add(self, connective: Connective, predicate: P) -> Self::Output;
}

impl<W, P> Add<P> for Target<W> {
    type Output = Added<Self, P>;

    fn add(self, connective: Connective, predicate: P) -> Self::Output {
        Added(self, connective, predicate)
    }
}

impl<W, Q, P> Add<P> for Added<W, Q> {
    type Output = Added<Self, P>;

    fn add(self, connective: Connective, predicate: P) -> Self::Output {
        Added(self, connective, predicate)
    }
}

impl<'a, DB: Backend, P: QueryFragment<DB> + Send + 'a> Add<P> for Filter<'a, DB> {
    type Output = Self;

    fn add(self, connective: Connective, predicate: P) -> Self {
        self.with(connective, predicate)
    }
}

/// A clause that is valid SQL for `DB`.
pub trait IntoFilter<'a, DB> {
    fn into_filter(self) -> Filter<'a, DB>;
}

impl<'a, DB: Backend, W: QueryFragment<DB> + Send + 'a> IntoFilter<'a, DB> for Target<W> {
    fn into_filter(self) -> Filter<'a, DB> {
        Filter::new(self.0)
    }
}

impl<'a, DB: Backend, W: IntoFilter<'a, DB>, P: QueryFragment<DB> + Send + 'a> IntoFilter<'a, DB>
    for Added<W, P>
{
    fn into_filter(self) -> Filter<'a, DB> {
        self.0.into_filter().with(self.1, self.2)
    }
}

impl<'a, 'f: 'a, DB: Backend> IntoFilter<'a, DB> for Filter<'f, DB> {
    fn into_filter(self) -> Filter<'a, DB> {
        self
    }
}

/// A clause that can be shown for `DB`.
pub trait ViewFilter<DB> {
    fn view_filter(&self) -> QueryResult<FilterView<'_, DB>>;
}

impl<DB: Backend, W: QueryFragment<DB>> ViewFilter<DB> for Target<W> {
    fn view_filter(&self) -> QueryResult<FilterView<'_, DB>> {
        FilterView::new(&self.0)
    }
}

impl<DB: Backend, W: ViewFilter<DB>, P: QueryFragment<DB>> ViewFilter<DB> for Added<W, P> {
    fn view_filter(&self) -> QueryResult<FilterView<'_, DB>> {
        Ok(self.0.view_filter()?.with(self.1, &self.2))
    }
}

impl<DB: Backend> ViewFilter<DB> for Filter<'_, DB> {
    fn view_filter(&self) -> QueryResult<FilterView<'_, DB>> {
        self.view()
    }
}

/// The methods that add to a clause or box it, for a statement whose clause is its parameter `W`.
macro_rules! filter_methods {
    ($statement:ident<$($param:ident),*> { $($field:ident),* }) => {
        impl<W, M: $crate::model::WebhookModel, $($param),*> $statement<M, W, $($param),*> {
            /// Narrows the statement to the rows for which `predicate` also holds.
            pub fn filter<P: Predicate<M::Table>>(
                self,
                predicate: P,
            ) -> $statement<M, W::Output, $($param),*>
            where
                W: Add<P>,
            {
                $statement { clause: self.clause.add(Connective::And, predicate), $($field: self.$field),* }
            }

            /// Widens the statement to the rows for which `predicate` holds.
            pub fn or_filter<P: Predicate<M::Table>>(
                self,
                predicate: P,
            ) -> $statement<M, W::Output, $($param),*>
            where
                W: Add<P>,
            {
                $statement { clause: self.clause.add(Connective::Or, predicate), $($field: self.$field),* }
            }

            /// Boxes the clause, so that adding a filter no longer changes the statement's type.
            pub fn into_boxed<'a, DB>(self) -> $statement<M, Filter<'a, DB>, $($param),*>
            where
                W: IntoFilter<'a, DB>,
            {
                $statement { clause: self.clause.into_filter(), $($field: self.$field),* }
            }

            /// The same as [`into_boxed`](Self::into_boxed), for a statement that is to be cloned.
            pub fn into_boxed_clone<'a, DB>(self) -> $statement<M, SharedFilter<'a, DB>, $($param),*>
            where
                W: IntoSharedFilter<'a, DB>,
            {
                $statement { clause: self.clause.into_shared_filter(), $($field: self.$field),* }
            }
        }
    };
}
pub(super) use filter_methods;
