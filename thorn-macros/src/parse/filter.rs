//! The argument of `.filter(..)`.

use syn::{BinOp, Error, Expr, ExprMethodCall, Ident, Result, UnOp};

use crate::ast::{FieldPath, Filter, Model, Operator, Test, TestKind};
use crate::valid::suggestion;

/// Without the brackets around it, also the invisible ones that `macro_rules!` adds.
pub fn ungrouped(expr: &Expr) -> &Expr {
    match expr {
        Expr::Group(group) => ungrouped(&group.expr),
        Expr::Paren(paren) => ungrouped(&paren.expr),
        other => other,
    }
}

pub fn field_path(expr: &Expr) -> Option<FieldPath> {
    match ungrouped(expr) {
        Expr::Path(path) => {
            Some(FieldPath { first: path.path.get_ident()?.clone(), rest: Vec::new() })
        }
        Expr::Field(field) => field_path(&field.base).map(|mut path| {
            path.rest.push(field.member.clone());
            path
        }),
        _ => None,
    }
}

pub fn filter(expr: &Expr, model: &Model) -> Result<Filter> {
    let expr = ungrouped(expr);
    let no_operator = || {
        Error::new_spanned(
            expr,
            r#"this filter has no operator; write it as in `state.eq("DRAFT")` or `state.changed()`"#,
        )
    };
    match expr {
        Expr::Unary(unary) if matches!(unary.op, UnOp::Not(_)) => {
            Ok(Filter::Not(Box::new(filter(&unary.expr, model)?)))
        }
        Expr::Binary(binary) => {
            let both = || {
                Ok::<_, Error>(Box::new([
                    filter(&binary.left, model)?,
                    filter(&binary.right, model)?,
                ]))
            };
            match binary.op {
                BinOp::BitAnd(_) | BinOp::And(_) => Ok(Filter::All(both()?)),
                BinOp::BitOr(_) | BinOp::Or(_) => Ok(Filter::Any(both()?)),
                _ => Err(no_operator()),
            }
        }
        Expr::MethodCall(call) => Ok(Filter::Test(Box::new(test(call)?))),
        Expr::Path(path)
            if path.path.get_ident().is_some_and(|name| model.field(name).is_some()) =>
        {
            Err(no_operator())
        }
        Expr::Closure(_) | Expr::Path(_) | Expr::Call(_) => {
            Ok(Filter::Function(Box::new(expr.clone())))
        }
        _ => Err(no_operator()),
    }
}

fn test(call: &ExprMethodCall) -> Result<Test> {
    let path = field_path(&call.receiver).ok_or_else(|| {
        Error::new_spanned(
            &call.receiver,
            "expected a field; join tests with `&` or `|`, and use a closure for anything else",
        )
    })?;
    Ok(Test { path, method: call.method.clone(), kind: test_kind(call)? })
}

fn test_kind(call: &ExprMethodCall) -> Result<TestKind> {
    let ExprMethodCall { method, args, .. } = call;
    if method == "changed" {
        if !args.is_empty() {
            let fault = "`changed` takes no operand; for a change to a value, use `now_eq`";
            return Err(Error::new_spanned(args, fault));
        }
        return Ok(TestKind::Changed);
    }
    let operator = operator(method)?;
    let (Some(operand), 1) = (args.first(), args.len()) else {
        return Err(Error::new(method.span(), format!("`{method}` takes one operand")));
    };
    if method.to_string().starts_with("now_") {
        Ok(TestKind::Became(operator, operand.clone()))
    } else {
        Ok(TestKind::Is(operator, operand.clone()))
    }
}

/// The operator that `method` names, with or without `now_`.
fn operator(method: &Ident) -> Result<Operator> {
    let name = method.to_string();
    let plain = match name.as_str() {
        "now_in" => "is_in",
        other => other.strip_prefix("now_").unwrap_or(other),
    };
    Operator::ALL.into_iter().find(|known| known.name() == plain).ok_or_else(|| {
        let plain_names = Operator::ALL.map(Operator::name);
        let now_names = plain_names.map(|known| format!("now_{}", known.replace("is_in", "in")));
        let known =
            plain_names.into_iter().chain(now_names.iter().map(String::as_str)).chain(["changed"]);
        let hint = suggestion(&name, known).unwrap_or_else(|| {
            format!("use `changed`, or one of {} with or without `now_`", plain_names.join(", "))
        });
        Error::new(method.span(), format!("there is no operator `{method}`; {hint}"))
    })
}
