//! `insert_into` and its kin, with upserts.

use std::marker::PhantomData;

use diesel::query_builder::{
    AsChangeset, ConflictTarget, DecoratableTarget, DefaultValues, InsertOrIgnore,
    OnConflictTarget, Query, QueryFragment, Replace,
};
use diesel::sql_types::BoolOrNullableBool;
use diesel::{Expression, SelectableExpression};

use super::clause::{self, Add, IntoFilter, Target, ViewFilter};
use super::clone::clonable;
use super::run::{AllColumns, Complete, Returning, all_columns, runnable};
use super::show::{Show, in_turn, showable};
use super::source::{DEFAULTS, Erase, Listed, Records, RunsIn, Selected, ViewSource};
use crate::backend::Backend;
use crate::error::Result;
use crate::model::{HookedBy, Stored, WebhookModel, hooks};
use crate::write::{
    Conflict, ConflictView, Connective, FilterView, Fragment, InsertParts, InsertView, Statement,
    Verb,
};

/// Inserts rows as [`diesel::insert_into`] does, with the events of each.
///
/// [`RunHooked`](crate::RunHooked) runs the statement, and says how it can fail. A batch that has
/// more values than one statement can bind is split, and still fails as a whole.
///
/// ```
/// # include!(concat!(env!("CARGO_MANIFEST_DIR"), "/src/doctest_setup.rs"));
/// # fn main() { example!(|thorn, conn, events| {
/// let rows = vec![articles::state.eq("DRAFT"); 2];
/// thorn_diesel::insert_into(articles::table).values(rows).execute(&mut thorn.on(conn))?;
/// assert_eq!(events.names(), ["article.created", "article.created"]);
/// # }); }
/// ```
pub fn insert_into<T: HookedBy<M>, M>(_table: T) -> IncompleteInsert<M, Plain> {
    IncompleteInsert(PhantomData)
}

/// Inserts rows as [`diesel::insert_or_ignore_into`] does. A row that is ignored has no event.
pub fn insert_or_ignore_into<T: HookedBy<M>, M>(_table: T) -> IncompleteInsert<M, InsertOrIgnore> {
    IncompleteInsert(PhantomData)
}

/// Inserts or replaces rows as [`diesel::replace_into`] does, with the events of each.
///
/// A row that replaces one with the same primary key counts as changed. Any other row that it
/// displaces counts as deleted. On SQLite, running it for a model with `capture = triggers` fails
/// with [`Error::Unhookable`](crate::Error::Unhookable).
pub fn replace_into<T: HookedBy<M>, M>(_table: T) -> IncompleteInsert<M, Replace> {
    IncompleteInsert(PhantomData)
}

pub struct Plain;

/// A kind of insert that `DB` has.
#[diagnostic::on_unimplemented(
    message = "a `{DB}` database has no such insert",
    note = "use `insert_into` with `on_conflict`"
)]
pub trait Operator<DB> {
    const VERB: Verb;
}

impl<DB> Operator<DB> for Plain {
    const VERB: Verb = Verb::Insert;
}

#[diagnostic::do_not_recommend]
impl<DB: Backend> Operator<DB> for InsertOrIgnore
where
    Self: QueryFragment<DB>,
{
    const VERB: Verb = Verb::Ignore;
}

#[diagnostic::do_not_recommend]
impl<DB: Backend> Operator<DB> for Replace
where
    Self: QueryFragment<DB>,
{
    const VERB: Verb = Verb::Replace;
}

/// An insert that has no values yet.
#[must_use = "an insert needs `.values(..)`"]
pub struct IncompleteInsert<M, Op>(PhantomData<fn() -> (M, Op)>);

impl<M, Op> Clone for IncompleteInsert<M, Op> {
    fn clone(&self) -> Self {
        Self(PhantomData)
    }
}

impl<M: WebhookModel, Op> IncompleteInsert<M, Op> {
    /// Sets what to insert: one row, a batch of rows, or a select.
    pub fn values<U: Records<M::Table, Via>, Via>(
        self,
        records: U,
    ) -> Insert<M, Op, U::Source, ()> {
        Insert { source: records.into_source(), conflict: (), kind: PhantomData }
    }

    /// Inserts one row that has every column's default.
    pub fn default_values(self) -> Insert<M, Op, Listed<DefaultValues>, ()> {
        Insert { source: DEFAULTS, conflict: (), kind: PhantomData }
    }
}

