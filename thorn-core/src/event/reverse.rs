//! From a route's name and arguments to the URL in a model event's `ref`.

use std::collections::HashMap;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use url::Url;

use crate::error::{BoxError, Error, Result};
use crate::text::nearest;

/// Everything but RFC 3986's unreserved characters, so that a value is safe in any part of a URL.
const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');

/// Builds the URL of a row, which a model's event carries as its `ref`.
///
/// [`Routes`] is one implementation, and a closure can be another.
pub trait Reverser: Send + Sync + 'static {
    /// Returns the absolute URL of `route`.
    ///
    /// # Errors
    ///
    /// An error fails the write that needed the URL. [`Routes`] fails if it has no route of that
    /// name, if the template has an unmatched brace, or if the arguments do not fit the
    /// placeholders.
    fn reverse(&self, route: &Route<'_>) -> Result<String, BoxError>;
}

impl<F> Reverser for F
where
    F: Fn(&Route<'_>) -> Result<String, BoxError> + Send + Sync + 'static,
{
    fn reverse(&self, route: &Route<'_>) -> Result<String, BoxError> {
        self(route)
    }
}

/// A route's name with the arguments of one row, not yet percent-encoded.
#[derive(Clone, Debug)]
#[must_use]
pub struct Route<'a> {
    name: &'a str,
    positional: Vec<String>,
    named: Vec<(&'a str, String)>,
}

impl<'a> Route<'a> {
    /// A route with no arguments yet.
    pub fn new(name: &'a str) -> Self {
        Self { name, positional: Vec::new(), named: Vec::new() }
    }

    /// Adds a positional argument.
    pub fn arg(mut self, value: impl Into<String>) -> Self {
        self.positional.push(value.into());
        self
    }

    /// Adds a named argument.
    pub fn named(mut self, name: &'a str, value: impl Into<String>) -> Self {
        self.named.push((name, value.into()));
        self
    }

    /// The route's name.
    pub fn name(&self) -> &str {
        self.name
    }

    /// The positional arguments, in order.
    pub fn args(&self) -> &[String] {
        &self.positional
    }

    /// The argument called `name`.
    pub fn get(&self, name: &str) -> Option<&str> {
        self.named.iter().find(|(n, _)| *n == name).map(|(_, value)| value.as_str())
    }
}

/// Named URL templates under one base URL.
///
/// A placeholder takes the argument of its name, or else the next positional one.
///
/// ```
/// # use thorn_core::{Reverser, Route, Routes};
/// let routes = Routes::new("https://example.com")?.route("post", "/{author}/{slug}/");
/// let url = routes.reverse(&Route::new("post").arg("ada").named("slug", "a b"))?;
/// assert_eq!(url, "https://example.com/ada/a%20b/");
/// # Ok::<_, thorn_core::BoxError>(())
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Routes {
    base: String,
    templates: HashMap<String, String>,
}

impl Routes {
    /// Starts an empty set of routes under the URL `base`, which may have a path.
    ///
    /// # Errors
    ///
    /// [`ThornError::Invalid`](crate::Error::Invalid) if `base` is not an absolute URL, or has a
    /// password, a query or a fragment.
    pub fn new(base: impl AsRef<str>) -> Result<Self> {
        let url = Url::parse(base.as_ref()).ok().filter(|url| {
            url.has_host()
                && url.query().is_none()
                && url.fragment().is_none()
                && url.password().is_none()
        });
        let reason = "it must be absolute, with no password, query or \
                      fragment, as in https://example.com/api";
        let url = url.ok_or_else(|| Error::invalid("base URL", reason))?;
        Ok(Self { base: url.as_str().trim_end_matches('/').to_owned(), templates: HashMap::new() })
    }

    /// Adds a template such as `/article/{id}/`, under the name that `model_reverser!` uses.
    ///
    /// The template is not checked until an event needs it. A faulty one then fails that write.
    pub fn route(mut self, name: impl Into<String>, template: impl Into<String>) -> Self {
        self.templates.insert(name.into(), template.into());
        self
    }
}

impl Reverser for Routes {
    fn reverse(&self, route: &Route<'_>) -> Result<String, BoxError> {
        let name = route.name;
        let template = self.templates.get(name).ok_or_else(|| {
            match nearest(name, self.templates.keys().map(String::as_str)) {
                Some(known) => format!("there is no route {name:?}; did you mean {known:?}?"),
                None => format!("there is no route {name:?}; add it with `Routes::route`"),
            }
        })?;
        let path = fill(template.trim_start_matches('/'), route)
            .map_err(|fault| format!("the route {name:?} ({template}) {fault}"))?;
        Ok(format!("{}/{path}", self.base))
    }
}

fn fill(mut template: &str, route: &Route<'_>) -> Result<String, String> {
    let unmatched = || "has an unmatched brace".to_owned();
    let mut positional = route.positional.iter();
    let mut filled = String::new();
    while let Some(brace) = template.find(['{', '}']) {
        let inside = template[brace..].strip_prefix('{').ok_or_else(unmatched)?;
        let (name, rest) =
            inside.split_once('}').filter(|(name, _)| !name.contains('{')).ok_or_else(unmatched)?;
        let value = route.get(name).or_else(|| positional.next().map(String::as_str));
        let value = value.ok_or_else(|| format!("needs an argument for {{{name}}}"))?;
        filled.push_str(&template[..brace]);
        filled.extend(utf8_percent_encode(value, ESCAPED));
        template = rest;
    }
    if positional.next().is_some() {
        return Err("was given more positional arguments than it has placeholders".to_owned());
    }
    Ok(filled + template)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    fn reverse(template: &str, route: Route<'_>) -> Result<String, String> {
        let routes = Routes::new("https://example.com/api/").unwrap().route("post", template);
        routes.reverse(&route).map_err(|error| error.to_string())
    }

    #[test]
    fn mistakes_name_the_route_and_the_fault() {
        let post = || Route::new("post");
        assert!(reverse("/{id}", post()).unwrap_err().contains("needs an argument for {id}"));
        assert!(reverse("/{id", post().arg("1")).unwrap_err().contains("unmatched"));
        assert!(reverse("/", post().arg("1")).unwrap_err().contains("more positional"));
        assert!(reverse("/", Route::new("posts")).unwrap_err().contains("did you mean \"post\""));
        assert!(Routes::new("example.com").is_err());
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

        #[test]
        fn any_value_stays_inside_its_placeholder(value in ".*") {
            let url = reverse("/p/{}/x?q={q}", Route::new("post").arg(&value).named("q", &value)).unwrap();
            let rest = url.strip_prefix("https://example.com/api/p/").unwrap();
            let (path, query) = rest.split_once("/x?q=").unwrap();
            prop_assert_eq!(path, query);
            prop_assert!(!path.contains(['/', '?', '#', '&', ' ']));
            prop_assert_eq!(percent_encoding::percent_decode_str(path).decode_utf8().unwrap(), value);
        }

        #[test]
        fn any_template_gives_a_filled_url_or_an_error(template in "[a/{}é]{0,8}") {
            if let Ok(url) = reverse(&template, Route::new("post").named("a", "1")) {
                let braces = ['{', '}'];
                prop_assert!(!url.contains(braces));
            }
        }
    }
}
