//! A statement's `WHERE` clause: that of its target, and the filters added after it.

use diesel::QueryResult;
use diesel::query_builder::{AstPass, QueryFragment};

use super::{Fragment, WriteBackend};
use crate::connection::Query;

/// How a filter joins those before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Connective {
    And,
    Or,
}

/// A boxed `WHERE` clause.
pub struct Filter<'a, DB> {
    /// The target's clause, which brings its own `WHERE` or is empty.
    target: Fragment<'a, DB>,
    added: Vec<(Connective, Fragment<'a, DB>)>,
}

impl<'a, DB: WriteBackend> Filter<'a, DB> {
    pub(crate) fn new(target: impl QueryFragment<DB> + Send + 'a) -> Self {
        Self { target: Box::new(target), added: Vec::new() }
    }

    pub(crate) fn with(
        mut self,
        connective: Connective,
        predicate: impl QueryFragment<DB> + Send + 'a,
    ) -> Self {
        self.added.push((connective, Box::new(predicate)));
        self
    }

    /// The added filters as one expression, if there are any.
    pub(crate) fn into_condition(self) -> Option<Fragment<'a, DB>> {
        (!self.added.is_empty()).then(|| Box::new(Condition(self.added)) as Fragment<'a, DB>)
    }

    pub(crate) fn view(&self) -> QueryResult<FilterView<'_, DB>> {
        Ok(FilterView { added: borrowed(&self.added), ..FilterView::new(&*self.target)? })
    }
}

impl<DB: WriteBackend> QueryFragment<DB> for Filter<'_, DB> {
    fn walk_ast<'b>(&'b self, out: AstPass<'_, 'b, DB>) -> QueryResult<()> {
        self.view()?.query().walk(out)
    }
}

struct Condition<'a, DB>(Vec<(Connective, Fragment<'a, DB>)>);

impl<DB: WriteBackend> QueryFragment<DB> for Condition<'_, DB> {
    fn walk_ast<'b>(&'b self, out: AstPass<'_, 'b, DB>) -> QueryResult<()> {
        chain(&borrowed(&self.0)).walk(out)
    }
}

type Link<'q, DB> = (Connective, &'q dyn QueryFragment<DB>);

fn borrowed<'q, DB>(links: &'q [(Connective, Fragment<'_, DB>)]) -> Vec<Link<'q, DB>> {
    links.iter().map(|(connective, predicate)| (*connective, &**predicate as _)).collect()
}

/// A `WHERE` clause whose parts are borrowed.
pub struct FilterView<'q, DB> {
    target: Option<&'q dyn QueryFragment<DB>>,
    added: Vec<Link<'q, DB>>,
}

impl<'q, DB: WriteBackend> FilterView<'q, DB> {
    pub(crate) const NONE: Self = Self { target: None, added: Vec::new() };

    pub(crate) fn new(target: &'q dyn QueryFragment<DB>) -> QueryResult<Self> {
        let is_empty = target.is_noop(&DB::default())?;
        Ok(Self { target: (!is_empty).then_some(target), added: Vec::new() })
    }

    pub(crate) fn with(
        mut self,
        connective: Connective,
        predicate: &'q dyn QueryFragment<DB>,
    ) -> Self {
        self.added.push((connective, predicate));
        self
    }

    /// The clause from ` WHERE` on, or nothing.
    pub(crate) fn query(&self) -> Query<'q, DB> {
        // Filters can be added in a loop, so their number has no bound.
        let query = Query::new().uncached_if(self.added.len() > 4);
        let Some(target) = self.target else {
            return match self.added[..] {
                [] => query,
                [(_, only)] => query.text(" WHERE ").fragment(only),
                _ => query.text(" WHERE ").append(chain(&self.added)),
            };
        };
        // No bracket can go between the target's `WHERE` and its condition `t`, so `(t OR a) AND b`
        // is written as `t AND b OR (a AND b)`.
        let narrowing = self.added.iter().filter(|(connective, _)| *connective == Connective::And);
        let query = narrowing.fold(query.fragment(target), |query, (_, predicate)| {
            query.text(" AND ").fragment(*predicate)
        });
        match self.added.iter().position(|(connective, _)| *connective == Connective::Or) {
            Some(first_or) => query.text(" OR ").append(chain(&self.added[first_or..])),
            None => query,
        }
    }
}

/// `(((a) OR b) AND c)`.
fn chain<'q, DB: WriteBackend>(links: &[Link<'q, DB>]) -> Query<'q, DB> {
    let mut query = Query::new().text("(".repeat(links.len()));
    for (index, (connective, predicate)) in links.iter().enumerate() {
        if index > 0 {
            query = query.text(if *connective == Connective::And { " AND " } else { " OR " });
        }
        query = query.fragment(*predicate).text(")");
    }
    query
}