/// A hooked `INSERT` on the table of the model `M`.
#[must_use = "a statement does nothing until it is run with `execute` or `get_result`"]
pub struct Insert<M, Op, S, C> {
    source: S,
    conflict: C,
    kind: PhantomData<fn() -> (M, Op)>,
}

impl<M, Op, S, C> Insert<M, Op, S, C> {
    fn with<D>(self, conflict: impl FnOnce(C) -> D) -> Insert<M, Op, S, D> {
        Insert { source: self.source, conflict: conflict(self.conflict), kind: PhantomData }
    }
}

impl<M: WebhookModel, Op, Q: Query, C, Via> Insert<M, Op, Selected<Q, C, Via>, ()> {
    /// Names the columns that the select fills.
    pub fn into_columns<D>(self, columns: D) -> Insert<M, Op, Selected<Q, D, Via>, ()>
    where
        D: SelectableExpression<M::Table, SqlType = Q::SqlType>,
    {
        Insert { source: self.source.filling(columns), conflict: (), kind: PhantomData }
    }
}

impl<M: WebhookModel, Op, S> Insert<M, Op, S, ()> {
    /// Skips the rows that conflict with any unique index. They have no event.
    pub fn on_conflict_do_nothing(self) -> Insert<M, Op, S, DoNothing<()>> {
        self.with(|()| DoNothing(()))
    }

    /// Names the columns whose conflict makes this an upsert; on MySQL, `DuplicatedKeys`.
    pub fn on_conflict<T>(self, target: T) -> IncompleteOnConflict<M, Op, S, ConflictTarget<T>>
    where
        ConflictTarget<T>: OnConflictTarget<M::Table>,
    {
        IncompleteOnConflict(self.with(|()| ConflictTarget::new(target)))
    }
}

/// An upsert that has no action yet.
#[must_use = "an upsert needs `.do_nothing()` or `.do_update()`"]
pub struct IncompleteOnConflict<M, Op, S, T>(Insert<M, Op, S, T>);

impl<M, Op, S, T> IncompleteOnConflict<M, Op, S, T> {
    /// Gives the condition of the partial index that the target stands for.
    pub fn filter_target<P>(self, predicate: P) -> IncompleteOnConflict<M, Op, S, T::FilterOutput>
    where
        T: DecoratableTarget<P>,
    {
        IncompleteOnConflict(self.0.with(|target| target.filter_target(predicate)))
    }

    /// Skips the rows that conflict. They have no event.
    pub fn do_nothing(self) -> Insert<M, Op, S, DoNothing<T>> {
        self.0.with(DoNothing)
    }

    /// Updates the rows that are in the way. Each is reported as a change, with its old state.
    pub fn do_update(self) -> IncompleteDoUpdate<M, Op, S, T> {
        IncompleteDoUpdate(self.0)
    }
}

/// An upsert that has no `set` yet.
#[must_use = "`do_update` needs `.set(..)`"]
pub struct IncompleteDoUpdate<M, Op, S, T>(Insert<M, Op, S, T>);

impl<M: WebhookModel, Op, S, T> IncompleteDoUpdate<M, Op, S, T> {
    /// Sets the new values, which may use [`diesel::upsert::excluded`].
    #[expect(clippy::type_complexity, reason = "a statement's type records its clauses")]
    pub fn set<V: AsChangeset<Target = M::Table>>(
        self,
        changes: V,
    ) -> Insert<M, Op, S, DoUpdate<T, V::Changeset, Target<()>>> {
        self.0.with(|target| DoUpdate(target, changes.as_changeset(), clause::NONE))
    }
}

impl<M, Op, S, T, V, W> Insert<M, Op, S, DoUpdate<T, V, W>> {
    /// Updates only the rows for which `predicate` also holds. The others have no event.
    ///
    /// MySQL and MariaDB have no such clause, so running the statement fails there.
    pub fn filter<P: Expression<SqlType: BoolOrNullableBool>>(
        self,
        predicate: P,
    ) -> Insert<M, Op, S, DoUpdate<T, V, W::Output>>
    where
        W: Add<P>,
    {
        self.with(|DoUpdate(target, set, clause)| {
            DoUpdate(target, set, clause.add(Connective::And, predicate))
        })
    }

    /// Also updates the rows for which `predicate` holds.
    pub fn or_filter<P: Expression<SqlType: BoolOrNullableBool>>(
        self,
        predicate: P,
    ) -> Insert<M, Op, S, DoUpdate<T, V, W::Output>>
    where
        W: Add<P>,
    {
        self.with(|DoUpdate(target, set, clause)| {
            DoUpdate(target, set, clause.add(Connective::Or, predicate))
        })
    }
}

