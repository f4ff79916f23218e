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
    let (error, (key, parts)) = match key(input).and_then(|key| Ok((key, parts(input)?))) {
        Ok(parsed) => (None, parsed),
        Err(error) => (Some(error.into_compile_error()), Default::default()),
    };
    let ident = &input.ident;
    let Key { kind, action, doubt } = &key;
    let key = key.joined();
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
    /// Empty in a key of one part.
    action: String,
    doubt: Option<Doubt>,
}

impl Key {
    fn joined(&self) -> String {
        if self.action.is_empty() {
            self.kind.clone()
        } else {
            format!("{}.{}", self.kind, self.action)
        }
    }
}

/// What the struct's attributes give.
#[derive(Default)]
struct Given {
    key: Option<LitStr>,
    kind: Option<LitStr>,
    action: Option<LitStr>,
}

fn given(input: &DeriveInput) -> Result<Given> {
    let mut given = Given::default();
    for attribute in input.attrs.iter().filter(|attribute| attribute.path().is_ident("event")) {
        attribute.parse_nested_meta(|option| {
            let part = match option.path.get_ident().map(ToString::to_string).as_deref() {
                Some("key") => &mut given.key,
                Some("type") => &mut given.kind,
                Some("action") => &mut given.action,
                _ => {
                    return Err(
                        option.error(r#"expected `type = ".."`, `action = ".."` or `key = ".."`"#)
                    );
                }
            };
            check_event_name(part.insert(option.value()?.parse()?))
        })?;
    }
    Ok(given)
}

fn key(input: &DeriveInput) -> Result<Key> {
    let Given { key, kind, action } = given(input)?;
    let Some(key) = key else { return key_of_two_parts(input, kind, action) };
    if let Some(part) = kind.or(action) {
        return Err(Error::new(part.span(), "`key` is the whole key; give it alone"));
    }
    let key = key.value();
    let (kind, action) = key.rsplit_once('.').unwrap_or((&key, ""));
    Ok(Key { kind: kind.to_owned(), action: action.to_owned(), doubt: None })
}

/// A part that is not given comes from the struct's name.
fn key_of_two_parts(
    input: &DeriveInput,
    kind: Option<LitStr>,
    action: Option<LitStr>,
) -> Result<Key> {
    let span = action.as_ref().or(kind.as_ref()).map_or(input.ident.span(), LitStr::span);
    let unnamed = || {
        Error::new(
            span,
            r#"give this event its key, as in `#[event(type = "record", action = "created")]`, or `#[event(key = "reindex")]` for one part"#,
        )
    };
    let name = snake_case(&input.ident);
    let (first_words, last_word) = name.rsplit_once('_').unzip();
    let derived = [first_words.filter(|_| kind.is_none()), last_word.filter(|_| action.is_none())];
    let kind =
        kind.map(|given| given.value()).or(first_words.map(str::to_owned)).ok_or_else(unnamed)?;
    let action =
        action.map(|given| given.value()).or(last_word.map(str::to_owned)).ok_or_else(unnamed)?;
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
