//! An event's chain of calls.

use quote::{ToTokens, quote};
use syn::parse::ParseStream;
use syn::punctuated::Punctuated;
use syn::{Error, Expr, ExprMethodCall, LitStr, Result, Token};

use super::filter::{field_path, filter, ungrouped};
use crate::ast::{Action, Call, FiresOn, Getter, Model, Source};
use crate::valid::suggestion;

const DISPATCH_METHODS: [(&str, Action); 6] = [
    ("dispatches_on_create", Action::Create),
    ("dispatches_on_change", Action::Update),
    ("dispatches_on_delete", Action::Delete),
    ("dispatches_on_m2m_add", Action::M2mAdd),
    ("dispatches_on_m2m_remove", Action::M2mRemove),
    ("dispatches_on_m2m_clear", Action::M2mClear),
];

pub fn chain(expr: Expr, model: &Model) -> Result<(Expr, Vec<Call>)> {
    let Expr::MethodCall(last) = ungrouped(&expr) else {
        return Ok((expr, Vec::new()));
    };
    let (head, mut calls) = chain((*last.receiver).clone(), model)?;
    calls.push(call(last, model)?);
    Ok((head, calls))
}

fn call(call: &ExprMethodCall, model: &Model) -> Result<Call> {
    let ExprMethodCall { dot_token, method, turbofish, args, .. } = call;
    let name = method.to_string();
    let only_argument = || match (args.first(), args.len()) {
        (Some(argument), 1) => Ok(argument),
        _ => Err(Error::new(method.span(), format!("`{method}` takes one argument"))),
    };
    if let Some((_, action)) = DISPATCH_METHODS.into_iter().find(|(known, _)| *known == name) {
        let relation = if action.needs_relation() {
            let argument = only_argument()?;
            let path = field_path(argument).filter(|path| path.rest.is_empty());
            Some(
                path.ok_or_else(|| {
                    Error::new_spanned(
                        argument,
                        "expected the name of a `many_to_many` relation, without quotes",
                    )
                })?
                .first,
            )
        } else if args.is_empty() {
            None
        } else {
            return Err(Error::new_spanned(args, format!("`{method}` takes no argument")));
        };
        return Ok(Call::Dispatch(FiresOn { action, relation }));
    }
    match name.as_str() {
        "filter" => filter(only_argument()?, model).map(Call::Filter),
        "reverse" | "sender_field" | "tenant_field" | "subject" | "series" => {
            getter(&name, only_argument()?.clone()).map(Call::Getter)
        }
        "payload" | "try_payload" if turbofish.is_none() && args.len() == 1 => {
            Ok(Call::Payload(method.clone(), only_argument()?.to_token_stream()))
        }
        _ if name.starts_with("dispatch") => {
            let hint = suggestion(&name, DISPATCH_METHODS.map(|(known, _)| known))
                .unwrap_or_else(|| "use `dispatches_on_change` or its like".to_owned());
            Err(Error::new(method.span(), format!("an event has no method `{method}`; {hint}")))
        }
        _ => Ok(Call::Method(quote!(#dot_token #method #turbofish (#args)))),
    }
}

pub fn getter(name: &str, value: Expr) -> Result<Getter> {
    match (
        ["sender", "tenant", "subject", "series"].into_iter().find(|slot| name.starts_with(slot)),
        ungrouped(&value),
    ) {
        (None, _) => reverse_route(&value),
        (_, Expr::Lit(literal)) if name.ends_with("_field") => {
            Err(Error::new_spanned(literal, "name the field without quotes"))
        }
        (Some(slot), _) => Ok(Getter::Value(slot, source(value))),
    }
}

fn source(value: Expr) -> Source {
    match (field_path(&value), ungrouped(&value)) {
        (Some(path), _) => Source::Path(path),
        (None, Expr::Lit(constant)) => Source::Literal(constant.lit.clone()),
        (None, _) => Source::Function(Box::new(value)),
    }
}

fn reverse_route(value: &Expr) -> Result<Getter> {
    let is_reverser = |call: &syn::Macro| {
        call.path.segments.last().is_some_and(|last| last.ident == "model_reverser")
    };
    let call = match ungrouped(value) {
        Expr::Macro(call) if is_reverser(&call.mac) => &call.mac,
        _ => {
            return Err(Error::new_spanned(
                value,
                r#"expected `model_reverser!("route", id = id)`"#,
            ));
        }
    };
    call.parse_body_with(|input: ParseStream<'_>| {
        let route: LitStr = input.parse()?;
        if !input.is_empty() {
            input.parse::<Token![,]>()?;
        }
        let arguments =
            Punctuated::<Expr, Token![,]>::parse_terminated(input)?.into_iter().map(|argument| {
                match argument {
                    Expr::Assign(named) => {
                        match field_path(&named.left).filter(|name| name.rest.is_empty()) {
                            Some(name) => Ok((Some(name.first), source(*named.right))),
                            None => Err(Error::new_spanned(
                                named.left,
                                "expected the name of a placeholder",
                            )),
                        }
                    }
                    positional => Ok((None, source(positional))),
                }
            });
        Ok(Getter::Reverse(route, arguments.collect::<Result<_>>()?))
    })
}
