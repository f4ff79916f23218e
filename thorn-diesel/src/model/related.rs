//! Related rows. Each relation is one query for all the rows that a statement changed.

use std::collections::{HashMap, HashSet};
use std::hash::Hash;
use std::marker::PhantomData;

use diesel::associations::{BelongsTo, HasTable, Identifiable};
use diesel::dsl::EqAny;
use diesel::expression::array_comparison::AsInExpression;
use diesel::query_builder::QueryFragment;
use diesel::sql_types::{SingleValue, SqlType};
use diesel::{Expression, ExpressionMethods, Table};

use super::WebhookModel;
use crate::connection::{Driver, LoadedRow, Query, ResultFuture};
use crate::error::Result;
use crate::write::{Decode, Fragment, TableSql, WriteBackend};
pub use std::sync::Arc;

/// A struct whose table has a key of one column.
#[diagnostic::on_unimplemented(
    message = "`{Self}` must derive `Identifiable`, with a key of one column, to take part in a relation"
)]
pub trait Keyed: Send + Sync + 'static {
    type Key: Clone + Eq + Hash + Send + Sync + 'static;

    fn key(&self) -> &Self::Key;
}

#[diagnostic::do_not_recommend]
impl<R: Send + Sync + 'static, K: Clone + Eq + Hash + Send + Sync + 'static> Keyed for R
where
    for<'a> &'a R: Identifiable<Id = &'a K>,
{
    type Key = K;

    fn key(&self) -> &K {
        self.id()
    }
}

/// A column that can be searched for values of the type `K`.
pub trait Searchable<K, DB: WriteBackend> {
    fn among(self, keys: Vec<K>) -> Fragment<'static, DB>;
}

impl<C, K, DB: WriteBackend> Searchable<K, DB> for C
where
    C: Expression<SqlType: SqlType + SingleValue>,
    Vec<K>: AsInExpression<C::SqlType>,
    EqAny<C, Vec<K>>: QueryFragment<DB> + Send + 'static,
{
    fn among(self, keys: Vec<K>) -> Fragment<'static, DB> {
        Box::new(self.eq_any(keys))
    }
}

/// A struct that can be read from its own table.
pub trait TableRow<DB: WriteBackend>: Decode<DB> {
    fn table_sql() -> Result<TableSql<DB>>;
}

impl<DB: WriteBackend, R> TableRow<DB> for R
where
    R: Decode<DB>
        + HasTable<Table: Table<FromClause: QueryFragment<DB>, PrimaryKey: QueryFragment<DB>>>,
{
    fn table_sql() -> Result<TableSql<DB>> {
        TableSql::new::<R, _>(R::table())
    }
}

/// A row that others refer to.
#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot be loaded by its key from a `{DB}` database",
    note = "it must derive `Queryable`, `Selectable` and `Identifiable`, with a key of one column"
)]
pub trait Parent<DB: WriteBackend>: TableRow<DB> + Keyed {
    fn key_filter(keys: Vec<Self::Key>) -> Fragment<'static, DB>;
}

#[diagnostic::do_not_recommend]
impl<DB: WriteBackend, R> Parent<DB> for R
where
    R: TableRow<DB> + Keyed + HasTable<Table: Table<PrimaryKey: Searchable<R::Key, DB>>>,
{
    fn key_filter(keys: Vec<R::Key>) -> Fragment<'static, DB> {
        R::table().primary_key().among(keys)
    }
}

/// A row that refers to a `P`.
#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot be loaded by its `{P}` from a `{DB}` database",
    note = "it must derive `Queryable`, `Selectable`, `Identifiable` and `Associations`, \
            with `#[diesel(belongs_to({P}))]`"
)]
pub trait Child<P: Keyed, DB: WriteBackend>: TableRow<DB> {
    fn key_filter(keys: Vec<P::Key>) -> Fragment<'static, DB>;
    fn parent(&self) -> Option<&P::Key>;
}

#[diagnostic::do_not_recommend]
impl<DB: WriteBackend, P: Keyed, R> Child<P, DB> for R
where
    R: TableRow<DB> + BelongsTo<P, ForeignKey = P::Key, ForeignKeyColumn: Searchable<P::Key, DB>>,
{
    fn key_filter(keys: Vec<P::Key>) -> Fragment<'static, DB> {
        R::foreign_key_column().among(keys)
    }

    fn parent(&self) -> Option<&P::Key> {
        self.foreign_key()
    }
}

/// The rows that `key_filter` selects for `keys`, in the order of their own primary keys.
pub(super) async fn select<
    DB: WriteBackend,
    R: TableRow<DB>,
    K: Clone + Eq + Hash + Send + Sync,
