//! What an insert takes its rows from.

use std::marker::PhantomData;

use diesel::query_builder::{
    AsQuery, AstPass, BatchInsert, BoxedSelectStatement, DefaultValues, Query, QueryFragment,
    ValuesClause,
};
use diesel::{Expression, Insertable, QueryResult, Table};
use send_wrapper::SendWrapper;

use crate::backend::Backend;
use crate::connection::Blocking;
use crate::write::{RowList, Source, SourceView};

/// The rows of an insert, as Diesel holds them.
#[derive(Clone)]
pub struct Listed<V>(V);

/// A select, and the columns that it fills.
#[derive(Clone)]
pub struct Selected<Q, C, Via = BySelect> {
    query: Q,
    columns: C,
    via: PhantomData<Via>,
}

impl<Q, C, Via> Selected<Q, C, Via> {
    fn new(query: Q, columns: C) -> Self {
        Self { query, columns, via: PhantomData }
    }

    pub(super) fn filling<D>(self, columns: D) -> Selected<Q, D, Via> {
        Selected::new(self.query, columns)
    }
}

pub struct ByValue;
#[derive(Clone)]
pub struct BySelect;
pub struct ByBorrowedTable;
#[derive(Clone)]
pub struct ByBorrowedBox;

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
impl<T: Table, U: AsQuery<Query: Send>> Records<T, BySelect> for U {
    type Source = Selected<U::Query, T::AllColumns>;

    fn into_source(self) -> Self::Source {
        Selected::new(self.as_query(), T::all_columns())
    }
}

#[diagnostic::do_not_recommend]
impl<T: Table, U: Table + Copy> Records<T, ByBorrowedTable> for &U {
    type Source = Selected<U::Query, T::AllColumns>;

    fn into_source(self) -> Self::Source {
        Selected::new((*self).as_query(), T::all_columns())
    }
}

/// A boxed select is not `Sync`, so a reference to one is not `Send`.
#[diagnostic::do_not_recommend]
impl<T: Table, ST, QS, DB, GB> Records<T, ByBorrowedBox>
    for &BoxedSelectStatement<'_, ST, QS, DB, GB>
{
    type Source = Selected<Self, T::AllColumns, ByBorrowedBox>;

    fn into_source(self) -> Self::Source {
        Selected::new(self, T::all_columns())
    }
}

/// A source that a connection of this [`Mode`](crate::Mode) can take.
#[diagnostic::on_unimplemented(
    message = "an async connection cannot borrow a boxed select",
    note = "pass the select by value, or box it with `into_boxed_clone`"
)]
pub trait RunsIn<Mode> {}

#[diagnostic::do_not_recommend]
impl<V, Mode> RunsIn<Mode> for Listed<V> {}
#[diagnostic::do_not_recommend]
impl<Q, C, Mode> RunsIn<Mode> for Selected<Q, C> {}
#[diagnostic::do_not_recommend]
impl<Q, C, Mode: IsBlocking> RunsIn<Mode> for Selected<Q, C, ByBorrowedBox> {}

/// With `Blocking` itself in the impl above, the compiler would show a type mismatch and not its message.
pub trait IsBlocking {}

impl IsBlocking for Blocking {}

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
        Source::Select { columns: Box::new(self.columns), query: Box::new(self.query) }
    }
}

impl<'a, DB: Backend, Q, C> Erase<'a, DB> for Selected<Q, C, ByBorrowedBox>
where
    Q: Query<SqlType = C::SqlType> + QueryFragment<DB> + 'a,
    C: Expression + QueryFragment<DB> + Send + 'a,
{
    fn erase(self) -> Source<'a, DB> {
        let query = OnThisThread(SendWrapper::new(self.query));
        Source::Select { columns: Box::new(self.columns), query: Box::new(query) }
    }
}

/// Passes for `Send` in the code that both modes share. It would panic on another thread, but
/// [`RunsIn`] lets only a blocking connection have it, whose calls never leave their own.
struct OnThisThread<Q>(SendWrapper<Q>);

impl<DB: Backend, Q: QueryFragment<DB>> QueryFragment<DB> for OnThisThread<Q> {
    fn walk_ast<'b>(&'b self, out: AstPass<'_, 'b, DB>) -> QueryResult<()> {
        self.0.walk_ast(out)
    }
}

/// A source that can be shown for `DB`.
pub trait ViewSource<DB> {
    fn view_source(&self) -> SourceView<'_, DB>;
}

impl<DB: Backend, V> ViewSource<DB> for Listed<V>
where
    Self: RowList<DB>,
{
    fn view_source(&self) -> SourceView<'_, DB> {
        SourceView::Rows(self)
    }
}

impl<DB: Backend, Q: QueryFragment<DB>, C: QueryFragment<DB>, Via> ViewSource<DB>
    for Selected<Q, C, Via>
{
    fn view_source(&self) -> SourceView<'_, DB> {
        SourceView::Select { columns: &self.columns, query: &self.query }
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
