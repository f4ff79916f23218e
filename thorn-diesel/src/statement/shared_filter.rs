//! The clause of `into_boxed_clone`, whose clones share its parts.

use std::sync::Arc;

use diesel::QueryResult;
use diesel::query_builder::QueryFragment;

use super::clause::{Add, Added, IntoFilter, Target, ViewFilter};
use crate::backend::Backend;
use crate::write::{Connective, Filter, FilterView};

type SharedFragment<'a, DB> = Arc<dyn QueryFragment<DB> + Send + Sync + 'a>;

/// A boxed `WHERE` clause that can be cloned.
pub struct SharedFilter<'a, DB> {
    target: SharedFragment<'a, DB>,
    added: Vec<(Connective, SharedFragment<'a, DB>)>,
}

impl<DB> Clone for SharedFilter<'_, DB> {
    fn clone(&self) -> Self {
        Self { target: self.target.clone(), added: self.added.clone() }
    }
}

impl<'a, DB: Backend, P: QueryFragment<DB> + Send + Sync + 'a> Add<P> for SharedFilter<'a, DB> {
    type Output = Self;

    fn add(mut self, connective: Connective, predicate: P) -> Self {
        self.added.push((connective, Arc::new(predicate)));
        self
    }
}

impl<'a, 'f: 'a, DB: Backend> IntoFilter<'a, DB> for SharedFilter<'f, DB> {
    fn into_filter(self) -> Filter<'a, DB> {
        self.added.into_iter().fold(Filter::new(self.target), |filter, (connective, predicate)| {
            filter.with(connective, predicate)
        })
    }
}

impl<DB: Backend> ViewFilter<DB> for SharedFilter<'_, DB> {
    fn view_filter(&self) -> QueryResult<FilterView<'_, DB>> {
        let target = FilterView::new(&self.target)?;
        Ok(self
            .added
            .iter()
            .fold(target, |view, (connective, predicate)| view.with(*connective, predicate)))
    }
}

/// A clause that is valid SQL for `DB`, and that threads can share.
pub trait IntoSharedFilter<'a, DB> {
    fn into_shared_filter(self) -> SharedFilter<'a, DB>;
}

impl<'a, DB: Backend, W: QueryFragment<DB> + Send + Sync + 'a> IntoSharedFilter<'a, DB>
    for Target<W>
{
    fn into_shared_filter(self) -> SharedFilter<'a, DB> {
        SharedFilter { target: Arc::new(self.0), added: Vec::new() }
    }
}

impl<'a, DB: Backend, W, P> IntoSharedFilter<'a, DB> for Added<W, P>
where
    W: IntoSharedFilter<'a, DB>,
    P: QueryFragment<DB> + Send + Sync + 'a,
{
    fn into_shared_filter(self) -> SharedFilter<'a, DB> {
        self.0.into_shared_filter().add(self.1, self.2)
    }
}

impl<'a, 'f: 'a, DB: Backend> IntoSharedFilter<'a, DB> for SharedFilter<'f, DB> {
    fn into_shared_filter(self) -> SharedFilter<'a, DB> {
        self
    }
}
