//! A statement's `WHERE` clause: that of its target, and the filters added after it.

use diesel::QueryResult;
use diesel::query_builder::{AstPass, QueryFragment};

use super::{Fragment, WriteBackend};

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
}

struct Condition<'a, DB>(Vec<(Connective, Fragment<'a, DB>)>);

impl<DB: WriteBackend> QueryFragment<DB> for Condition<'_, DB> {
    fn walk_ast<'b>(&'b self, out: AstPass<'_, 'b, DB>) -> QueryResult<()> {
        chain(&self.0, out)
    }
}

/// `((a OR b) AND c)`.
fn chain<'b, DB: WriteBackend>(
    links: &'b [(Connective, Fragment<'_, DB>)],
    mut out: AstPass<'_, 'b, DB>,
) -> QueryResult<()> {
    links.iter().for_each(|_| out.push_sql("("));
    for (index, (connective, predicate)) in links.iter().enumerate() {
        if index > 0 {
            out.push_sql(if *connective == Connective::And { " AND " } else { " OR " });
        }
        predicate.walk_ast(out.reborrow())?;
        out.push_sql(")");
    }
    Ok(())
}

impl<DB: WriteBackend> QueryFragment<DB> for Filter<'_, DB> {
    fn walk_ast<'b>(&'b self, mut out: AstPass<'_, 'b, DB>) -> QueryResult<()> {
        // Filters can be added in a loop, so their number has no bound.
        if self.added.len() > 4 {
            out.unsafe_to_cache_prepared();
        }
        if self.target.is_noop(out.backend())? {
            if !self.added.is_empty() {
                out.push_sql(" WHERE ");
            }
            return chain(&self.added, out);
        }
        // No bracket can go between the target's `WHERE` and its condition `t`, so `(t OR a) AND b`
        // is written as `t AND b OR (a AND b)`.
        self.target.walk_ast(out.reborrow())?;
        for (_, predicate) in
            self.added.iter().filter(|(connective, _)| *connective == Connective::And)
        {
            out.push_sql(" AND ");
            predicate.walk_ast(out.reborrow())?;
        }
        if let Some(first_or) =
            self.added.iter().position(|(connective, _)| *connective == Connective::Or)
        {
            out.push_sql(" OR ");
            chain(&self.added[first_or..], out)?;
        }
        Ok(())
    }
}