>(
    driver: &mut dyn Driver<DB>,
    keys: HashSet<K>,
    key_filter: fn(Vec<K>) -> Fragment<'static, DB>,
) -> Result<Vec<Arc<R>>> {
    let table = R::table_sql()?;
    let keys = Vec::from_iter(keys);
    let mut rows = Vec::new();
    for batch in keys.chunks(DB::MAX_IN_LIST) {
        let condition = key_filter(batch.to_vec());
        let head = Query::new()
            .text("SELECT ")
            .append(table.model_columns())
            .text(" FROM ")
            .text(&table.name);
        let query = head
            .text(" WHERE ")
            .fragment(&*condition)
            .text(" ORDER BY ")
            .append(table.key_columns());
        let read = Box::new(|row: crate::connection::AnyRow<'_, DB>| {
            rows.push(Arc::new(R::decode(&row)?));
            Ok(LoadedRow::of_model(None))
        });
        driver.load(query, read).await?;
    }
    Ok(rows)
}

/// A model whose relations can be loaded from `DB`.
pub trait Relations<DB: WriteBackend>: WebhookModel {
    /// In the order of declaration, so that one can start from another.
    fn relations() -> Vec<Box<dyn Relation<Self, DB>>>;

    /// For a join model, the models whose links it holds.
    fn linked_models() -> Vec<&'static dyn super::link::LinkedModel<Self, DB>>;
}

pub trait Relation<M: WebhookModel, DB: WriteBackend>: Send + Sync {
    /// Fills in its own field of each row's related rows.
    fn load<'c>(
        &'c self,
        driver: &'c mut dyn Driver<DB>,
        rows: &'c [&'c M],
        related: &'c mut [M::Related],
    ) -> ResultFuture<'c, ()>;

    /// Whether two states of a row lead to the same rows, given the `related` rows of either.
    fn is_same_for(&self, a: &M, b: &M, related: &M::Related) -> bool;
}

/// The related rows of each of `rows`.
pub(super) async fn load_related<DB: WriteBackend, M: Relations<DB>>(
    driver: &mut dyn Driver<DB>,
    rows: &[&M],
) -> Result<Vec<M::Related>> {
    let mut related: Vec<M::Related> = rows.iter().map(|_| M::Related::default()).collect();
    if !rows.is_empty() {
        for relation in M::relations() {
            relation.load(driver, rows, &mut related).await?;
        }
    }
    Ok(related)
}

type ForeignKey<M, K> = for<'a> fn(&'a M, &'a <M as WebhookModel>::Related) -> Option<&'a K>;

/// A relation to the row that a foreign key names: how to read that key, and how to set the field.
pub struct ToOne<M: WebhookModel, R: Keyed>(
    pub ForeignKey<M, R::Key>,
    pub fn(&mut M::Related, Option<Arc<R>>),
);

impl<M: WebhookModel, DB: WriteBackend, R: Parent<DB>> Relation<M, DB> for ToOne<M, R> {
    fn is_same_for(&self, a: &M, b: &M, related: &M::Related) -> bool {
        self.0(a, related) == self.0(b, related)
    }

    fn load<'c>(
        &'c self,
        driver: &'c mut dyn Driver<DB>,
        rows: &'c [&'c M],
        related: &'c mut [M::Related],
    ) -> ResultFuture<'c, ()> {
        let keys = rows
            .iter()
            .zip(&*related)
            .filter_map(|(row, related)| self.0(row, related).cloned())
            .collect();
        Box::pin(async move {
            let found = select::<DB, R, _>(driver, keys, <R as Parent<DB>>::key_filter).await?;
            let by_key: HashMap<_, _> = found.iter().map(|row| (row.key(), row)).collect();
            for (row, related) in rows.iter().zip(related) {
                let parent = self.0(row, related)
                    .and_then(|key| by_key.get(key))
                    .map(|parent| Arc::clone(parent));
                self.1(related, parent);
            }
            Ok(())
        })
    }
}

/// A relation to the rows that refer to the model: how to set the field.
pub struct ToMany<M: WebhookModel, R>(pub fn(&mut M::Related, Vec<Arc<R>>), pub PhantomData<fn(M)>);

impl<M: WebhookModel + Keyed, DB: WriteBackend, R: Child<M, DB>> Relation<M, DB> for ToMany<M, R> {
    fn is_same_for(&self, a: &M, b: &M, _: &M::Related) -> bool {
        a.key() == b.key()
    }

    fn load<'c>(
        &'c self,
        driver: &'c mut dyn Driver<DB>,
        rows: &'c [&'c M],
        related: &'c mut [M::Related],
    ) -> ResultFuture<'c, ()> {
        let keys = rows.iter().map(|row| row.key().clone()).collect();
        Box::pin(async move {
            let found = select::<DB, R, _>(driver, keys, <R as Child<M, DB>>::key_filter).await?;
            let mut by_parent: HashMap<_, Vec<_>> = HashMap::new();
            for child in &found {
                by_parent.entry(child.parent()).or_default().push(child.clone());
            }
            for (row, related) in rows.iter().zip(related) {
                self.0(related, by_parent.get(&Some(row.key())).cloned().unwrap_or_default());
            }
            Ok(())
        })
    }
}
