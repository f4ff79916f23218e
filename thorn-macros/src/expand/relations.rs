//! Related rows and many-to-many relations.

use proc_macro2::TokenStream;
use quote::{ToTokens, format_ident, quote, quote_spanned};
use syn::ext::IdentExt;
use syn::spanned::Spanned;
use syn::{Ident, Path};

use super::path::read_any;
use crate::ast::{ManyToMany, Model, Related};
use crate::parse::wrapped;

pub fn related_type(model: &Model) -> TokenStream {
    if model.related.is_empty() {
        quote!(())
    } else {
        format_ident!("{}Related", model.ident).into_token_stream()
    }
}

/// FNV-1a. A string cannot be the parameter of a trait, so a field is known by this number.
fn hash(name: &Ident) -> proc_macro2::Literal {
    let hash = name.to_string().bytes().fold(0xcbf2_9ce4_8422_2325_u64, |hash, byte| {
        (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3)
    });
    let mut literal = proc_macro2::Literal::u64_unsuffixed(hash);
    literal.set_span(name.span());
    literal
}

/// The structs that users name.
pub fn types(model: &Model) -> TokenStream {
    let Model { ident, vis, .. } = model;
    let mut types = TokenStream::new();
    if !model.related.is_empty() {
        let name = related_type(model);
        let doc = format!("The rows that are related to a [`{ident}`].");
        let fields = model.related.iter().map(|Related { name, row, key }| match key {
            Some(_) => quote! {
                /// `None` if its key is NULL or leads nowhere.
                pub #name: ::core::option::Option<::std::sync::Arc<#row>>
            },
            None => quote! {
                #[doc = "In the order of their keys."] pub #name: ::std::vec::Vec<::std::sync::Arc<#row>>
            },
        });
        types.extend(quote! {
            #[doc = #doc]
            #[derive(Clone, Default)]
            #[allow(dead_code, private_interfaces, missing_debug_implementations)]
            #vis struct #name { #(#fields,)* }
        });
    }
    if !model.many_to_many.is_empty() {
        let name = format_ident!("{ident}Relations");
        let doc = format!("The many-to-many relations of [`{ident}`].");
        let names: Vec<_> = model.many_to_many.iter().map(|relation| &relation.name).collect();
        let texts = names.iter().map(|name| name.to_string());
        let relations = model.many_to_many.iter().map(|ManyToMany { join, own, other, .. }| {
            let own = hash(own);
            let other = hash(other);
            quote!(::thorn_diesel::ManyToMany<#ident, #join, #own, #other>)
        });
        types.extend(quote! {
            #[doc = #doc]
            #[derive(Debug)]
            #[allow(dead_code, private_interfaces)]
            #vis struct #name { #(#[doc = "One of the model's relations."] pub #names: #relations,)* }

            #[allow(dead_code)]
            impl #ident {
                /// The model's many-to-many relations, each with `add`, `remove`, `clear` and `set`.
                pub fn webhook_relations() -> #name {
                    #name { #(#names: ::thorn_diesel::__private::many_to_many(#texts),)* }
                }
            }
        });
    }
    types
}

/// The impls that load the `related` rows, and fire the events of the models in `links`.
pub fn impls(model: &Model, related: &[Related], links: &[Path]) -> TokenStream {
    let ident = &model.ident;
    let mut bounds = Vec::new();
    let mut relations = Vec::new();
    for (index, Related { name, row, key }) in related.iter().enumerate() {
        let set = quote!(|__related, __rows| __related.#name = __rows);
        let (bound, relation) = match key {
            Some(key) => {
                let key = read_any(model, key, &related[..index], quote!(__row), quote!(__related));
                let key = quote!(|__row, __related| #key);
                (
                    quote!(__p::Parent<__DB>),
                    quote_spanned!(row.span()=> __p::ToOne::<#ident, #row>(#key, #set)),
                )
            }
            None => (
                quote!(__p::Child<#ident, __DB>),
                quote_spanned! {row.span()=>
                    __p::ToMany::<#ident, #row>(#set, ::core::marker::PhantomData)
                },
            ),
        };
        bounds.push(quote!(#row: #bound));
        relations.push(relation);
    }
    let linked_models = links
        .iter()
        .map(|owner| quote_spanned!(owner.span()=> __p::linked_model::<#owner, #ident, __DB>()));
    let join = join(model);
    let owns = owns(model);
    quote! {
        impl<__DB: __p::Backend> __p::Relations<__DB> for #ident
        where
            #(#bounds,)*
            #(#links: __p::Parent<__DB> + __p::Relations<__DB>,)*
        {
            fn relations() -> ::std::vec::Vec<::std::boxed::Box<dyn __p::Relation<Self, __DB>>> {
                ::std::vec![#(::std::boxed::Box::new(#relations)),*]
            }

            fn linked_models() -> ::std::vec::Vec<&'static dyn __p::LinkedModel<Self, __DB>> {
                ::std::vec![#(#linked_models),*]
            }
        }
        #join
        #owns
    }
}

/// What the models that a join model links need to know of it.
fn join(model: &Model) -> TokenStream {
    let Model { ident, table, links, .. } = model;
    let fields = model.fields.iter().filter(|_| !links.is_empty()).filter_map(|field| {
        let column = field.column.as_ref()?;
        let member = &field.ident;
        let name = hash(&field.ident);
        let value = wrapped(&field.ty, "Option").unwrap_or(&field.ty);
        Some(quote! {
            impl __p::JoinColumn<#name> for #ident {
                type Column = #table::#column;
                type Value = #value;

                fn get(&self) -> ::core::option::Option<&#value> {
                    __p::filter::Field(&self.#member).present()
                }
            }
        })
    });
    quote!(#(impl __p::Links<#links> for #ident {})* #(#fields)*)
}

/// One impl for each join model, with all the relations that go through it.
fn owns(model: &Model) -> TokenStream {
    let ident = &model.ident;
    let mut by_join = std::collections::BTreeMap::<_, Vec<_>>::new();
    for relation in &model.many_to_many {
        by_join.entry(relation.join.to_token_stream().to_string()).or_default().push(relation);
    }
    let impls = by_join.values().map(|relations| {
        let join = &relations[0].join;
        let links = relations.iter().map(|ManyToMany { name, own, other, .. }| {
            let name = name.to_string();
            let owner_field = own.unraw().to_string();
            let [own, other] = [own, other].map(|key| {
                quote! {
                    __p::filter::Field(&__link.#key).present()
                }
            });
            quote! {
                __p::Link::<#ident, #join> {
                    name: #name,
                    owner_field: #owner_field,
                    owner: |__link| #own,
                    other: |__link| (&&&&__p::Json(#other)).json(),
                }
            }
        });
        let check = quote_spanned!(join.span()=> __p::must_link::<#ident, #join>());
        quote! {
            impl __p::Owns<#join> for #ident {
                fn links() -> ::std::vec::Vec<__p::Link<Self, #join>> {
                    use __p::Needed as _;
                    #check;
                    ::std::vec![#(#links),*]
                }
            }
        }
    });
    quote!(#(#impls)*)
}
