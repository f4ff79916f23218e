//! The argument of an update's `set`: one changeset, or a batch of rows.

use std::collections::HashSet;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::sync::{Mutex, PoisonError};

use diesel::QueryResult;
use diesel::associations::{HasTable, Identifiable};
use diesel::query_builder::{
    AsChangeset, AstPass, BoxedUpdateStatement, IntoUpdateTarget, QueryFragment,
};
use diesel::query_dsl::methods::FindDsl;
use diesel::result::{EmptyChangeset, Error as DieselError};

use super::clause::{self, IntoFilter, Target, ViewFilter};
use super::show::in_turn;
use crate::backend::Backend;
use crate::connection::{Query, render};
use crate::error::{Error, Result};
use crate::write::{Fragment, Statement, TableSql};

/// The two values of `Via`.
pub struct One;
pub struct Batch;

/// The argument of `set`. Diesel takes a list of rows for a changeset too, so a list implements this
/// for both values of `Via`, and [`Writable`] decides between them.
pub trait Changes<Via> {
    type Prepared;

    fn prepare(self) -> Self::Prepared;
}

/// Changes that `DB` can make to the rows of `T` that the clause `W` selects.
#[diagnostic::on_unimplemented(
    message = "this update cannot write these changes",
    note = "a batch update, as in `update(table).set(&rows)`, takes no filter",
    note = "every value must be valid SQL for the connection's database"
)]
pub trait Writable<DB, T, W, Via> {}

#[diagnostic::do_not_recommend]
impl<DB: Backend, T, W, V: AsChangeset> Writable<DB, T, W, One> for V where
    // Only a batch cannot be filtered, and Diesel shows the difference in no other way.
    BoxedUpdateStatement<'static, DB, V::Target, V::Changeset>: QueryFragment<DB>
{
}

#[diagnostic::do_not_recommend]
impl<DB, T: IntoUpdateTarget, V: Changes<Batch>> Writable<DB, T, Target<T::WhereClause>, Batch>
    for V
{
}

/// The assignments for all the rows of a statement.
#[derive(Clone)]
pub struct ForAll<C>(C);

/// Each row's clause and assignments.
///
/// Diesel's own batch statement has room for neither a lock on the old rows nor a limit on binds.
#[derive(Clone)]
pub struct ForEach<W, C>(Vec<(Target<W>, C)>);

impl<V: AsChangeset> Changes<One> for V {
    type Prepared = ForAll<V::Changeset>;

    fn prepare(self) -> Self::Prepared {
        ForAll(self.as_changeset())
    }
}

macro_rules! borrowed_batches {
    ($(<$(const $size:ident)?> $rows:ty;)*) => {$(
        impl<'r, U, W, C, $(const $size: usize)?> Changes<Batch> for &'r $rows
        where
            &'r U: IntoUpdateTarget<WhereClause = W> + AsChangeset<Changeset = C>,
        {
            type Prepared = ForEach<W, C>;

            fn prepare(self) -> Self::Prepared {
                ForEach(self.iter().map(|row| (clause::of(row), row.as_changeset())).collect())
            }
        }
    )*};
}

borrowed_batches! {
    <> [U];
    <> Vec<U>;
    <const N> [U; N];
}

macro_rules! owned_batches {
    ($(<$(const $size:ident)?> $rows:ty;)*) => {$(
        impl<U, K, W, $(const $size: usize)?> Changes<Batch> for $rows
        where
            U: AsChangeset + HasTable<Table: FindDsl<K, Output: IntoUpdateTarget<WhereClause = W>>>,
            for<'k> &'k U: Identifiable<Id: BorrowedKey<Owned = K>>,
        {
            type Prepared = ForEach<W, U::Changeset>;

            fn prepare(self) -> Self::Prepared {
                let each = |row: U| {
                    let key = (&row).id().into_owned();
                    (clause::of(U::table().find(key)), row.as_changeset())
                };
                ForEach(IntoIterator::into_iter(self).map(each).collect())
            }
        }
    )*};
}

owned_batches! {
    <> Vec<U>;
    <> Box<[U]>;
    <const N> [U; N];
}

impl<U, const N: usize> Changes<Batch> for Box<[U; N]>
where
    [U; N]: Changes<Batch>,
{
    type Prepared = <[U; N] as Changes<Batch>>::Prepared;

    fn prepare(self) -> Self::Prepared {
        Changes::<Batch>::prepare(*self)
    }
}

/// The key of a row that is about to be taken apart.
pub trait BorrowedKey {
    type Owned;

    fn into_owned(self) -> Self::Owned;
}

impl<T: ToOwned + ?Sized> BorrowedKey for &T {
    type Owned = T::Owned;

