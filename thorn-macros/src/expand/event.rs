//! An event's chain of calls, with field names turned into closures.

use proc_macro2::TokenStream;
use quote::{format_ident, quote, quote_spanned};
use syn::ext::IdentExt;
use syn::spanned::Spanned;

use super::{filter, is_function, option, read_any};
use crate::ast::{Call, Event, Filter, Getter, Model, Source};

pub fn build(model: &Model, event: &Event) -> TokenStream {
    let ident = &model.ident;
    let argument = event.argument.to_string();
    let head = event
        .head
        .as_ref()
        .map_or_else(|| quote!(::thorn_diesel::ModelEvent::new("")), |head| quote!(#head));
    let actions = event.actions().into_iter().map(|fires_on| {
        let action = format_ident!("{}", format!("{:?}", fires_on.action));
        let relation = fires_on.relation.map(|name| name.to_string()).unwrap_or_default();
        quote!(.fires_on(::thorn_diesel::Action::#action, #relation))
    });
    let calls = event.calls.iter().map(|call| match call {
        Call::Filter(own) => {
            let needs_old = own
                .leaves()
                .iter()
                .any(|leaf| !matches!(leaf, Filter::Test(test) if !test.compares_rows()));
            let test = filter::holds(model, own);
            let old_row = if needs_old { quote!(Needed) } else { quote!(NotNeeded) };
            quote!(.filter_fields(__p::OldRow::#old_row, |__change| #test))
        }
        Call::Getter(own) => {
            let old_row = if is_function(own) { quote!(Needed) } else { quote!(NotNeeded) };
            let set = getter(model, own);
            quote!(.with_getters(__p::OldRow::#old_row, |__getters| { #set }))
        }
        Call::Method(call) => call.clone(),
        Call::Dispatch(_) => TokenStream::new(),
    });
    quote!(__p::event_of::<#ident>(#argument, #head) #(#actions)* #(#calls)*)
}

/// A statement that stores the getter in `__getters`.
pub fn getter(model: &Model, getter: &Getter) -> TokenStream {
    match getter {
        Getter::Value(slot, own) => {
            let slot = format_ident!("{slot}");
            let own = source(model, own);
            quote!(__getters.#slot = ::core::option::Option::Some(#own);)
        }
        Getter::Reverse(route, arguments) => {
            let arguments = arguments.iter().map(|(name, own)| {
                let name = name.as_ref().map(|name| name.unraw().to_string());
                let name = option(name.map(|name| quote!(#name)));
                let own = source(model, own);
                quote!((#name, #own))
            });
            quote! {
                __getters.reverse = ::core::option::Option::Some(
                    __p::ReverseRoute(#route, ::std::vec![#(#arguments),*]),
                );
            }
        }
    }
}

fn source(model: &Model, source: &Source) -> TokenStream {
    let ident = &model.ident;
    match source {
        Source::Function(function) => {
            quote_spanned!(function.span()=> __p::Getter::<#ident>::function(#function))
        }
        Source::Path(path) => {
            let value = read_any(model, path, quote!(__change.row), quote!(__change.related));
            let json = quote_spanned! {path.rest.last().map_or(path.first.span(), Spanned::span)=>
                (&&&&__p::Json(#value)).json()
            };
            quote!(__p::Getter::<#ident>::path(|__change| {
                use __p::Needed as _;
                #json
            }))
        }
    }
}
