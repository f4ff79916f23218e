//! `update`.

use std::collections::HashSet;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::marker::PhantomData;
use std::sync::{Mutex, PoisonError};

use diesel::query_builder::{
    AsChangeset, AstPass, BoxedUpdateStatement, IntoUpdateTarget, QueryFragment,
};
use diesel::result::{EmptyChangeset, Error as DieselError};
use diesel::{QueryResult, QuerySource};

use super::clause::{self, Add, IntoFilter, Predicate, Target, filter_methods};
use super::run::{AllColumns, Complete, Returning, all_columns, runnable};
use crate::backend::Backend;
use crate::connection::render;
use crate::error::{Error, Result};
use crate::model::{HookedBy, Stored, WebhookModel};
use crate::write::{Connective, Filter, Fragment, Statement};

/// Updates rows as [`diesel::update`] does, with the events of each.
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

/// Stores a changed struct under its key. Short for `update(changed).set(changed)`.
pub fn save_changes<T, M>(changed: T) -> Update<M, Target<T::WhereClause>, T, One>
where
    T: IntoUpdateTarget<Table: HookedBy<M>> + AsChangeset<Target = M::Table> + Copy,
    M: WebhookModel,
{
    update(changed).set(changed)
}

/// An update that has no `set` yet.
#[must_use = "an update needs `.set(..)`"]
pub struct IncompleteUpdate<M, W> {
    clause: W,
    model: PhantomData<fn() -> M>,
}

filter_methods!(IncompleteUpdate<> { model });

impl<M: WebhookModel, W> IncompleteUpdate<M, W> {
    /// Gives the new values. A borrowed slice of structs updates each under its own key.
    pub fn set<V: AsChangeset<Target = M::Table>, Via>(self, changes: V) -> Update<M, W, V, Via> {
        Update { clause: self.clause, changes, model: PhantomData }
    }
}

/// A hooked `UPDATE` on the table of the model `M`.
#[must_use = "a statement does nothing until it is run with `execute` or `get_result`"]
pub struct Update<M, W, V, Via> {
    clause: W,
    changes: V,
    model: PhantomData<fn() -> (M, Via)>,
}

impl<M: WebhookModel, W, V> Update<M, W, V, One> {
    fn with<X>(self, clause: impl FnOnce(W) -> X) -> Update<M, X, V, One> {
        Update { clause: clause(self.clause), changes: self.changes, model: PhantomData }
    }

    /// Narrows the statement to the rows for which `predicate` also holds.
    pub fn filter<P: Predicate<M::Table>>(self, predicate: P) -> Update<M, W::Output, V, One>
    where
        W: Add<P>,
    {
        self.with(|clause| clause.add(Connective::And, predicate))
    }

    /// Boxes the clause, so that adding a filter no longer changes the statement's type.
    pub fn into_boxed<'a, DB>(self) -> Update<M, Filter<'a, DB>, V, One>
    where
        W: IntoFilter<'a, DB>,
    {
        self.with(W::into_filter)
    }
}

runnable!(Update<W, V, Via>);

impl<'a, DB: Backend, M: Stored<DB>, W, V: Changes<'a, DB, W, Via>, Via> Complete<'a, DB>
    for Update<M, W, V, Via>
{
    type Model = M;
    type Columns = AllColumns<M>;

    fn into_parts(self) -> Result<(Statement<'a, DB>, Self::Columns)> {
        Ok((self.changes.into_statement(self.clause)?, all_columns::<M>()))
    }
}

pub struct One;
pub struct Batch;

/// The argument of `set`. `Via` is inferred.
#[diagnostic::on_unimplemented(
    message = "these changes cannot be written to a `{DB}` database",
    note = "a batch update takes a borrowed slice, as in `update(table).set(&rows)`, and no filter",
    note = "every value must be `Send`, and valid SQL for `{DB}`"
)]
pub trait Changes<'a, DB, W, Via> {
    fn into_statement(self, clause: W) -> Result<Statement<'a, DB>>;
}

#[diagnostic::do_not_recommend]
impl<'a, DB: Backend, W: IntoFilter<'a, DB>, V> Changes<'a, DB, W, One> for V
where
    V: AsChangeset<Changeset: QueryFragment<DB> + Send + 'a>,
    // Only a batch cannot be filtered, and Diesel shows the difference in no other way.
    BoxedUpdateStatement<'static, DB, V::Target, V::Changeset>: QueryFragment<DB>,
{
    fn into_statement(self, clause: W) -> Result<Statement<'a, DB>> {
        Ok(Statement::Update(clause.into_filter(), assignments(self.as_changeset())?))
    }
}

/// Diesel's own batch statement has room for neither a lock on the old rows nor a limit on binds.
macro_rules! batches {
    ($(<$(const $size:ident)?> $rows:ty;)*) => {$(
        #[diagnostic::do_not_recommend]
        impl<'a, 'r: 'a, DB: Backend, U, T, $(const $size: usize)?>
            Changes<'a, DB, Target<<T as IntoUpdateTarget>::WhereClause>, (Batch, T)> for &'r $rows
        where
            T: IntoUpdateTarget + QuerySource,
            &'r U: IntoUpdateTarget<Table = T, WhereClause: QueryFragment<DB> + Send + 'a>,
            &'r U: AsChangeset<Changeset: QueryFragment<DB> + Send + 'a>,
        {
            fn into_statement(self, _: Target<T::WhereClause>) -> Result<Statement<'a, DB>> {
                if self.is_empty() {
                    return Err(empty_changeset());
                }
                let each = |row: &'r U| {
                    let filter = clause::of(row).into_filter();
                    Ok(Statement::Update(filter, assignments(row.as_changeset())?))
                };
                Ok(Statement::Each(self.iter().map(each).collect::<Result<_>>()?))
            }
        }
    )*};
}

batches! {
    <> [U];
    <> Vec<U>;
    <const N> [U; N];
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
