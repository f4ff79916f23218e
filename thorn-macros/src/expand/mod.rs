//! From a [`Model`] to code. It only names fields and builds data; the logic is in the libraries.
//!
//! Every local name starts with `__`. Where `articles::dsl::*` is imported, a plain one such as
//! `state` would be a column, and so a pattern.

mod event;
mod filter;
mod path;
mod relations;
mod warnings;

use proc_macro2::TokenStream;
use quote::{format_ident, quote, quote_spanned};
use syn::ext::IdentExt;

pub use self::warnings::warning;
use crate::ast::{Getter, Model, Source};

pub fn model(model: &Model) -> TokenStream {
    let impls = relations::impls(model, &model.related, &model.links);
    let warnings = warnings::model(model);
    items(model, quote!(#impls #warnings))
}

/// The same items for a faulty attribute. They load no related rows, whose types may be the fault.
pub fn inert(model: &Model) -> TokenStream {
    items(model, relations::impls(model, &[], &[]))
}

fn items(model: &Model, impls: TokenStream) -> TokenStream {
    let Model { ident, vis, table, .. } = model;
    let events = format_ident!("{ident}Events");
    let arguments: Vec<_> = model.events.iter().map(|event| &event.argument).collect();
    let built = model.events.iter().map(|own| event::build(model, own));
    let related = relations::related_type(model);
    let declaration = declaration(model);
    let decoders = decoders(model);
    let name = resource_name(model);
    let is_captured = model.capture.is_some();
    let captured_fields = model.fields.iter().filter(|_| is_captured);
    let captured_columns = captured_fields.filter_map(|field| field.column.as_ref());
    let types = relations::types(model);
    let doc = format!("The events of [`{ident}`].");
    let only_one =
        quote_spanned!(ident.span()=> __p::a_table_can_have_only_one_webhook_model(#table::table));
    quote! {
        #[doc = #doc]
        #[derive(Debug)]
        #[non_exhaustive]
        #vis struct #events {
            #(#[doc = "One of the model's events."] pub #arguments: ::thorn_diesel::ModelEvent<#ident>,)*
        }
        #types

        #[allow(dead_code, unused_imports, unused_qualifications, clippy::all, clippy::pedantic)]
        const _: () = {
            use ::thorn_diesel::__private as __p;
            use __p::filter::Required as _;
            use __p::{Displays as _, HasSchema as _, LacksSchema as _, Serializes as _};

            impl #ident {
                /// The model's events, by field, by name or by iteration.
                pub fn webhook_events() -> &'static #events {
                    static __EVENTS: ::std::sync::LazyLock<#events> =
                        ::std::sync::LazyLock::new(|| #events { #(#arguments: #built,)* });
                    &__EVENTS
                }
            }

            impl #events {
                /// The event with this name, such as `article.created`, or this argument's, such as
                /// `on_create`.
                pub fn get(
                    &self,
                    __name: &str,
                ) -> ::core::option::Option<&'static ::thorn_diesel::ModelEvent<#ident>> {
                    <#ident as ::thorn_diesel::WebhookModel>::declaration().event(__name)
                }

                /// All events, in the order of declaration.
                pub fn iter(&self) -> ::std::vec::IntoIter<&::thorn_diesel::ModelEvent<#ident>> {
                    ::core::iter::IntoIterator::into_iter(::std::vec![#(&self.#arguments),*])
                }
            }

            impl<'a> ::core::iter::IntoIterator for &'a #events {
                type Item = &'a ::thorn_diesel::ModelEvent<#ident>;
                type IntoIter = ::std::vec::IntoIter<Self::Item>;

                fn into_iter(self) -> Self::IntoIter {
                    self.iter()
                }
            }

            impl ::thorn_diesel::WebhookModel for #ident {
                type Table = #table::table;
                type Related = #related;

                fn declaration() -> &'static __p::Declaration<Self> {
                    static __MODEL: ::std::sync::LazyLock<__p::Declaration<#ident>> =
                        ::std::sync::LazyLock::new(|| #declaration);
                    &__MODEL
                }

                #decoders
            }

            impl __p::HookedBy<#ident> for #table::table {}

            #[__p::linkme::distributed_slice(__p::THORN_MODELS)]
            #[linkme(crate = __p::linkme)]
            static __LISTED: __p::ListedModel = __p::ListedModel::of::<#ident>(#name, #is_captured)
                .with_columns(&[#(<#table::#captured_columns as __p::diesel::Column>::NAME),*]);

            fn __check() {
                #only_one;
            }

            #impls
        };
    }
}

/// An inline function is compiled only where it is called. This one has all that reads the model from
/// each back end, which a model that is never registered does not need.
fn decoders(Model { ident, .. }: &Model) -> TokenStream {
    quote! {
        #[inline]
        fn decoders() -> ::std::vec::Vec<&'static dyn __p::ChangeDecoder> {
            use __p::{Readable as _, Unreadable as _};
            let __all = [
                (&__p::DecoderFor::<#ident, __p::Postgres>::NEW).decoder(),
                (&__p::DecoderFor::<#ident, __p::Sqlite>::NEW).decoder(),
                (&__p::DecoderFor::<#ident, __p::Mysql>::NEW).decoder(),
                (&__p::DecoderFor::<#ident, __p::Mariadb>::NEW).decoder(),
            ];
            __all.into_iter().flatten().collect()
        }
    }
}

fn resource_name(model: &Model) -> Option<String> {
    model.table.segments.last().map(|last| last.ident.unraw().to_string())
}

fn declaration(model: &Model) -> TokenStream {
    let Model { ident, table, .. } = model;
    let name = resource_name(model);
    let fields = model.fields.iter().map(|field| {
        let member = &field.ident;
        let name = field.ident.unraw().to_string();
        let column = option(field.column.as_ref().map(|column| {
            quote! {
                <#table::#column as __p::diesel::Column>::NAME
            }
        }));
        quote! {
            __p::ModelField::<#ident>(#name, #column, |__row| {
                (&&&&__p::Json(__p::filter::Field(&__row.#member).present())).json()
            })
        }
    });
    let getters = model.getters.iter().map(|getter| event::getter(model, getter));
    let needs_old = model.getters.iter().any(is_function);
    let is_captured = model.capture.is_some();
    let methods = [("webhook_payload", "payload_of"), ("webhook_headers", "value_of")];
    let [payload, headers] = methods.map(|(method, finish)| {
        let method = format_ident!("{method}");
        let finish = format_ident!("{finish}");
        quote!(|__row, __related| {
            use __p::{DefaultMethods as _, Infallible as _};
            __p::#finish(__p::Returned(__p::Method::call(#ident::#method, __row, __related)).settled())
        })
    });
    quote! {
        __p::Declaration::<#ident> {
            name: #name,
            key: __p::KeyColumns::names(__p::diesel::Table::primary_key(&#table::table)),
            fields: {
                use __p::{Debugs as _, Opaque as _};
                ::std::vec![#(#fields),*]
            },
            events: #ident::webhook_events().iter().collect(),
            payload: #payload,
            headers: #headers,
            payload_schema: (&__p::payload_type::<#ident, _>(|__row, __related| {
                use __p::{DefaultMethods as _, Infallible as _};
                __p::Returned(__p::Method::call(#ident::webhook_payload, __row, __related)).settled()
            }))
            .payload_schema(),
            defaults: {
                let __getters = &mut __p::Getters::<#ident>::default();
                #(#getters)*
                __getters.clone()
            },
            needs_old: #needs_old,
            is_captured: #is_captured,
            decoders: ::core::default::Default::default(),
            tables: ::core::default::Default::default(),
        }
    }
}

fn is_function(getter: &Getter) -> bool {
    getter.sources().iter().any(|source| matches!(source, Source::Function(_)))
}

fn option(value: Option<TokenStream>) -> TokenStream {
    value.map_or_else(
        || quote!(::core::option::Option::None),
        |value| quote!(::core::option::Option::Some(#value)),
    )
}
