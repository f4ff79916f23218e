//! What a statement did to a row, and which of those changes anything is waiting for.

use std::fmt;
use std::str::FromStr;

use serde::Serialize;

use crate::connection::AnyModel;

/// What a write did to a row.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Action {
    /// It was inserted. An event that is sent by hand has this action too.
    Create,
    /// It was updated, perhaps to the values that it had.
    Update,
    /// It was deleted.
    Delete,
    /// It was returned by a hooked read.
    Read,
    /// It gained links in a many-to-many relation.
    M2mAdd,
    /// It lost some links.
    M2mRemove,
    /// It lost all of its links, through `clear`.
    M2mClear,
}

impl fmt::Display for Action {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(f)
    }
}

impl FromStr for Action {
    type Err = thorn_core::Error;

    /// Reads one of the actions that a listener can hear of.
    fn from_str(name: &str) -> Result<Self, Self::Err> {
        let known = [Self::Create, Self::Update, Self::Delete, Self::Read]
            .into_iter()
            .find(|action| action.to_string() == name);
        known.ok_or_else(|| {
            thorn_core::Error::invalid(
                "action",
                format!("{name:?} is not create, update, delete or read"),
            )
        })
    }
}

/// A change whose model's type is erased.
#[derive(Clone)]
pub struct AnyChange {
    pub(crate) action: Action,
    pub(crate) old: Option<AnyModel>,
    pub(crate) new: Option<AnyModel>,
    /// The same for those changes of a statement that took effect at once, each on another row. One
    /// of them may take the key that a later one gives up.
    pub(crate) step: Option<usize>,
    /// For a delete whose event waits for the commit, the related rows as the delete found them.
    pub(crate) related: Option<AnyModel>,
}

impl AnyChange {
    pub(crate) fn new(action: Action, old: Option<AnyModel>, new: Option<AnyModel>) -> Self {
        Self { action, old, new, step: None, related: None }
    }
}

/// Which changes anything is waiting for.
#[derive(Clone, Copy, Default)]
pub struct WantedChanges {
    pub(crate) create: bool,
    pub(crate) update: bool,
    /// The old row of an update.
    pub(crate) old: bool,
    pub(crate) delete: bool,
}

impl WantedChanges {
    pub(crate) const ALL: Self = Self { create: true, update: true, old: true, delete: true };

    pub(crate) fn or(self, other: Self) -> Self {
        Self {
            create: self.create || other.create,
            update: self.update || other.update,
            old: self.old || other.old,
            delete: self.delete || other.delete,
        }
    }

    pub(crate) fn has_any(self) -> bool {
        self.create || self.update || self.delete
    }

    pub(crate) fn has(self, action: Action) -> bool {
        match action {
            Action::Create => self.create,
            Action::Update => self.update,
            Action::Delete => self.delete,
            _ => false,
        }
    }
}
