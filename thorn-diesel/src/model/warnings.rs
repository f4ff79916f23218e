//! Warnings about a model that only the compiler can decide on, since they depend on its types.
//!
//! Stable Rust lets a macro warn only by using something deprecated. So the expansion makes a call that
//! resolves to a deprecated function if the model has the fault, and else to one that does nothing.

use std::marker::PhantomData;

use diesel::backend::Backend;
use diesel::{AppearsOnTable, Selectable};

use super::WebhookModel;

/// Whether each of the key's columns is among those of the model's fields.
pub const fn covers_key(columns: &[&str], key: &[&str]) -> bool {
    match key {
        [] => true,
        [first, rest @ ..] => is_among(first, columns) && covers_key(columns, rest),
    }
}

// Neither iterators nor `==` on strings can be used in a `const fn`.
const fn is_among(name: &str, mut names: &[&str]) -> bool {
    while let [first, rest @ ..] = names {
        if are_equal(name.as_bytes(), first.as_bytes()) {
            return true;
        }
        names = rest;
    }
    false
}

const fn are_equal(mut left: &[u8], mut right: &[u8]) -> bool {
    while let ([a, left_rest @ ..], [b, right_rest @ ..]) = (left, right)
        && *a == *b
    {
        left = left_rest;
        right = right_rest;
    }
    left.is_empty() && right.is_empty()
}

pub struct KeyFields<const ARE_COMPLETE: bool>;

impl KeyFields<true> {
    pub fn warning() {}
}

impl KeyFields<false> {
    #[deprecated = "this model lacks a field for a column of its table's primary key, so each write that \
                    has an event will fail; add the field to the struct itself, not inside `embed`"]
    pub fn warning() {}
}

/// `(&&&Columns::NEW).warning()` takes the first of the three traits below whose bound holds, in the way
/// that `value` explains.
pub struct Columns<M, DB>(PhantomData<(M, DB)>);

impl<M, DB> Columns<M, DB> {
    pub const NEW: Self = Self(PhantomData);
}

pub trait OwnColumns {
    fn warning(&self) {}
}

impl<M: WebhookModel, DB: Backend> OwnColumns for &&Columns<M, DB> where
    M: Selectable<DB, SelectExpression: AppearsOnTable<M::Table>>
{
}

pub trait JoinedColumns {
    #[deprecated = "this model selects columns of another table, but a write can return only its own, so \
                    each write that has an event will fail; put the attribute on a struct with no join, \
                    and load the other rows with `related(..)`"]
    fn warning(&self) {}
}

impl<M: Selectable<DB>, DB: Backend> JoinedColumns for &Columns<M, DB> {}

/// For a model that is `Selectable` only from some back ends.
pub trait UnknownColumns {
    fn warning(&self) {}
}

impl<M, DB> UnknownColumns for Columns<M, DB> {}
