//! Finds the `webhook_payload` and `webhook_headers` methods that a model's attribute may not see.
//!
//! The compiler passes over a method that is private to another module, takes the default, and leaves no
//! trace of it in any type. So the crate's source is searched. The result only ever leads to a warning,
//! and whatever cannot be read is skipped.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, PoisonError};

use syn::{Ident, ImplItem, Item, ItemImpl, Type, Visibility};

const METHODS: [&str; 2] = ["webhook_payload", "webhook_headers"];

/// A method that is not public to the crate, in another module than its struct's.
#[derive(Clone)]
pub struct PrivateMethod {
    /// The struct's name.
    owner: String,
    pub name: &'static str,
    /// From the package's folder.
    pub file: String,
}

/// Those of the structs that are called `model`.
pub fn of(model: &Ident) -> Vec<PrivateMethod> {
    static BY_FOLDER: Mutex<BTreeMap<PathBuf, Vec<PrivateMethod>>> = Mutex::new(BTreeMap::new());
    let Some((package, sources)) = package_and_sources(model) else { return Vec::new() };
    let mut by_folder = BY_FOLDER.lock().unwrap_or_else(PoisonError::into_inner);
    let all = by_folder.entry(sources).or_insert_with_key(|sources| in_path(sources, &package));
    all.iter().filter(|method| *model == method.owner).cloned().collect()
}

/// The folder of the package that has `model`, and the one in it, such as `src`, that has its file.
fn package_and_sources(model: &Ident) -> Option<(PathBuf, PathBuf)> {
    let file = model.span().unwrap().local_file()?.canonicalize().ok()?;
    let package = file.ancestors().find(|folder| folder.join("Cargo.toml").is_file())?;
    let top = file.strip_prefix(package).ok()?.iter().next()?;
    // The model is in generated code.
    if package.join(top).join("CACHEDIR.TAG").exists() {
        return None;
    }
    Some((package.to_owned(), package.join(top)))
}

fn in_path(path: &Path, package: &Path) -> Vec<PrivateMethod> {
    if let Ok(entries) = path.read_dir() {
        let mut paths: Vec<_> = entries.flatten().map(|entry| entry.path()).collect();
        paths.retain(|path| !path.is_symlink());
        paths.sort();
        return paths.iter().flat_map(|path| in_path(path, package)).collect();
    }
    let file = path.strip_prefix(package).unwrap_or(path).display().to_string();
    items(path).map_or_else(Vec::new, |items| in_module(&items, &file))
}

/// `None` if it is no Rust file that may have one of the methods.
fn items(path: &Path) -> Option<Vec<Item>> {
    path.extension().filter(|extension| *extension == "rs")?;
    let text = std::fs::read_to_string(path).ok().filter(|text| text.contains("fn webhook_"))?;
    syn::parse_file(&text).ok().map(|file| file.items)
}

fn in_module(items: &[Item], file: &str) -> Vec<PrivateMethod> {
    let is_defined_here = |method: &PrivateMethod| {
        items.iter().any(|item| matches!(item, Item::Struct(item) if item.ident == method.owner))
    };
    let mut found = Vec::new();
    for item in items {
        match item {
            Item::Mod(module) => {
                found.extend(module.content.iter().flat_map(|(_, items)| in_module(items, file)));
            }
            Item::Impl(block) if block.trait_.is_none() => {
                found.extend(in_impl(block, file).into_iter().filter(|own| !is_defined_here(own)));
            }
            _ => {}
        }
    }
    found
}

fn in_impl(block: &ItemImpl, file: &str) -> Vec<PrivateMethod> {
    let Type::Path(owner) = &*block.self_ty else { return Vec::new() };
    let private_method = |item: &ImplItem| {
        let ImplItem::Fn(method) = item else { return None };
        let name = METHODS.into_iter().find(|name| method.sig.ident == name)?;
        let is_private = match &method.vis {
            Visibility::Public(_) => false,
            Visibility::Restricted(within) => !within.path.is_ident("crate"),
            Visibility::Inherited => true,
        };
        let owner = owner.path.segments.last()?.ident.to_string();
        is_private.then(|| PrivateMethod { owner, name, file: file.to_owned() })
    };
    block.items.iter().filter_map(private_method).collect()
}
