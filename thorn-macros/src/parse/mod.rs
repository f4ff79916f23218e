//! From tokens to a [`Model`]. Names are checked afterwards, in `valid`.

mod event;
mod filter;
mod item;

use proc_macro2::TokenStream;
use syn::parse::{ParseStream, Parser};
use syn::{Error, Expr, Ident, Path, Result, Token, Type};

pub use self::filter::field_path;
pub use self::item::{allowed, model, snake_case, wrapped};
use crate::ast::{Event, ManyToMany, Model, Related};
use crate::valid::suggestion;

const ARGUMENTS: [&str; 12] = [
    "on_create",
    "on_change",
    "on_delete",
    "reverse",
    "sender_field",
    "tenant_field",
    "subject",
    "series",
    "related",
    "many_to_many",
    "links",
    "capture",
];

/// Reads on after a faulty argument, so that `model` has all that the user's other code may name.
pub fn arguments(tokens: TokenStream, model: &mut Model) -> Result<()> {
    let mut first_fault = None;
    let all = |input: ParseStream<'_>| {
        let mut seen = Vec::new();
        while !input.is_empty() {
            if let Err(fault) = argument(input, model, &mut seen) {
                first_fault.get_or_insert(fault);
                while !input.is_empty() && !input.peek(Token![,]) {
                    input.parse::<proc_macro2::TokenTree>()?;
                }
            }
            if !input.is_empty() {
                input.parse::<Token![,]>()?;
            }
        }
        Ok(())
    };
    let rest = all.parse2(tokens);
    first_fault.map_or(rest, Err)
}

fn argument(input: ParseStream<'_>, model: &mut Model, seen: &mut Vec<Ident>) -> Result<()> {
    let name: Ident = input.parse()?;
    let text = name.to_string();
    if seen.contains(&name) {
        return Err(Error::new(name.span(), format!("`{name}` is given twice; remove one")));
    }
    seen.push(name.clone());
    match text.as_str() {
        "related" => model.related = list(input, related)?,
        "many_to_many" => model.many_to_many = list(input, many_to_many)?,
        "links" => model.links = list(input, |input| input.parse())?,
        "capture" => match value(input)? {
            Expr::Path(mode) if mode.path.is_ident("triggers") => model.capture = Some(name.span()),
            Expr::Path(mode) if mode.path.is_ident("statements") => {}
            other => {
                return Err(Error::new_spanned(
                    other,
                    "`capture` is `triggers`, or `statements` as by default",
                ));
            }
        },
        _ if text.starts_with("on_") => {
            let chain = value(input).and_then(|chain| event::chain(chain, model));
            let mut event = Event { argument: name, head: None, calls: Vec::new() };
            let parsed = chain.map(|(head, calls)| (event.head, event.calls) = (Some(head), calls));
            model.events.push(event);
            parsed?;
        }
        _ if ARGUMENTS.contains(&text.as_str()) => {
            model.getters.push(event::getter(&text, value(input)?)?)
        }
        _ => {
            let hint = suggestion(&text, ARGUMENTS)
                .unwrap_or_else(|| format!("use `on_*` or one of {}", ARGUMENTS[3..].join(", ")));
            return Err(Error::new(
                name.span(),
                format!("`webhook_model` has no argument `{name}`; {hint}"),
            ));
        }
    }
    Ok(())
}

fn value(input: ParseStream<'_>) -> Result<Expr> {
    input.parse::<Token![=]>()?;
    input.parse()
}

fn list<T>(input: ParseStream<'_>, item: fn(ParseStream<'_>) -> Result<T>) -> Result<Vec<T>> {
    let content;
    syn::parenthesized!(content in input);
    Ok(content.parse_terminated(item, Token![,])?.into_iter().collect())
}

/// `author: Author = author_id` or `comments: Vec<Comment>`.
fn related(input: ParseStream<'_>) -> Result<Related> {
    let name: Ident = input.parse()?;
    input.parse::<Token![:]>()?;
    let row: Type = input.parse()?;
    if let Some(child) = wrapped(&row, "Vec") {
        return Ok(Related { name, row: child.clone(), key: None });
    }
    if !input.peek(Token![=]) {
        return Err(Error::new_spanned(
            row,
            format!("name the field that holds this row's key, as in `= {name}_id`"),
        ));
    }
    let key = value(input)?;
    let key = field_path(&key).ok_or_else(|| {
        Error::new_spanned(key, "expected a field, or a field of an earlier related row")
    })?;
    Ok(Related { name, row: wrapped(&row, "Option").unwrap_or(&row).clone(), key: Some(key) })
}

/// `tags = ArticleTag(article_id, tag_id)`.
fn many_to_many(input: ParseStream<'_>) -> Result<ManyToMany> {
    let name = input.parse()?;
    input.parse::<Token![=]>()?;
    let join = Path::parse_mod_style(input)?;
    let shape = || {
        Error::new_spanned(
            &join,
            "name the join model's two keys, this model's first: `ArticleTag(article_id, tag_id)`",
        )
    };
    let [own, other] = list(input, |input| input.parse::<Ident>())
        .map_err(|_| shape())?
        .try_into()
        .map_err(|_| shape())?;
    Ok(ManyToMany { name, join, own, other })
}
