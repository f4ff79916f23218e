//! Checks the names in a model's attribute. Types are left to the compiler.

use syn::{Error, Expr, Ident, Lit, LitStr, Result};

use crate::ast::{
    Action, Call, Event, FieldPath, Filter, Getter, Model, Related, Source, TestKind,
};

pub fn check(model: &Model) -> Result<()> {
    for (index, related) in model.related.iter().enumerate() {
        let earlier = &model.related[..index];
        if model.field(&related.name).is_some()
            || earlier.iter().any(|other| other.name == related.name)
        {
            return Err(Error::new(
                related.name.span(),
                format!(
                    "`{}` is already a field or a related row; choose another name",
                    related.name
                ),
            ));
        }
        related.key.iter().try_for_each(|key| check_path(model, key, earlier))?;
    }
    for (index, relation) in model.many_to_many.iter().enumerate() {
        if model.many_to_many[..index].iter().any(|other| other.name == relation.name) {
            return Err(Error::new(
                relation.name.span(),
                format!("`{}` is given twice; remove one", relation.name),
            ));
        }
    }
    model.getters.iter().try_for_each(|own| check_getter(model, own))?;
    model.events.iter().try_for_each(|own| check_event(model, own))
}

fn check_event(model: &Model, event: &Event) -> Result<()> {
    if let Some(Expr::Call(call)) = &event.head
        && matches!(
            &*call.func,
            Expr::Path(function) if function.path.segments.last().is_some_and(|last| last.ident == "new")
        )
        && let Some(Expr::Lit(syn::ExprLit { lit: Lit::Str(name), .. })) = call.args.first()
    {
        check_event_name(name)?;
    }
    let actions = event.actions();
    for relation in actions.iter().filter_map(|fires_on| fires_on.relation.as_ref()) {
        check_known(
            relation,
            model.many_to_many.iter().map(|known| &known.name),
            "there is no relation",
            "declare it in `many_to_many(..)`",
        )?;
    }
    let has_two_rows =
        actions.iter().any(|fires_on| matches!(fires_on.action, Action::Create | Action::Update));
    for leaf in event.filters().flat_map(Filter::leaves) {
        let Filter::Test(test) = leaf else { continue };
        if model.related.iter().any(|related| related.name == test.path.first) {
            return Err(Error::new(
                test.path.first.span(),
                "related rows are loaded after the filters, which can test only the model's own fields",
            ));
        }
        check_path(model, &test.path, &[])?;
        if test.compares_rows() && !has_two_rows {
            let fix = match test.kind {
                TestKind::Became(operator, _) => format!("use `{}`", operator.name()),
                _ => "remove it".to_owned(),
            };
            return Err(Error::new(
                test.method.span(),
                format!(
                    "`{}` holds only when a row is created or changed, and this event fires on \
                     neither; {fix}",
                    test.method
                ),
            ));
        }
    }
    event.calls.iter().try_for_each(|call| {
        if let Call::Getter(own) = call { check_getter(model, own) } else { Ok(()) }
    })
}

fn check_getter(model: &Model, getter: &Getter) -> Result<()> {
    getter.sources().into_iter().try_for_each(|source| {
        if let Source::Path(own) = source { check_path(model, own, &model.related) } else { Ok(()) }
    })
}

fn check_path(model: &Model, path: &FieldPath, related: &[Related]) -> Result<()> {
    if let Some(row) = related.iter().find(|row| row.name == path.first) {
        return match (&row.key, path.rest.is_empty()) {
            (Some(_), false) => Ok(()),
            (Some(_), true) => Err(Error::new(
                path.first.span(),
                format!("`{0}` is a whole row; name one of its fields, as in `{0}.id`", path.first),
            )),
            (None, _) => Err(Error::new(
                path.first.span(),
                format!("`{}` is many rows; only a payload function can use them", path.first),
            )),
        };
    }
    let names =
        model.fields.iter().map(|field| &field.ident).chain(related.iter().map(|row| &row.name));
    let all = names.clone().map(Ident::to_string).collect::<Vec<_>>().join(", ");
    check_known(
        &path.first,
        names,
        &format!("`{}` has no field", model.ident),
        &format!("it has {all}"),
    )
}

fn check_known<'a>(
    name: &Ident,
    names: impl Iterator<Item = &'a Ident>,
    fault: &str,
    fix: &str,
) -> Result<()> {
    let names: Vec<_> = names.map(Ident::to_string).collect();
    if names.contains(&name.to_string()) {
        return Ok(());
    }
    let hint = suggestion(&name.to_string(), names.iter().map(String::as_str));
    Err(Error::new(name.span(), format!("{fault} `{name}`; {}", hint.as_deref().unwrap_or(fix))))
}

/// The rule that every event's name is held to when it is sent.
pub fn check_event_name(name: &LitStr) -> Result<()> {
    let text = name.value();
    let is_part = |part: &str| {
        !part.is_empty() && part.chars().all(|c| c.is_ascii_alphanumeric() || "_-:~".contains(c))
    };
    let fault = if text.starts_with("thorn.") {
        "names that start with `thorn.` are Thorn's own; choose another first part"
    } else if text.len() > 255 || !text.split('.').all(is_part) {
        "an event's name is parts joined by dots, as in `article.created`: at most 255 ASCII \
         letters, digits, `_`, `-`, `:` and `~`"
    } else {
        return Ok(());
    };
    Err(Error::new(name.span(), fault))
}

/// "did you mean …?", if a name is close.
pub fn suggestion<'a>(word: &str, names: impl IntoIterator<Item = &'a str>) -> Option<String> {
    let scored = names.into_iter().map(|name| (strsim::jaro_winkler(word, name), name));
    scored
        .filter(|(score, _)| *score > 0.8)
        .max_by(|a, b| a.0.total_cmp(&b.0))
        .map(|(_, name)| format!("did you mean `{name}`?"))
}
