//! Forms that run, but probably not as they were meant to. Each gets a warning.

use proc_macro2::Span;
use syn::ext::IdentExt;
use syn::{Ident, Lit};

use crate::ast::{Call, Event, Filter, Getter, Model, Source};

pub struct Doubt {
    pub span: Span,
    /// What will happen, and the fix.
    pub message: String,
}

/// The word after `on_` for each kind of write, and the other words that people take for it.
const WRITES: [(&str, &[&str]); 3] = [
    ("create", &["created", "creation", "insert", "inserted"]),
    ("change", &["changed", "update", "updated", "modify", "modified", "save", "saved"]),
    ("delete", &["deleted", "deletion", "destroy", "destroyed", "remove", "removed"]),
];

pub fn of_model(model: &Model) -> Vec<Doubt> {
    let calls = model.events.iter().flat_map(|event| &event.calls);
    let own_getters =
        calls.filter_map(|call| if let Call::Getter(getter) = call { Some(getter) } else { None });
    let quoted = model.getters.iter().chain(own_getters).flat_map(|own| quoted_fields(model, own));
    model.events.iter().filter_map(misnamed).chain(quoted).collect()
}

/// An event whose argument sounds like a write that it does not fire on.
fn misnamed(event: &Event) -> Option<Doubt> {
    let argument = &event.argument;
    let write = write_meant_by(argument.to_string().strip_prefix("on_")?)?;
    if event.calls.iter().any(|call| matches!(call, Call::Dispatch(_))) {
        return None;
    }
    // A test for a transition shows that updates are meant, as does any filter of a soft delete.
    let is_plain = |leaf: &Filter| matches!(leaf, Filter::Test(test) if !test.compares_rows());
    let fault = if event.actions().is_empty() {
        "never fires by itself"
    } else if write == "create" && event.filters().flat_map(Filter::leaves).all(is_plain) {
        "fires on updates, not on inserts"
    } else {
        return None;
    };
    let message = format!(
        "`{argument}` {fault}; name it `on_{write}`, or add `.dispatches_on_{write}()`. If that is \
         meant, give it another name"
    );
    Some(Doubt { span: argument.span(), message })
}

/// The write that `word` is another word for, or a misspelling of.
fn write_meant_by(word: &str) -> Option<&'static str> {
    // A letter that was replaced often makes a real word, as in `on_charge`.
    let is_misspelt = |write: &str| {
        let is_replaced = strsim::hamming(word, write) == Ok(1);
        strsim::osa_distance(word, write) == 1 && !is_replaced
    };
    let found =
        WRITES.into_iter().find(|(write, others)| others.contains(&word) || is_misspelt(write));
    found.map(|(write, _)| write)
}

/// Strings that look like a field's name, but are the same text for every row.
fn quoted_fields(model: &Model, getter: &Getter) -> Vec<Doubt> {
    match getter {
        Getter::Value(_, source) => Vec::from_iter(quoted_field(model, None, source)),
        Getter::Reverse(_, arguments) => arguments
            .iter()
            .filter_map(|(placeholder, source)| quoted_field(model, placeholder.as_ref(), source))
            .collect(),
    }
}

fn quoted_field(model: &Model, placeholder: Option<&Ident>, source: &Source) -> Option<Doubt> {
    let Source::Literal(Lit::Str(literal)) = source else { return None };
    let text = literal.value();
    // Django writes `author__name` for `author.name`.
    let path = text.replace("__", ".");
    let is_field = |name: &str| model.fields.iter().any(|field| field.ident.unraw() == name);
    let is_path = match path.split_once('.') {
        Some((first, _)) => is_field(first) || model.related.iter().any(|row| row.name == first),
        None => is_field(&path) || placeholder.is_some_and(|name| name.unraw() == path),
    };
    let message = format!(
        "{text:?} is the same text for every row; for a field's value write `{path}` without quotes, and \
         for this text `|_| {text:?}`"
    );
    is_path.then(|| Doubt { span: literal.span(), message })
}

/// A bus event whose key came out of its name in a way that is seldom meant. `derived` has the parts
/// of the key that its attribute does not give.
pub fn of_bus_key(name: &Ident, key: &str, derived: [Option<&str>; 2]) -> Option<Doubt> {
    let has_split_acronym = |part: &str| {
        let words: Vec<_> = part.split('_').collect();
        words.windows(2).any(|pair| pair.iter().all(|word| word.len() == 1))
    };
    let [kind, action] = derived;
    let message = format!(
        "`{name}` gets the key `{key}` from its name; give it the key that you mean, as in \
         `#[event(type = \"record\", action = \"created\")]`"
    );
    (action == Some("event") || kind.is_some_and(has_split_acronym))
        .then(|| Doubt { span: name.span(), message })
}
