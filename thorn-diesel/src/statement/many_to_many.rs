//! `add`, `remove`, `clear` and `set` on a many-to-many relation.

use std::any::TypeId;
use std::collections::HashSet;
use std::hash::Hash;
use std::marker::PhantomData;
use std::sync::Arc;

use diesel::Column;
use diesel::expression::AsExpression;
use diesel::query_builder::QueryFragment;
use diesel::sql_types::{SingleValue, SqlType};

use crate::backend::Backend;
use crate::connection::{AnyModel, Mode, Query, render};
use crate::error::Result;
use crate::model::{Cleared, Stored, hooks};
use crate::model::{Keyed, Searchable};
use crate::transaction::{HookedConnection, HookedStatement, Reply};
use crate::write::{
    Conflict, Connective, Filter, Fragment, InsertParts, ListedRow, Source, Statement, Verb,
};

/// A field of a join model. `NAME` is a hash of its name, by which another model's attribute finds it.
#[diagnostic::on_unimplemented(
    message = "the join model `{Self}` has no such field",
    note = "name two of its fields, and give it `#[webhook_model(links(..))]`"
)]
#[allow(missing_docs)]
pub trait JoinColumn<const NAME: u64> {
    type Column: Column + Default;
    type Value;

    fn get(&self) -> Option<&Self::Value>;
}

/// A relation's two columns, in a database of the back end `DB`.
pub trait ManyToManyParts<DB: Backend>: 'static {
    type Join: Stored<DB>;
    type Owner: Keyed;
    type Other: Clone + Eq + Hash + Send + Sync + 'static;

    fn columns() -> Result<String>;
    fn of(owner: &<Self::Owner as Keyed>::Key) -> Filter<'static, DB>;
    fn among(others: Vec<Self::Other>) -> Fragment<'static, DB>;
    fn values(
        owner: &<Self::Owner as Keyed>::Key,
        other: Self::Other,
    ) -> Vec<Fragment<'static, DB>>;
    fn other(link: &Self::Join) -> Option<&Self::Other>;
}

/// A column that can be given values of the type `K`.
pub trait Fillable<K, DB: Backend>: Searchable<K, DB> + QueryFragment<DB> {
    fn value(value: K) -> Fragment<'static, DB>;
}

impl<C, K, DB: Backend> Fillable<K, DB> for C
where
    C: Column<SqlType: SqlType + SingleValue> + Searchable<K, DB> + QueryFragment<DB>,
    K: AsExpression<C::SqlType, Expression: QueryFragment<DB> + Send + 'static>,
{
    fn value(value: K) -> Fragment<'static, DB> {
        Box::new(value.as_expression())
    }
}

type ColumnOf<J, const NAME: u64> = <J as JoinColumn<NAME>>::Column;

/// A many-to-many relation of the model `M` through the join model `J`.
///
/// `M::webhook_relations()` has one for each relation in `many_to_many(..)`. A link is a row of the
/// join table. Each method is one write on that table, with its events, and counts the links that
/// it made or removed.
pub struct ManyToMany<M, J, const OWN: u64, const OTHER: u64> {
    name: &'static str,
    models: PhantomData<fn() -> (M, J)>,
}

/// The relation with this name.
pub fn many_to_many<M, J, const OWN: u64, const OTHER: u64>(
    name: &'static str,
) -> ManyToMany<M, J, OWN, OTHER> {
    ManyToMany { name, models: PhantomData }
}

impl<DB: Backend, M: Keyed, J, const OWN: u64, const OTHER: u64> ManyToManyParts<DB>
    for ManyToMany<M, J, OWN, OTHER>
where
    J: Stored<DB>
        + JoinColumn<OWN>
        + JoinColumn<OTHER, Value: Clone + Eq + Hash + Send + Sync + 'static>,
    ColumnOf<J, OWN>: Fillable<M::Key, DB>,
    ColumnOf<J, OTHER>: Fillable<<J as JoinColumn<OTHER>>::Value, DB>,
{
    type Join = J;
    type Owner = M;
    type Other = <J as JoinColumn<OTHER>>::Value;

    fn columns() -> Result<String> {
        render(
            &Query::new()
                .fragment(&ColumnOf::<J, OWN>::default())
                .text(", ")
                .fragment(&ColumnOf::<J, OTHER>::default())
                .bare(),
        )
    }

    fn of(owner: &M::Key) -> Filter<'static, DB> {
        Filter::new(())
            .with(Connective::And, ColumnOf::<J, OWN>::default().among(vec![owner.clone()]))
    }

    fn among(others: Vec<Self::Other>) -> Fragment<'static, DB> {
        ColumnOf::<J, OTHER>::default().among(others)
    }

    fn values(owner: &M::Key, other: Self::Other) -> Vec<Fragment<'static, DB>> {
        vec![ColumnOf::<J, OWN>::value(owner.clone()), ColumnOf::<J, OTHER>::value(other)]
    }

    fn other(link: &J) -> Option<&Self::Other> {
        JoinColumn::<OTHER>::get(link)
    }
}

