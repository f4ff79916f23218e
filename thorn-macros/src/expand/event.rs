//! An event's chain of calls, with field names turned into closures.

use proc_macro2::TokenStream;
use quote::{format_ident, quote, quote_spanned};
use syn::ext::IdentExt;
use syn::spanned::Spanned;

use super::path::read_any;
use super::{filter, is_function, option};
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
    let calls = event.calls.iter().map(|call| {
        let expanded = expand_call(model, call);
        let old_row = needs_old_row(call).then(|| quote!(.needing_old_row()));
        quote!(#expanded #old_row)
    });
    quote!(__p::event_of::<#ident>(#argument, #head) #(#actions)* #(#calls)*)
}

fn expand_call(model: &Model, call: &Call) -> TokenStream {
    match call {
        Call::Filter(own) => {
            let test = filter::holds(model, own);
            quote!(.filter_fields(|__change| #test))
        }
        Call::Getter(own) => {
            let set = getter(model, own);
            quote!(.with_getters(|__getters| { #set }))
        }
        Call::Payload(method, build) => {
            let method = format_ident!("{method}_with_schema", span = method.span());
            quote!(.#method(#build, |__type| (&__type).payload_schema()))
        }
        Call::Method(call) => call.clone(),
        Call::Dispatch(_) => TokenStream::new(),
    }
}

/// Whether the expansion of `call` may look at the row as it was before an update. A real method of
/// `ModelEvent` says so by itself.
fn needs_old_row(call: &Call) -> bool {
    match call {
        Call::Filter(filter) => filter.leaves().iter().any(|leaf| match leaf {
            Filter::Test(test) => test.compares_rows(),
            _ => true,
        }),
        Call::Getter(getter) => is_function(getter),
        Call::Method(_) | Call::Payload(..) | Call::Dispatch(_) => false,
    }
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
        Source::Literal(literal) => {
            quote_spanned!(literal.span()=> __p::Getter::<#ident>::function(|_| #literal))
        }
        Source::Path(path) => {
            let value = read_any(
                model,
                path,
                &model.related,
                quote!(__change.row),
                quote!(__change.related),
            );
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
