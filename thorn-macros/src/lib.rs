//! The macros of Thorn. Applications use them through `thorn-diesel`.

mod ast;
mod bus;
mod conditions;
mod doubts;
mod expand;
mod fallback;
mod parse;
mod private_methods;
mod valid;

use proc_macro::TokenStream;

#[doc = include_str!("webhook_model.md")]
#[proc_macro_attribute]
pub fn webhook_model(arguments: TokenStream, item: TokenStream) -> TokenStream {
    let arguments = proc_macro2::TokenStream::from(arguments);
    let item = proc_macro2::TokenStream::from(item);
    if let Some(both) = conditions::split(&arguments, &item) {
        return both.into();
    }
    let mut model = match parse::model(item.clone()) {
        Ok(model) => model,
        Err(error) => {
            return [item, error.into_compile_error()]
                .into_iter()
                .collect::<proc_macro2::TokenStream>()
                .into();
        }
    };
    let checked = parse::arguments(arguments, &mut model).and_then(|()| valid::check(&model));
    let expansion = match checked {
        Ok(()) => expand::model(&model),
        Err(error) => fallback::expand(model, error),
    };
    quote::quote!(#item #expansion).into()
}

/// Names the route of a model's `ref`, and the fields that fill it.
///
/// It is written inside [`macro@webhook_model`], as in
/// `reverse = model_reverser!("article:detail", id = id)`. An argument is a field or a path into
/// one, with or without a name.
#[proc_macro]
pub fn model_reverser(_: TokenStream) -> TokenStream {
    quote::quote!(::core::compile_error!(
        "`model_reverser!` goes inside `#[webhook_model]`, after `reverse =` or in `.reverse(..)`"
    ))
    .into()
}

/// Makes a struct that derives `Serialize` an event of the bus.
///
/// `#[event(type = "record", action = "created")]` on the struct gives it the key `record.created`.
/// With no such attribute the name is split at its last word, so `RecordCreated` has that key too.
/// `#[event(key = "reindex")]` gives the whole key, which can have just one part.
/// `#[event(subject)]`, `series`, `sender` or `tenant` on a field fills that part of the event.
#[proc_macro_derive(BusEvent, attributes(event))]
pub fn bus_event(item: TokenStream) -> TokenStream {
    bus::derive(&syn::parse_macro_input!(item)).into()
}
