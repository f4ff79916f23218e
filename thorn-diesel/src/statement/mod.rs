//! Hooked statements. They have the shape of Diesel's, and run on a transaction or hooked connection.
//!
//! The types here appear in error messages, but a program seldom needs to name them.

mod changes;
mod clause;
mod clone;
mod delete;
mod insert;
pub(crate) mod many_to_many;
mod read;
mod run;
mod send;
mod shared_filter;
mod show;
mod source;
mod update;

pub use self::delete::{Delete, delete};
pub use self::insert::{
    IncompleteDoUpdate, IncompleteInsert, IncompleteOnConflict, Insert, insert_into,
    insert_or_ignore_into, replace_into,
};
pub use self::read::{Read, read};
pub use self::run::{Returning, RunHooked};
pub use self::update::{IncompleteUpdate, Update, save_changes, update};
