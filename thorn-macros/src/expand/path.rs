//! Reading the value at a path.

use proc_macro2::TokenStream;
use quote::quote_spanned;
use syn::Member;
use syn::spanned::Spanned;

use crate::ast::{FieldPath, Model, Related};

/// The value at `path` as an `Option<&T>`, which is `None` if anything on the way is.
pub fn read(path: &FieldPath, base: TokenStream) -> TokenStream {
    let first = &path.first;
    let start = quote_spanned!(first.span()=> __p::filter::Field(&#base.#first).present());
    path.rest.iter().fold(start, |value, member| {
        quote_spanned! {member.span()=>
            #value.and_then(|__inner| __p::filter::Field(&__inner.#member).present())
        }
    })
}

/// The same for a path that may start at, and lead through, the related rows in `loaded`.
pub fn read_any(
    model: &Model,
    path: &FieldPath,
    loaded: &[Related],
    row: TokenStream,
    related: TokenStream,
) -> TokenStream {
    if model.field(&path.first).is_some() {
        return read(path, row);
    }
    read(&from_last_relation(path, loaded), related)
}

/// Related rows are loaded side by side, not into each other. So `author.account.user_id` becomes
/// `account.user_id`, if `account` is the row that a key of `author` leads to.
fn from_last_relation(path: &FieldPath, loaded: &[Related]) -> FieldPath {
    let [Member::Named(next), after @ ..] = &path.rest[..] else { return path.clone() };
    let leads_on = |(index, relation): (usize, &Related)| {
        let Some(key) = relation.key.as_ref().filter(|_| relation.name == *next) else {
            return false;
        };
        let key = from_last_relation(key, &loaded[..index]);
        // With `account: Account = author.account`, the author has a real field of that name.
        key.first == path.first && key.rest.first() != path.rest.first()
    };
    if after.is_empty() || !loaded.iter().enumerate().any(leads_on) {
        return path.clone();
    }
    from_last_relation(&FieldPath { first: next.clone(), rest: after.to_vec() }, loaded)
}
