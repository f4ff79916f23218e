//! A user's statement, taken apart and without its types.

use super::{Filter, Fragment, InsertParts, Verb, WantedChanges, WriteBackend};
use crate::connection::AnyModel;

/// A hooked statement.
pub enum Statement<'a, DB> {
    Insert(InsertParts<'a, DB>),
    Update(Filter<'a, DB>, Fragment<'a, DB>),
    Delete(Filter<'a, DB>),
    /// Several that succeed or fail as one.
    Each(Vec<Statement<'a, DB>>),
    /// Reads the rows that match a filter, and runs the statement that the function makes of them.
    Planned(Filter<'a, DB>, Box<dyn FnOnce(Vec<AnyModel>) -> Statement<'static, DB> + Send + 'a>),
}

impl<DB: WriteBackend> Statement<'_, DB> {
    /// Whether it can make a change that is wanted.
    pub(crate) fn is_wanted(&self, wants: WantedChanges) -> bool {
        match self {
            Self::Insert(insertion) if insertion.verb == Verb::Replace => {
                wants.create || wants.update || wants.delete
            }
            Self::Insert(insertion) => wants.create || (wants.update && insertion.updates()),
            Self::Update(..) => wants.update,
            Self::Delete(_) => wants.delete,
            Self::Each(all) => all.iter().any(|statement| statement.is_wanted(wants)),
            Self::Planned(..) => true,
        }
    }
}
