//! `#[derive(BusEvent)]`.

use proc_macro2::TokenStream;
use quote::quote;
use syn::{Data, DeriveInput, Error, LitStr, Member, Result};

use crate::doubts::{self, Doubt};
use crate::expand;
use crate::parse::{allowed, snake_case};
use crate::valid::check_event_name;

pub fn derive(input: &DeriveInput) -> TokenStream {
    // A faulty attribute still gets its impl, so that no second error follows.
    let (error, (Key { kind, action, doubt }, parts)) =
        match key(input).and_then(|key| Ok((key, parts(input)?))) {
            Ok(parsed) => (None, parsed),
            Err(error) => (Some(error.into_compile_error()), Default::default()),
        };
    let ident = &input.ident;
    let key = format!("{kind}.{action}");
    let (generics, arguments, bounds) = input.generics.split_for_impl();
    let allowed = allowed(&input.attrs);
    let warning = doubt.as_ref().map(expand::warning).map(|warning| quote!(#(#allowed)* #warning));
    quote! {
        #error
        #warning
        #[allow(unused_imports, unused_mut, clippy::needless_borrow)]
        impl #generics ::thorn_diesel::BusEvent for #ident #arguments #bounds {
            const TYPE: &'static str = #kind;
            const ACTION: &'static str = #action;
            const KEY: &'static str = #key;

            const __SCHEMA: fn() -> ::core::option::Option<::thorn_diesel::__private::SchemaMaker> = || {
                use ::thorn_diesel::__private::{HasSchema as _, LacksSchema as _};
                (&::thorn_diesel::__private::PayloadType::<Self>::new()).payload_schema()
            };

            fn event(&self) -> ::thorn_diesel::Event {
                use ::thorn_diesel::__private::filter::{Field as __Field, Required as _};
                let mut __event = ::thorn_diesel::Event::new(#key);
                #(#parts)*
                __event
            }
        }
    }
}

#[derive(Default)]
struct Key {
    kind: String,
    action: String,
    doubt: Option<Doubt>,
}

fn key(input: &DeriveInput) -> Result<Key> {
    let mut kind = None;
    let mut action = None;
    let mut span = input.ident.span();
    for attribute in input.attrs.iter().filter(|attribute| attribute.path().is_ident("event")) {
        attribute.parse_nested_meta(|option| {
            let part = match option.path.get_ident().map(ToString::to_string).as_deref() {
                Some("type") => &mut kind,
                Some("action") => &mut action,
                _ => return Err(option.error(r#"expected `type = ".."` or `action = ".."`"#)),
            };
            let text: LitStr = option.value()?.parse()?;
            *part = Some(text.value());
            span = text.span();
            check_event_name(&text)
        })?;
    }
    let unnamed = || {
        Error::new(
            span,
            r#"give this event its key, as in `#[event(type = "record", action = "created")]`"#,
        )
    };
    let name = snake_case(&input.ident);
    let (first_words, last_word) = name.rsplit_once('_').unzip();
    let derived = [first_words.filter(|_| kind.is_none()), last_word.filter(|_| action.is_none())];
    let kind = kind.or(first_words.map(str::to_owned)).ok_or_else(unnamed)?;
    let action = action.or(last_word.map(str::to_owned)).ok_or_else(unnamed)?;
    let key = format!("{kind}.{action}");
    check_event_name(&LitStr::new(&key, span))?;
    Ok(Key { kind, action, doubt: doubts::of_bus_key(&input.ident, &key, derived) })
}

/// For each marked field, a statement that puts it in `__event`.
fn parts(input: &DeriveInput) -> Result<Vec<TokenStream>> {
    let mut parts = Vec::new();
    let fields = if let Data::Struct(data) = &input.data {
        data.fields.iter().collect()
    } else {
        Vec::new()
    };
    for (index, field) in fields.into_iter().enumerate() {
        let member = field.ident.clone().map_or_else(|| Member::from(index), Member::from);
        for attribute in field.attrs.iter().filter(|attribute| attribute.path().is_ident("event")) {
            attribute.parse_nested_meta(|option| {
                let known = ["subject", "series", "sender", "tenant"];
                let part = option.path.get_ident().filter(|part| known.iter().any(|k| part == k));
                let expected = "expected `subject`, `series`, `sender` or `tenant`";
                let part = part.ok_or_else(|| option.error(expected))?;

                parts.push(quote! {
                    if let ::core::option::Option::Some(__value) =
                        __Field(&self.#member).present()
                    {
                        __event = __event.#part(__value);
                    }
                });
                Ok(())
            })?;
        }
    }
    Ok(parts)
}
