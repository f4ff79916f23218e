//! The many-to-many events that wait for the commit: the net change of each row's links.

use std::any::TypeId;
use std::collections::{HashMap, HashSet};

use diesel::QueryResult;
use diesel::query_builder::{AstPass, QueryFragment};
use serde_json::Value;
use thorn_core::internal::{EventEnvironment, EventOptions};

use super::fired_event::fire;
use super::hooks::typed;
use super::link::{Link, Owns};
use super::related::{Parent, Relations, load_related, select};
use super::{Change, Cleared, CommitEvent, KeptWrite, Timing, WebhookModel, resource};
use crate::connection::{Driver, Query};
use crate::error::{Error, Result};
use crate::write::{Action, TableSql, WriteBackend, read_where};

/// The events of `M` for `writes`, which are all that were kept of the join model `J`.
pub(super) async fn events<M, J: WebhookModel, DB: WriteBackend>(
    driver: &mut dyn Driver<DB>,
    writes: &[KeptWrite<DB>],
    options: &EventOptions,
) -> Result<Vec<CommitEvent>>
where
    M: Owns<J> + Parent<DB> + Relations<DB>,
{
    let join = writes[0].hooks;
    let mut deltas = Vec::new();
    for link in M::links() {
        let mut stretches = stretches(&link, writes)?;
        let owners = stretches.iter().map(|stretch| stretch.owner.clone()).collect();
        let stored = read_links::<M, J, DB>(driver, join.table()?, &link, owners).await?;
        drop_what_was_taken_back(&mut stretches, &stored);
        deltas.extend(stretches.iter().flat_map(|stretch| stretch.deltas(link.name)));
    }
    let keys = deltas.iter().map(|delta| delta.owner.clone()).collect();
    let rows = select::<DB, M, _>(driver, keys, <M as Parent<DB>>::key_filter).await?;
    let by_key: HashMap<_, _> = rows.iter().map(|row| (row.key(), &**row)).collect();
    // No event follows that of a row's deletion.
    deltas.retain(|delta| by_key.contains_key(&delta.owner));
    let changes = deltas.iter().map(|delta| {
        let change = Change::of(delta.action, by_key[&delta.owner]);
        (Change { related_keys: &delta.keys, ..change }, delta.relation)
    });
    let fired = fire(changes, Timing::AtCommit);
    let rows: Vec<&M> = fired.iter().map(|fired| fired.change.row).collect();
    let related = load_related::<DB, M>(driver, &rows).await?;
    let resource = if join.resource().is_captured() { join.resource() } else { resource::<M>() };
    let mut events = Vec::new();
    for (fired, related) in fired.into_iter().zip(&related) {
        let delta = &deltas[fired.change_index];
        let environment = EventEnvironment { options, context: &writes[delta.last_write].context };
        let place = (writes[delta.first_write].number, 0);
        events.push(CommitEvent { place, resource, event: fired.build(related, environment)? });
    }
    Ok(events)
}

/// The writes to one row's links that count together: a `clear`, or all that come between two.
///
/// Writes are given by their indexes.
struct Stretch<K> {
    owner: K,
    first_write: usize,
    is_clear: bool,
    /// In the order in which they were first touched.
    links: Vec<Balance>,
    /// The index in `links` of each key at the other end.
    indexes: HashMap<Value, usize>,
}

/// How many more times a link was added than removed.
struct Balance {
    other: Value,
    count: i64,
    last_write: usize,
}

/// What one event can tell of a stretch.
struct Delta<K> {
    owner: K,
    relation: &'static str,
    action: Action,
    keys: Vec<Value>,
    first_write: usize,
    last_write: usize,
}