impl<M: Keyed, J: JoinColumn<OTHER>, const OWN: u64, const OTHER: u64>
    ManyToMany<M, J, OWN, OTHER>
{
    /// Links `row` to those of `keys` that it is not linked to yet.
    ///
    /// # Errors
    ///
    /// The [errors of a hooked statement](crate::RunHooked#errors). A link to a row that does not
    /// exist breaks your foreign key, or else may give
    /// [`Error::Unhookable`](crate::Error::Unhookable).
    pub fn add<'a, H: HookedConnection>(
        &self,
        row: &M,
        keys: impl IntoIterator<Item = J::Value>,
        conn: &'a mut H,
    ) -> Reply<'a, H, usize>
    where
        Self: ManyToManyParts<H::Backend, Owner = M, Other = J::Value>,
    {
        run::<Self, H>(
            link::<Self, _>(row.key().clone(), Vec::from_iter(keys), OtherLinks::Keep),
            None,
            conn,
        )
    }

    /// Makes `keys` the only ones that `row` is linked to. Links that stay fire nothing.
    ///
    /// # Errors
    ///
    /// The same as for [`add`](Self::add).
    pub fn set<'a, H: HookedConnection>(
        &self,
        row: &M,
        keys: impl IntoIterator<Item = J::Value>,
        conn: &'a mut H,
    ) -> Reply<'a, H, usize>
    where
        Self: ManyToManyParts<H::Backend, Owner = M, Other = J::Value>,
    {
        run::<Self, H>(
            link::<Self, _>(row.key().clone(), Vec::from_iter(keys), OtherLinks::Remove),
            None,
            conn,
        )
    }

    /// Removes the links from `row` to `keys`.
    ///
    /// # Errors
    ///
    /// The [errors of a hooked statement](crate::RunHooked#errors).
    pub fn remove<'a, H: HookedConnection>(
        &self,
        row: &M,
        keys: impl IntoIterator<Item = J::Value>,
        conn: &'a mut H,
    ) -> Reply<'a, H, usize>
    where
        Self: ManyToManyParts<H::Backend, Owner = M, Other = J::Value>,
    {
        run::<Self, H>(
            Ok(Statement::Each(unlink::<Self, _>(row.key(), &Vec::from_iter(keys)))),
            None,
            conn,
        )
    }

    /// Removes all of the links from `row`.
    ///
    /// # Errors
    ///
    /// The [errors of a hooked statement](crate::RunHooked#errors).
    pub fn clear<'a, H: HookedConnection>(&self, row: &M, conn: &'a mut H) -> Reply<'a, H, usize>
    where
        Self: ManyToManyParts<H::Backend, Owner = M>,
    {
        run::<Self, H>(
            Ok(Statement::Delete(Self::of(row.key()))),
            Some(Cleared(TypeId::of::<M>(), self.name)),
            conn,
        )
    }
}

impl<M, J, const OWN: u64, const OTHER: u64> std::fmt::Debug for ManyToMany<M, J, OWN, OTHER> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("ManyToMany").field(&self.name).finish()
    }
}

fn run<'a, R: ManyToManyParts<H::Backend>, H: HookedConnection>(
    statement: Result<Statement<'a, H::Backend>>,
    cleared: Option<Cleared>,
    conn: &'a mut H,
) -> Reply<'a, H, usize> {
    let hooked_call = conn.hooked_call();
    let hooks = hooks::<R::Join, _>();
    H::Mode::run(async move {
        hooked_call
            .write(HookedStatement { cleared, ..HookedStatement::new(hooks, statement?) })
            .await
    })
}

fn unlink<'a, R: ManyToManyParts<DB>, DB: Backend>(
    owner: &<R::Owner as Keyed>::Key,
    keys: &[R::Other],
) -> Vec<Statement<'a, DB>> {
    keys.chunks(DB::MAX_IN_LIST)
        .map(|keys| Statement::Delete(R::of(owner).with(Connective::And, R::among(keys.to_vec()))))
        .collect()
}

/// What becomes of a row's links to keys that a call does not name.
#[derive(Clone, Copy)]
enum OtherLinks {
    Keep,
    Remove,
}

/// Links `owner` to those of `keys` that it is not linked to yet.
///
/// The stored links are read first, so the join table needs no unique index unless writers race.
fn link<'a, R: ManyToManyParts<DB>, DB: Backend>(
    owner: <R::Owner as Keyed>::Key,
    keys: Vec<R::Other>,
    other_links: OtherLinks,
) -> Result<Statement<'a, DB>> {
    let columns = Arc::<str>::from(R::columns()?);
    let filter = R::of(&owner);
    let plan = move |links: Vec<AnyModel>| {
        let mut linked: HashSet<_> =
            links.iter().filter_map(|link| R::other(link.downcast_ref()?)).collect();
        let mut statements = Vec::new();
        if let OtherLinks::Remove = other_links {
            let wanted: HashSet<_> = keys.iter().collect();
            let unwanted: Vec<_> = linked.difference(&wanted).map(|key| (*key).clone()).collect();
            statements = unlink::<R, DB>(&owner, &unwanted);
        }
        let missing = keys.iter().filter(|key| linked.insert(key));
        let rows: Vec<_> = missing
            .map(|key| ListedRow::new(columns.clone(), R::values(&owner, key.clone())))
            .collect();
        if !rows.is_empty() {
            let do_nothing = Conflict { target: None, set: None, condition: None };
            statements.push(Statement::Insert(InsertParts {
                verb: Verb::Insert,
                source: Source::Rows(Box::new(rows)),
                conflict: Some(do_nothing),
            }));
        }
        Statement::Each(statements)
    };
    Ok(Statement::Planned(filter, Box::new(plan)))
}
