//! A filter as an expression over `__change`. A type error points at the operand.

use proc_macro2::TokenStream;
use quote::{format_ident, quote, quote_spanned};
use syn::spanned::Spanned;
use syn::{Expr, Lit};

use super::read;
use crate::ast::{Filter, Model, Test};
use crate::parse::field_path;

pub fn holds(model: &Model, filter: &Filter) -> TokenStream {
    match filter {
        Filter::Not(inner) => {
            let inner = holds(model, inner);
            quote!(!#inner)
        }
        Filter::All(both) | Filter::Any(both) => {
            let [left, right] = both.each_ref().map(|side| holds(model, side));
            let joint = if matches!(filter, Filter::All(_)) { quote!(&&) } else { quote!(||) };
            quote!(::core::convert::identity(#left #joint #right))
        }
        Filter::Function(function) => {
            quote!(__p::holds(__change, #function))
        }
        Filter::Test(test) => match &test.operand {
            None => {
                let old = read(&test.path, quote!(__old));
                let new = read(&test.path, quote!(__new));
                let differ = quote_spanned!(test.method.span()=> __p::filter::differ(#old, #new));
                quote!(__change.differs(|__old, __new| #differ))
            }
            Some(operand) => {
                let method = if test.now { quote!(became) } else { quote!(is) };
                let body = compare(model, test, operand);
                quote!(__change.#method(|__row| #body))
            }
        },
    }
}

fn compare(model: &Model, test: &Test, operand: &Expr) -> TokenStream {
    let value = read(&test.path, quote!(__row));
    let positive = match (test.operator, operand) {
        ("eq" | "ne", Expr::Lit(syn::ExprLit { lit: Lit::Bool(truth), .. })) => {
            quote_spanned!(truth.span=> __p::filter::has_truth(#value, #truth))
        }
        ("eq" | "ne" | "is" | "is_not", _) => equals(model, test, operand),
        ("is_in" | "not_in", _) => match unborrowed(operand) {
            Expr::Array(array) => {
                let each = array.elems.iter().map(|element| equals(model, test, element));
                quote!(::core::convert::identity(false #(|| #each)*))
            }
            _ => with_operand(
                model,
                operand,
                quote!(false),
                |all| quote_spanned!(operand.span()=> __p::filter::among(#value, &(#all)[..])),
            ),
        },
        ("gt" | "gte" | "lt" | "lte", _) => {
            let order = format_ident!("is_{}", test.operator.replace("te", "e"));
            with_operand(
                model,
                operand,
                quote!(false),
                |bound| quote!(__p::filter::ordered(#value, #bound, ::core::cmp::Ordering::#order)),
            )
        }
        (text, _) => {
            let function = format_ident!("{}", text.replace("swith", "s_with"));
            with_operand(
                model,
                operand,
                quote!(false),
                |part| quote!(__p::filter::#function(#value, #part)),
            )
        }
    };
    if matches!(test.operator, "ne" | "is_not" | "not_in") { quote!(!#positive) } else { positive }
}

fn equals(model: &Model, test: &Test, operand: &Expr) -> TokenStream {
    let value = read(&test.path, quote!(__row));
    if matches!(operand, Expr::Path(path) if path.path.is_ident("None")) {
        let row = quote!(__row);
        let first = &test.path.first;
        let check = test
            .path
            .rest
            .is_empty()
            .then(|| quote_spanned!(operand.span()=> __p::filter::nullable(&#row.#first);));
        return quote!(::core::convert::identity({ #check #value.is_none() }));
    }
    with_operand(
        model,
        operand,
        quote!(#value.is_none()),
        |other| quote!(__p::filter::equals(#value, #other)),
    )
}

/// Gives `test` a reference to the operand. An operand that is another field may be `None`.
fn with_operand(
    model: &Model,
    operand: &Expr,
    if_none: TokenStream,
    test: impl Fn(TokenStream) -> TokenStream,
) -> TokenStream {
    match operand {
        Expr::Group(group) => with_operand(model, &group.expr, if_none, test),
        Expr::Call(call)
            if matches!(&*call.func, Expr::Path(path) if path.path.is_ident("Some"))
                && call.args.len() == 1 =>
        {
            with_operand(model, &call.args[0], if_none, test)
        }
        _ => match field_path(operand).filter(|path| model.field(&path.first).is_some()) {
            Some(path) => {
                let other = read(&path, quote!(__row));
                let name = quote_spanned!(operand.span()=> __other);
                let test = test(name.clone());
                quote!(#other.map_or(#if_none, |#name| #test))
            }
            None if matches!(operand, Expr::Binary(_) | Expr::Cast(_) | Expr::Range(_)) => {
                test(quote_spanned!(operand.span()=> &(#operand)))
            }
            None => test(quote_spanned!(operand.span()=> &#operand)),
        },
    }
}

fn unborrowed(expr: &Expr) -> &Expr {
    match expr {
        Expr::Reference(reference) => unborrowed(&reference.expr),
        Expr::Group(group) => unborrowed(&group.expr),
        other => other,
    }
}