#[derive(Clone)]
pub struct DoNothing<T>(T);
#[derive(Clone)]
pub struct DoUpdate<T, V, W>(T, V, W);

/// A conflict clause, or none, that is valid SQL for `DB`.
pub trait IntoConflict<'a, DB> {
    fn into_conflict(self) -> Result<Option<Conflict<'a, DB>>>;
}

impl<'a, DB> IntoConflict<'a, DB> for () {
    fn into_conflict(self) -> Result<Option<Conflict<'a, DB>>> {
        Ok(None)
    }
}

impl<'a, DB: Backend, T: QueryFragment<DB> + Send + 'a> IntoConflict<'a, DB> for DoNothing<T> {
    fn into_conflict(self) -> Result<Option<Conflict<'a, DB>>> {
        Ok(Some(Conflict { target: Some(Box::new(self.0)), set: None, condition: None }))
    }
}

impl<'a, DB: Backend, T, V, W> IntoConflict<'a, DB> for DoUpdate<T, V, W>
where
    T: QueryFragment<DB> + Send + 'a,
    V: QueryFragment<DB> + Send + 'a,
    W: IntoFilter<'a, DB>,
{
    fn into_conflict(self) -> Result<Option<Conflict<'a, DB>>> {
        let Self(target, set, clause) = self;
        // As in Diesel, an update with nothing to set does nothing.
        let set = (!set.is_noop(&DB::default())?).then(|| Box::new(set) as Fragment<'a, DB>);
        Ok(Some(Conflict {
            target: Some(Box::new(target)),
            set,
            condition: clause.into_filter().into_condition(),
        }))
    }
}

/// A conflict clause, or none, that can be shown for `DB`.
pub trait ViewConflict<DB> {
    fn view_conflict(&self) -> Result<Option<ConflictView<'_, DB>>>;
}

impl<DB> ViewConflict<DB> for () {
    fn view_conflict(&self) -> Result<Option<ConflictView<'_, DB>>> {
        Ok(None)
    }
}

impl<DB: Backend, T: QueryFragment<DB>> ViewConflict<DB> for DoNothing<T> {
    fn view_conflict(&self) -> Result<Option<ConflictView<'_, DB>>> {
        Ok(Some(ConflictView { target: Some(&self.0), set: None, filter: FilterView::NONE }))
    }
}

impl<DB: Backend, T, V, W> ViewConflict<DB> for DoUpdate<T, V, W>
where
    T: QueryFragment<DB>,
    V: QueryFragment<DB>,
    W: ViewFilter<DB>,
{
    fn view_conflict(&self) -> Result<Option<ConflictView<'_, DB>>> {
        let Self(target, set, clause) = self;
        let set = (!set.is_noop(&DB::default())?).then_some(set as _);
        Ok(Some(ConflictView { target: Some(target), set, filter: clause.view_filter()? }))
    }
}

runnable!(Insert<Op, S, C> where S: RunsIn);
clonable!(Insert<M, Op, S, C>: S, C { source, conflict, kind });
clonable!(IncompleteOnConflict<M, Op, S, T>: S, T { 0 });
clonable!(IncompleteDoUpdate<M, Op, S, T>: S, T { 0 });
showable!(Insert<M, Op, S, C>);

impl<'a, DB: Backend, M, Op, S, C> Complete<'a, DB> for Insert<M, Op, S, C>
where
    M: Stored<DB>,
    Op: Operator<DB>,
    S: Erase<'a, DB>,
    C: IntoConflict<'a, DB>,
{
    type Model = M;
    type Columns = AllColumns<M>;

    fn into_parts(self) -> Result<(Statement<'a, DB>, Self::Columns)> {
        let insertion = InsertParts {
            verb: Op::VERB,
            source: self.source.erase(),
            conflict: self.conflict.into_conflict()?,
        };
        Ok((Statement::Insert(insertion), all_columns::<M>()))
    }
}

impl<DB: Backend, M, Op, S, C> Show<DB> for Insert<M, Op, S, C>
where
    M: Stored<DB>,
    Op: Operator<DB>,
    S: ViewSource<DB>,
    C: ViewConflict<DB>,
{
    fn show(&self) -> Result<crate::connection::Query<'_, DB>> {
        let table = hooks::<M, DB>().table()?;
        let insert = InsertView {
            verb: Op::VERB,
            source: self.source.view_source(),
            conflict: self.conflict.view_conflict()?,
        };
        Ok(in_turn(insert.batches()?.into_iter().map(|batch| insert.query(table, batch)).collect()))
    }
}
