//! What an insert takes its rows from.

use diesel::query_builder::{
    AsQuery, BatchInsert, DefaultValues, Query, QueryFragment, ValuesClause,
};
use diesel::{Expression, Insertable, Table};

use crate::backend::Backend;
use crate::write::{RowList, Source};

/// The rows of an insert, as Diesel holds them.
pub struct Listed<V>(V);

/// A select, and the columns that it fills.
pub struct Selected<Q, C>(pub(super) Q, pub(super) C);

pub struct ByValue;
pub struct BySelect;

/// The argument of `values`. `Via` is inferred.
#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot be inserted into `{T}`",
    note = "pass `column.eq(value)` pairs, an `Insertable` struct, a slice of either, or a select"
)]
pub trait Records<T, Via> {
    type Source;

    fn into_source(self) -> Self::Source;
}

/// Diesel's forms of a list of rows.
pub trait RowForm {}

impl<V, T> RowForm for ValuesClause<V, T> {}
impl<V, T, Id, const STATIC: bool> RowForm for BatchInsert<V, T, Id, STATIC> {}
impl RowForm for DefaultValues {}

#[diagnostic::do_not_recommend]
impl<T, U: Insertable<T, Values: RowForm>> Records<T, ByValue> for U {
    type Source = Listed<U::Values>;

    fn into_source(self) -> Self::Source {
        Listed(self.values())
    }
}

#[diagnostic::do_not_recommend]
impl<T: Table, U: AsQuery> Records<T, BySelect> for U {
    type Source = Selected<U::Query, T::AllColumns>;

    fn into_source(self) -> Self::Source {
        Selected(self.as_query(), T::all_columns())
    }
}

/// A source that is valid SQL for `DB`.
pub trait Erase<'a, DB> {
    fn erase(self) -> Source<'a, DB>;
}

impl<'a, DB: Backend, V> Erase<'a, DB> for Listed<V>
where
    Self: RowList<DB> + Send + 'a,
{
    fn erase(self) -> Source<'a, DB> {
        Source::Rows(Box::new(self))
    }
}

impl<'a, DB: Backend, Q, C> Erase<'a, DB> for Selected<Q, C>
where
    Q: Query<SqlType = C::SqlType> + QueryFragment<DB> + Send + 'a,
    C: Expression + QueryFragment<DB> + Send + 'a,
{
    fn erase(self) -> Source<'a, DB> {
        Source::Select { columns: Box::new(self.1), query: Box::new(self.0) }
    }
}

impl<DB: Backend, V: QueryFragment<DB>, T> RowList<DB> for Listed<ValuesClause<V, T>>
where
    ValuesClause<V, T>: QueryFragment<DB>,
{
    fn count(&self) -> usize {
        1
    }

    fn whole(&self, _: usize) -> &dyn QueryFragment<DB> {
        &self.0
    }

    fn values(&self, _: usize) -> &dyn QueryFragment<DB> {
        &self.0.values
    }
}

impl<DB: Backend, V: QueryFragment<DB>, T, Id, const STATIC: bool> RowList<DB>
    for Listed<BatchInsert<Vec<ValuesClause<V, T>>, T, Id, STATIC>>
where
    ValuesClause<V, T>: QueryFragment<DB>,
{
    fn count(&self) -> usize {
        self.0.values.len()
    }

    fn whole(&self, index: usize) -> &dyn QueryFragment<DB> {
        &self.0.values[index]
    }

    fn values(&self, index: usize) -> &dyn QueryFragment<DB> {
        &self.0.values[index].values
    }
}

impl<DB: Backend> RowList<DB> for Listed<DefaultValues>
where
    DefaultValues: QueryFragment<DB>,
{
    fn count(&self) -> usize {
        1
    }

    fn whole(&self, _: usize) -> &dyn QueryFragment<DB> {
        &self.0
    }

    fn values(&self, _: usize) -> &dyn QueryFragment<DB> {
        &()
    }
}

pub(super) const DEFAULTS: Listed<DefaultValues> = Listed(DefaultValues);