    fn into_owned(self) -> T::Owned {
        self.to_owned()
    }
}

/// For a tuple of these parts, and each shorter one.
macro_rules! composite_keys {
    () => {};
    ($first:ident $($part:ident)*) => {
        impl<$first: BorrowedKey, $($part: BorrowedKey),*> BorrowedKey for ($first, $($part),*) {
            type Owned = ($first::Owned, $($part::Owned),*);

            #[expect(non_snake_case, reason = "each part is named after its type")]
            fn into_owned(self) -> Self::Owned {
                let ($first, $($part),*) = self;
                ($first.into_owned(), $($part.into_owned()),*)
            }
        }

        composite_keys!($($part)*);
    };
}

composite_keys!(A B C D E F G H);

/// Prepared changes that make a statement for `DB` with the clause `W`.
pub trait IntoStatement<'a, DB, W> {
    fn into_statement(self, clause: W) -> Result<Statement<'a, DB>>;
}

impl<'a, DB: Backend, W, C> IntoStatement<'a, DB, W> for ForAll<C>
where
    W: IntoFilter<'a, DB>,
    C: QueryFragment<DB> + Send + 'a,
{
    fn into_statement(self, clause: W) -> Result<Statement<'a, DB>> {
        Ok(Statement::Update(clause.into_filter(), assignments(self.0)?))
    }
}

impl<'a, DB: Backend, Unfiltered, W, C> IntoStatement<'a, DB, Unfiltered> for ForEach<W, C>
where
    W: QueryFragment<DB> + Send + 'a,
    C: QueryFragment<DB> + Send + 'a,
{
    fn into_statement(self, _: Unfiltered) -> Result<Statement<'a, DB>> {
        if self.0.is_empty() {
            return Err(empty_changeset());
        }
        let each = self.0.into_iter().map(|(clause, set)| ForAll(set).into_statement(clause));
        Ok(Statement::Each(each.collect::<Result<_>>()?))
    }
}

/// Prepared changes that can be shown for `DB`.
pub trait ShowChanges<DB: Backend> {
    fn show<'q>(&'q self, table: &'q TableSql<DB>, clause: Query<'q, DB>) -> Result<Query<'q, DB>>;
}

impl<DB: Backend, C: QueryFragment<DB>> ShowChanges<DB> for ForAll<C> {
    fn show<'q>(&'q self, table: &'q TableSql<DB>, clause: Query<'q, DB>) -> Result<Query<'q, DB>> {
        Ok(table.update(&self.0).append(clause))
    }
}

impl<DB: Backend, W: QueryFragment<DB>, C: QueryFragment<DB>> ShowChanges<DB> for ForEach<W, C> {
    fn show<'q>(&'q self, table: &'q TableSql<DB>, _: Query<'q, DB>) -> Result<Query<'q, DB>> {
        let each = self
            .0
            .iter()
            .map(|(clause, set)| Ok(table.update(set).append(clause.view_filter()?.query())));
        Ok(in_turn(each.collect::<Result<_>>()?))
    }
}

fn empty_changeset() -> Error {
    DieselError::QueryBuilderError(Box::new(EmptyChangeset)).into()
}

fn assignments<'a, DB: Backend>(
    changeset: impl QueryFragment<DB> + Send + 'a,
) -> Result<Fragment<'a, DB>> {
    let sql = render(&changeset)?;
    if sql.is_empty() {
        return Err(empty_changeset());
    }
    Ok(Box::new(Assignments { changeset, cached: is_worth_caching(&sql) }))
}

/// Diesel keeps no update prepared, because optional fields give one statement very many texts and
/// its cache has no bound. A hooked update takes longer to plan, so the first 256 texts are kept.
fn is_worth_caching(assignments: &str) -> bool {
    type Fixed = BuildHasherDefault<DefaultHasher>;
    static SEEN: Mutex<HashSet<u64, Fixed>> = Mutex::new(HashSet::with_hasher(Fixed::new()));
    let text = Fixed::new().hash_one(assignments);
    let mut seen = SEEN.lock().unwrap_or_else(PoisonError::into_inner);
    seen.contains(&text) || (seen.len() < 256 && seen.insert(text))
}

struct Assignments<C> {
    changeset: C,
    cached: bool,
}

impl<DB: Backend, C: QueryFragment<DB>> QueryFragment<DB> for Assignments<C> {
    fn walk_ast<'b>(&'b self, mut out: AstPass<'_, 'b, DB>) -> QueryResult<()> {
        if !self.cached {
            out.unsafe_to_cache_prepared();
        }
        self.changeset.walk_ast(out)
    }
}
