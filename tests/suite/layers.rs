//! The modules of each crate are layers, and no import runs upward.

use std::path::Path;

use proc_macro2::{Delimiter, TokenStream, TokenTree};

/// From the top, as in `ARCHITECTURE.md`. A module may name only those that come after it.
const THORN_CORE: &str = "
    engine settings
    worker broker
    service
    bus transport
    store
    catalog subscription
    event
    input metrics resources clock error text";

const THORN_DIESEL: &str = "
    snapshots
    thorn testing
    pg sqlite mysql
    statement
    transaction
    backend
    capture listener
    model
    write store
    connection sql tls error";

/// Modules of which neither may name the other.
const STRANGERS: [(&str, &str); 4] =
    [("write", "store"), ("pg", "sqlite"), ("pg", "mysql"), ("sqlite", "mysql")];

#[test]
fn no_import_runs_upward() {
    let mut faults = faults_in("thorn-core", THORN_CORE);
    faults.extend(faults_in("thorn-diesel", THORN_DIESEL));
    assert!(faults.is_empty(), "see the layers in ARCHITECTURE.md:\n{}", faults.join("\n"));
}

#[test]
fn every_way_to_name_another_module_is_seen() {
    let source = "
        use crate::{a::One, b};
        use super::super::c::Two;
        use super::sibling;
        /// [`crate::in_a_comment`]
        pub(crate) fn f() { crate::d::call(\"crate::in_a_string\") }
        macro_rules! m { () => { $crate::e::Three } }
        mod tests { use super::super::sibling; use super::super::super::f; }";
    assert_eq!(named_at_root(source.parse().unwrap(), 2), ["a", "b", "c", "d", "e", "f"]);
}

fn faults_in(package: &str, layers: &str) -> Vec<String> {
    let layers: Vec<_> = layers.split_whitespace().collect();
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join(package).join("src");
    let mut faults = Vec::new();
    for file in rust_files(&root) {
        let module = module_path(file.strip_prefix(&root).unwrap());
        let own = module[0].as_str();
        if matches!(own, "lib" | "doctest_setup") {
            continue;
        }
        let Some(rank) = layers.iter().position(|layer| *layer == own) else {
            faults.push(format!("{package} has a module `{own}` that is in no layer"));
            continue;
        };
        let tokens = std::fs::read_to_string(&file).unwrap().parse().unwrap();
        for named in named_at_root(tokens, module.len()) {
            if !layers[rank..].contains(&named.as_str()) || STRANGERS.contains(&(own, &named)) {
                faults.push(format!("{} names `crate::{named}`", file.display()));
            }
        }
    }
    faults
}

fn rust_files(folder: &Path) -> Vec<std::path::PathBuf> {
    let mut files = Vec::new();
    for path in folder.read_dir().unwrap().map(|entry| entry.unwrap().path()) {
        if path.is_dir() {
            files.extend(rust_files(&path));
        } else if path.extension().is_some_and(|extension| extension == "rs") {
            files.push(path);
        }
    }
    files
}

/// `["store", "claim"]` for `store/claim.rs`, and `["store"]` for `store/mod.rs`.
fn module_path(file: &Path) -> Vec<String> {
    let path = file.with_extension("");
    path.iter().map(|part| part.to_str().unwrap().to_owned()).filter(|part| part != "mod").collect()
}

/// The first name of each path that starts at the crate's root, in a module `depth` levels below it.
fn named_at_root(tokens: TokenStream, depth: usize) -> Vec<String> {
    let tokens: Vec<_> = tokens.into_iter().collect();
    let is = |index: usize, text: &str| {
        tokens
            .get(index)
            .is_some_and(|token| !matches!(token, TokenTree::Group(_)) && token.to_string() == text)
    };
    let is_segment = |index, name| is(index, name) && is(index + 1, ":") && is(index + 2, ":");
    let mut names = Vec::new();
    for (index, token) in tokens.iter().enumerate() {
        if is_segment(index, "crate") {
            names.extend(first_names(&tokens[index + 3]));
        } else if (0..depth).all(|level| is_segment(index + 3 * level, "super")) {
            names.extend(first_names(&tokens[index + 3 * depth]));
        } else if let TokenTree::Group(group) = token {
            let is_module = index >= 2 && is(index - 2, "mod");
            names.extend(named_at_root(group.stream(), depth + usize::from(is_module)));
        }
    }
    names
}

/// `a` for `a`, and `a` and `b` for `{a::One, b}`.
fn first_names(token: &TokenTree) -> Vec<String> {
    let TokenTree::Group(group) = token else {
        return vec![token.to_string()];
    };
    assert_eq!(group.delimiter(), Delimiter::Brace);
    let tokens: Vec<_> = group.stream().into_iter().collect();
    let paths =
        tokens.split(|token| matches!(token, TokenTree::Punct(comma) if comma.as_char() == ','));
    paths.filter_map(|path| path.first()).map(ToString::to_string).collect()
}
