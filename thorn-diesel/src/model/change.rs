//! A row's old and new state in one write.

use serde_json::Value;

use crate::write::Action;

/// One row before and after a write, as filters and payload functions see it.
///
/// `R` is the model's related rows. They are loaded only after the filters have run, so a filter
/// sees `()`.
#[derive(Debug)]
#[non_exhaustive]
pub struct Change<'a, M, R = ()> {
    /// What happened.
    pub action: Action,
    /// The row before an update or a delete.
    pub old: Option<&'a M>,
    /// The row afterwards, unless it was deleted.
    pub new: Option<&'a M>,
    /// The new row, or for a delete the old one.
    pub row: &'a M,
    /// The rows that are related to `row`.
    pub related: &'a R,
    /// The keys at the other end of the links that a many-to-many write added or removed.
    pub related_keys: &'a [Value],
}

impl<M, R> Clone for Change<'_, M, R> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<M, R> Copy for Change<'_, M, R> {}

impl<'a, M> Change<'a, M> {
    /// `None` if there is neither row.
    pub(crate) fn between(action: Action, old: Option<&'a M>, new: Option<&'a M>) -> Option<Self> {
        Some(Self { action, old, new, row: new.or(old)?, related: &(), related_keys: &[] })
    }

    pub(crate) fn of(action: Action, row: &'a M) -> Self {
        Self { action, old: None, new: Some(row), row, related: &(), related_keys: &[] }
    }

    pub(crate) fn with<R>(self, related: &'a R) -> Change<'a, M, R> {
        let Self { action, old, new, row, related_keys, .. } = self;
        Change { action, old, new, row, related, related_keys }
    }
}

impl<M, R> Change<'_, M, R> {
    /// Whether `test` holds for [`row`](Self::row). A filter such as `state.eq(..)` works this way.
    pub fn is(&self, test: impl Fn(&M) -> bool) -> bool {
        test(self.row)
    }

    /// Whether `test` holds for the new row and did not for the old one, as in the `now_*` filters.
    ///
    /// For a created row only the new row counts. It is false for any action but a create or an
    /// update.
    pub fn became(&self, test: impl Fn(&M) -> bool) -> bool {
        matches!(self.action, Action::Create | Action::Update)
            && test(self.row)
            && !self.old.is_some_and(test)
    }

    /// Whether `differ` tells the old row from the new one, as in `changed()`. A created row has
    /// changed.
    pub fn differs(&self, differ: impl Fn(&M, &M) -> bool) -> bool {
        matches!(self.action, Action::Create | Action::Update)
            && self.old.is_none_or(|old| differ(old, self.row))
    }
}

/// Calls `test`. The expansion goes through this so that a closure in a filter needs no annotation.
pub fn holds<M>(change: &Change<'_, M>, test: impl Fn(&Change<'_, M>) -> bool) -> bool {
    test(change)
}
