//! The expansion of a faulty attribute: its error, and every item that other code may name, so that
//! no second error follows.

use proc_macro2::TokenStream;
use quote::quote;

use crate::ast::Model;
use crate::expand;

pub fn expand(mut model: Model, error: syn::Error) -> TokenStream {
    for event in &mut model.events {
        event.head = None;
        event.calls.clear();
    }
    model.getters.clear();
    let mut names = std::collections::HashSet::new();
    model.related.retain(|related| names.insert(related.name.clone()));
    model.many_to_many.retain(|relation| names.insert(relation.name.clone()));
    let error = error.into_compile_error();
    let items = expand::inert(&model);
    quote!(#error #items)
}
