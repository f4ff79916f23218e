//! A filter as an expression over `__change`. A type error points at the operand.

use proc_macro2::TokenStream;
use quote::{quote, quote_spanned};
use syn::spanned::Spanned;
use syn::{Expr, Lit};

use super::path::read;
use crate::ast::{Filter, Model, Operator, Test, TestKind};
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
        Filter::Test(test) => match &test.kind {
            TestKind::Changed => {
                let old = read(&test.path, quote!(__old));
                let new = read(&test.path, quote!(__new));
                let differ = quote_spanned!(test.method.span()=> __p::filter::differ(#old, #new));
                quote!(__change.differs(|__old, __new| #differ))
            }
            TestKind::Is(operator, operand) => {
                let body = compare(model, test, *operator, operand);
                quote!(__change.is(|__row| #body))
            }
            TestKind::Became(operator, operand) => {
                let body = compare(model, test, *operator, operand);
                quote!(__change.became(|__row| #body))
            }
        },
    }
}

fn compare(model: &Model, test: &Test, operator: Operator, operand: &Expr) -> TokenStream {
    let value = read(&test.path, quote!(__row));
    let ordered = |order: TokenStream| {
        with_operand(
            model,
            operand,
            quote!(false),
            |bound| quote!(__p::filter::ordered(#value, #bound, ::core::cmp::Ordering::#order)),
        )
    };
    let has_part = |function: TokenStream| {
        with_operand(
            model,
            operand,
            quote!(false),
            |part| quote!(__p::filter::#function(#value, #part)),
        )
    };
    let positive = match (operator, operand) {
        (Operator::Eq | Operator::Ne, Expr::Lit(syn::ExprLit { lit: Lit::Bool(truth), .. })) => {
            quote_spanned!(truth.span=> __p::filter::has_truth(#value, #truth))
        }
        (Operator::Eq | Operator::Ne | Operator::Is | Operator::IsNot, _) => {
            equals(model, test, operand)
        }
        (Operator::IsIn | Operator::NotIn, _) => is_in(model, test, operand),
        (Operator::Gt, _) => ordered(quote!(is_gt)),
        (Operator::Gte, _) => ordered(quote!(is_ge)),
        (Operator::Lt, _) => ordered(quote!(is_lt)),
        (Operator::Lte, _) => ordered(quote!(is_le)),
        (Operator::Contains, _) => has_part(quote!(contains)),
        (Operator::StartsWith, _) => has_part(quote!(starts_with)),
        (Operator::EndsWith, _) => has_part(quote!(ends_with)),
    };
    if operator.is_negated() { quote!(!#positive) } else { positive }
}

/// The elements of an array literal are compared one by one, so that each may be a field or `None`.
fn is_in(model: &Model, test: &Test, operand: &Expr) -> TokenStream {
    if let Expr::Array(array) = unborrowed(operand) {
        let each = array.elems.iter().map(|element| equals(model, test, element));
        return quote!(::core::convert::identity(false #(|| #each)*));
    }
    let value = read(&test.path, quote!(__row));
    with_operand(
        model,
        operand,
        quote!(false),
        |all| quote_spanned!(operand.span()=> __p::filter::among(#value, &(#all)[..])),
    )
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