/// In the order of their first writes.
fn stretches<M: Owns<J>, J: 'static, DB: WriteBackend>(
    link: &Link<M, J>,
    writes: &[KeptWrite<DB>],
) -> Result<Vec<Stretch<M::Key>>> {
    let mut all = Vec::<Stretch<M::Key>>::new();
    let mut latest = HashMap::<&M::Key, usize>::new();
    for (number, write) in writes.iter().enumerate() {
        let is_clear = write.cleared == Some(Cleared(TypeId::of::<M>(), link.name));
        let changes = typed::<J>(&write.changes);
        for (row, difference) in changes.flat_map(|change| [(change.old, -1), (change.new, 1)]) {
            let Some(row) = row else { continue };
            let Some((owner, other)) = link.pair(row)? else { continue };
            let going_on = latest.get(owner).copied().filter(|index| {
                all[*index].first_write == number || !(is_clear || all[*index].is_clear)
            });
            let index = going_on.unwrap_or_else(|| {
                all.push(Stretch {
                    owner: owner.clone(),
                    first_write: number,
                    is_clear,
                    links: Vec::new(),
                    indexes: HashMap::new(),
                });
                all.len() - 1
            });
            latest.insert(owner, index);
            all[index].count(other, difference, number);
        }
    }
    Ok(all)
}

impl<K: Clone> Stretch<K> {
    fn count(&mut self, other: Value, difference: i64, write: usize) {
        let index = *self.indexes.entry(other.clone()).or_insert(self.links.len());
        if index == self.links.len() {
            self.links.push(Balance { other, count: 0, last_write: write });
        }
        self.links[index].count += difference;
        self.links[index].last_write = write;
    }

    /// Removals come before additions.
    fn deltas(&self, relation: &'static str) -> Vec<Delta<K>> {
        let removal = if self.is_clear { Action::M2mClear } else { Action::M2mRemove };
        let delta = |(action, sign): (Action, i64)| {
            let links = || self.links.iter().filter(|link| link.count.signum() == sign);
            Some(Delta {
                owner: self.owner.clone(),
                relation,
                action,
                keys: links().map(|link| link.other.clone()).collect(),
                first_write: self.first_write,
                last_write: links().map(|link| link.last_write).max()?,
            })
        };
        [(removal, -1), (Action::M2mAdd, 1)].into_iter().filter_map(delta).collect()
    }
}

/// The last that is told of a link must agree with what is `stored`.
fn drop_what_was_taken_back<K: Clone + Eq + std::hash::Hash>(
    stretches: &mut [Stretch<K>],
    stored: &HashSet<(K, Value)>,
) {
    let mut settled = HashSet::new();
    for stretch in stretches.iter_mut().rev() {
        for link in stretch.links.iter_mut().filter(|link| link.count != 0) {
            let pair = (stretch.owner.clone(), link.other.clone());
            if settled.contains(&pair) || stored.contains(&pair) == (link.count > 0) {
                settled.insert(pair);
            } else {
                link.count = 0;
            }
        }
    }
}

/// The links that `owners` have now. A link may have come back under another key of its own, so
/// they are not read by their keys.
async fn read_links<M: Owns<J> + Parent<DB>, J: WebhookModel, DB: WriteBackend>(
    driver: &mut dyn Driver<DB>,
    join_table: &TableSql<DB>,
    link: &Link<M, J>,
    owners: HashSet<M::Key>,
) -> Result<HashSet<(M::Key, Value)>> {
    let field = J::declaration().fields.iter().find(|field| field.0 == link.owner_field);
    let column = field.and_then(|field| field.1).map(ColumnName).ok_or_else(|| Error::Unhookable {
        table: J::declaration().name.to_owned(),
        reason: "a link's own key has no column; name a field that has one in `many_to_many(..)`",
    })?;
    let owner_table = M::table_sql()?;
    let owners = Vec::from_iter(owners);
    let mut stored = HashSet::new();
    for batch in owners.chunks(DB::MAX_IN_LIST) {
        let among = <M as Parent<DB>>::key_filter(batch.to_vec());
        let condition = Query::new()
            .text(" WHERE ")
            .fragment(&column)
            .text(" IN (SELECT ")
            .append(owner_table.key_columns())
            .text(" FROM ")
            .text(&owner_table.name)
            .text(" WHERE ")
            .fragment(&*among)
            .text(")");
        let rows = read_where(driver, join_table, condition).await?;
        for row in rows.iter().filter_map(|row| row.downcast_ref::<J>()) {
            stored.extend(link.pair(row)?.map(|(owner, other)| (owner.clone(), other)));
        }
    }
    Ok(stored)
}

struct ColumnName(&'static str);

impl<DB: WriteBackend> QueryFragment<DB> for ColumnName {
    fn walk_ast<'b>(&'b self, mut out: AstPass<'_, 'b, DB>) -> QueryResult<()> {
        out.push_identifier(self.0)
    }
}
