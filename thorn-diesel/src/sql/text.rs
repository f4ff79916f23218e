//! SQL as it is sent to a database.

use super::Value;

/// Text with a `?` for each value.
#[derive(Clone)]
#[must_use]
pub struct Sql<'a> {
    pub(crate) text: String,
    pub(crate) values: Vec<Value<'a>>,
    /// Whether the connection may keep it prepared. Diesel's cache has no bound.
    pub(crate) cached: bool,
}

impl<'a> Sql<'a> {
    /// Starts a statement that is worth preparing once.
    pub(crate) fn new(text: impl Into<String>) -> Self {
        Self { text: text.into(), values: Vec::new(), cached: true }
    }

    /// Keeps the statement out of the cache, because its text varies or it seldom runs.
    pub(crate) fn uncached(mut self) -> Self {
        self.cached = false;
        self
    }

    #[cfg(feature = "_postgres")]
    pub(crate) fn uncached_if(self, is_unfit: bool) -> Self {
        if is_unfit { self.uncached() } else { self }
    }

    pub(crate) fn push(mut self, text: &str) -> Self {
        self.text.push_str(text);
        self
    }

    /// Gives the value of the first `?` that has none.
    pub(crate) fn bind(mut self, value: impl Into<Value<'a>>) -> Self {
        self.values.push(value.into());
        self
    }

    pub(crate) fn append(mut self, other: Sql<'a>) -> Self {
        self.text.push_str(&other.text);
        self.values.extend(other.values);
        self.cached &= other.cached;
        self
    }
}

/// `?, ?, ?` for a count of three.
pub(super) fn placeholders(count: usize) -> String {
    vec!["?"; count].join(", ")
}
