//! Code that uses something deprecated, which is the only way for a macro to warn on stable Rust.

use proc_macro2::TokenStream;
use quote::{format_ident, quote, quote_spanned};

use crate::ast::Model;
use crate::doubts::{self, Doubt};
use crate::private_methods::{self, PrivateMethod};

pub fn model(model: &Model) -> TokenStream {
    let allowed = &model.allowed;
    let doubts = doubts::of_model(model).into_iter().map(|doubt| warning(&doubt));
    let methods = private_methods::of(&model.ident);
    let methods = methods.iter().map(|method| if_out_of_reach(model, method));
    let key = if_key_has_no_field(model);
    let join = if_joined(model);
    quote! {
        #(#allowed)*
        fn __warnings<__DB: __p::diesel::backend::Backend>() {
            #(#doubts)*
            #(#methods)*
            #key
            #join
        }
    }
}

pub fn warning(Doubt { span, message }: &Doubt) -> TokenStream {
    quote_spanned! {*span=>
        const _: () = {
            #[deprecated = #message]
            const WARNING: () = ();
            WARNING
        };
    }
}

/// The call takes the deprecated method only if it cannot see the model's own.
fn if_out_of_reach(model: &Model, method: &PrivateMethod) -> TokenStream {
    let ident = &model.ident;
    let name = format_ident!("{}", method.name, span = ident.span());
    let message = format!(
        "`{ident}::{name}` in {} is private to its module, so this model's events do not use it; make \
         it `pub(crate)`",
        method.file,
    );
    quote! {{
        trait __Warning {
            #[deprecated = #message]
            fn #name() {}
        }
        impl __Warning for #ident {}
        let _ = #ident::#name;
    }}
}

/// Only an event needs the key.
fn if_key_has_no_field(model: &Model) -> Option<TokenStream> {
    let Model { ident, table, .. } = model;
    let columns = model.fields.iter().filter_map(|field| field.column.as_ref());
    let warning = format_ident!("warning", span = ident.span());
    (!model.events.is_empty()).then(|| {
        quote! {
            __p::KeyFields::<{
                __p::covers_key(
                    &[#(<#table::#columns as __p::diesel::Column>::NAME),*],
                    <<#table::table as __p::diesel::Table>::PrimaryKey as __p::KeyColumns<_>>::NAMES,
                )
            }>::#warning();
        }
    })
}

/// A join does no harm to a model that is only read, or whose events are only sent by hand.
fn if_joined(model: &Model) -> Option<TokenStream> {
    let ident = &model.ident;
    let may_join = model.fields.iter().any(|field| field.column.is_none());
    let is_read_by_writes =
        model.events.iter().any(|event| !event.actions().is_empty()) || !model.links.is_empty();
    let warning = format_ident!("warning", span = ident.span());
    (may_join && is_read_by_writes).then(|| {
        quote! {
            use __p::{JoinedColumns as _, OwnColumns as _, UnknownColumns as _};
            (&&&__p::Columns::<#ident, __DB>::NEW).#warning();
        }
    })
}
