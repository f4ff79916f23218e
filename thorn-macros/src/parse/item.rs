//! The struct, and what Diesel's attributes say about it.

use proc_macro2::{Span, TokenStream};
use syn::ext::IdentExt;
use syn::punctuated::Punctuated;
use syn::{
    Attribute, Error, Expr, Fields, GenericArgument, Ident, ItemStruct, Lit, Meta, PathArguments,
    Result, Token, Type,
};

use super::filter::ungrouped;
use crate::ast::{Field, Model};

pub fn model(item: TokenStream) -> Result<Model> {
    let not_a_model =
        || Error::new(Span::call_site(), "`webhook_model` goes on a struct with named fields");
    let item: ItemStruct = syn::parse2(item).map_err(|_| not_a_model())?;
    let Fields::Named(named) = &item.fields else {
        return Err(not_a_model());
    };
    if !item.generics.params.is_empty() {
        return Err(Error::new_spanned(
            &item.generics,
            "a webhook model owns its values, so it has no lifetimes or type parameters",
        ));
    }
    let named_table = diesel_option(&item.attrs, "table_name").and_then(|option| {
        match ungrouped(&option.require_name_value().ok()?.value) {
            Expr::Path(table) => Some(table.path.clone()),
            _ => None,
        }
    });
    let table = named_table.unwrap_or_else(|| {
        Ident::new(&format!("{}s", snake_case(&item.ident)), item.ident.span()).into()
    });
    Ok(Model {
        fields: named.named.iter().filter_map(field).collect(),
        allowed: allowed(&item.attrs),
        ident: item.ident,
        vis: item.vis,
        table,
        events: Vec::new(),
        getters: Vec::new(),
        related: Vec::new(),
        many_to_many: Vec::new(),
        links: Vec::new(),
        capture: None,
    })
}

pub fn allowed(attributes: &[Attribute]) -> Vec<Attribute> {
    attributes.iter().filter(|attribute| attribute.path().is_ident("allow")).cloned().collect()
}

fn field(field: &syn::Field) -> Option<Field> {
    let ident = field.ident.clone()?;
    let is_computed = ["embed", "select_expression"]
        .iter()
        .any(|option| diesel_option(&field.attrs, option).is_some());
    let renamed = diesel_option(&field.attrs, "column_name").and_then(|option| {
        match ungrouped(&option.require_name_value().ok()?.value) {
            Expr::Path(name) => name.path.get_ident().cloned(),
            Expr::Lit(syn::ExprLit { lit: Lit::Str(name), .. }) => {
                name.parse().or_else(|_| syn::parse_str(&format!("r#{}", name.value()))).ok()
            }
            _ => None,
        }
    });
    Some(Field {
        column: (!is_computed).then(|| renamed.unwrap_or_else(|| ident.clone())),
        ident,
        ty: field.ty.clone(),
    })
}

/// Options are split at commas first, since some of Diesel's hold a type, which is not a `Meta`.
fn diesel_option(attributes: &[Attribute], name: &str) -> Option<Meta> {
    let piece = |input: syn::parse::ParseStream<'_>| {
        let mut tokens = TokenStream::new();
        while !input.is_empty() && !input.peek(Token![,]) {
            tokens.extend([input.parse::<proc_macro2::TokenTree>()?]);
        }
        Ok(tokens)
    };
    let lists = attributes.iter().filter(|attribute| attribute.path().is_ident("diesel"));
    let pieces = lists.filter_map(|list| {
        list.parse_args_with(|input: syn::parse::ParseStream<'_>| {
            Punctuated::<_, Token![,]>::parse_terminated_with(input, piece)
        })
        .ok()
    });
    let starts_with_name = |tokens: &TokenStream| {
        tokens.clone().into_iter().next().is_some_and(|first| first.to_string() == name)
    };
    let found = pieces.flatten().find(starts_with_name)?;
    Some(
        syn::parse2(found)
            .unwrap_or_else(|_| Meta::Path(Ident::new(name, Span::call_site()).into())),
    )
}

pub fn snake_case(name: &Ident) -> String {
    let mut snake = String::new();
    for letter in name.unraw().to_string().chars() {
        if letter.is_uppercase() && !snake.is_empty() {
            snake.push('_');
        }
        snake.extend(letter.to_lowercase());
    }
    snake
}

/// The `T` of `wrapper<T>`.
pub fn wrapped<'a>(ty: &'a Type, wrapper: &str) -> Option<&'a Type> {
    let path = match ty {
        Type::Path(ty) => &ty.path,
        Type::Group(group) => return wrapped(&group.elem, wrapper),
        _ => return None,
    };
    match &path.segments.last().filter(|last| last.ident == wrapper)?.arguments {
        PathArguments::AngleBracketed(list) => list.args.first().and_then(|first| {
            if let GenericArgument::Type(inner) = first { Some(inner) } else { None }
        }),
        _ => None,
    }
}
