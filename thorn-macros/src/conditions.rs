//! `cfg` and `cfg_attr` on a model's fields.
//!
//! The compiler resolves them only after an attribute macro has run, and a macro cannot ask whether a
//! condition holds. So the model is written out once for each answer, with its attribute again, and the
//! compiler keeps the one that applies.

use proc_macro2::{TokenStream, TokenTree};
use quote::quote;
use syn::{Attribute, Field, Fields, ItemStruct, parse_quote};

/// The model for both answers to its first condition, or `None` if it has no condition that matters.
pub fn split(arguments: &TokenStream, item: &TokenStream) -> Option<TokenStream> {
    let item: ItemStruct = syn::parse2(item.clone()).ok()?;
    let Fields::Named(fields) = &item.fields else { return None };
    let mut attributes = fields.named.iter().flat_map(|field| &field.attrs);
    let predicate = attributes.find_map(Conditional::of)?.predicate;
    let [holding, failing] = [true, false].map(|holds| {
        let mut fields = fields.clone();
        let all = fields.named.into_iter();
        fields.named = all.filter_map(|field| resolved(field, &predicate, holds)).collect();
        ItemStruct { fields: Fields::Named(fields), ..item.clone() }
    });
    Some(quote! {
        #[cfg(#predicate)]
        #[::thorn_diesel::webhook_model(#arguments)]
        #holding

        #[cfg(not(#predicate))]
        #[::thorn_diesel::webhook_model(#arguments)]
        #failing
    })
}

/// An attribute that decides whether a field exists, or what Diesel makes of it.
struct Conditional {
    predicate: TokenStream,
    /// What a `cfg_attr` stands for. `None` for `cfg`.
    attributes: Option<Vec<TokenStream>>,
}

impl Conditional {
    fn of(attribute: &Attribute) -> Option<Self> {
        let tokens = Vec::from_iter(attribute.meta.require_list().ok()?.tokens.clone());
        let mut parts = tokens
            .split(|token| matches!(token, TokenTree::Punct(comma) if comma.as_char() == ','))
            .filter(|part| !part.is_empty())
            .map(|part| TokenStream::from_iter(part.to_vec()));
        let predicate = parts.next()?;
        if attribute.path().is_ident("cfg") {
            return Some(Self { predicate, attributes: None });
        }
        let attributes: Vec<_> = parts.collect();
        let matters = |tokens: &TokenStream| {
            let text = tokens.to_string();
            text.starts_with("diesel") || text.starts_with("cfg")
        };
        (attribute.path().is_ident("cfg_attr") && attributes.iter().any(matters))
            .then_some(Self { predicate, attributes: Some(attributes) })
    }
}

/// The field as it is if `predicate` holds, or if it does not. `None` if it is then left out.
fn resolved(mut field: Field, predicate: &TokenStream, holds: bool) -> Option<Field> {
    for attribute in std::mem::take(&mut field.attrs) {
        let conditional = Conditional::of(&attribute)
            .filter(|conditional| conditional.predicate.to_string() == predicate.to_string());
        match conditional.map(|conditional| conditional.attributes) {
            None => field.attrs.push(attribute),
            Some(None) if !holds => return None,
            Some(Some(attributes)) if holds => {
                field.attrs.extend(attributes.iter().map(|tokens| parse_quote!(#[#tokens])));
            }
            Some(_) => {}
        }
    }
    Some(field)
}
