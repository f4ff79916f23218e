//! Event names, and the patterns that select them.

use std::collections::HashMap;

use crate::error::{Error, Result};
use crate::text::cut;

const MAX_LEN: usize = 255;

/// Whether `name` is one of the events that Thorn sends about itself.
pub(crate) fn is_reserved(name: &str) -> bool {
    name.starts_with("thorn.")
}

/// Checks the name of a user's event. The attribute macro applies the same rule at compile time.
pub(crate) fn check_name(name: &str) -> Result<()> {
    check_any_name(name)?;
    if is_reserved(name) {
        let reason = "names that start with `thorn.` are Thorn's own; choose another first part";
        return Err(Error::invalid("event", reason));
    }
    Ok(())
}

/// Checks the name of an event that may be one of Thorn's own.
pub(crate) fn check_any_name(name: &str) -> Result<()> {
    check(name, Syntax::Name)
}

pub(crate) fn check_pattern(pattern: &str) -> Result<()> {
    check(pattern, Syntax::Pattern)
}

#[derive(Clone, Copy, PartialEq)]
enum Syntax {
    Name,
    /// Like a name, except that a part may be `*`.
    Pattern,
}

fn is_allowed(c: char) -> bool {
    c.is_ascii_alphanumeric() || matches!(c, '_' | '-' | ':' | '~')
}

/// Whether `text` has the form of a name. It runs for every event, so it makes one pass over the bytes.
pub fn is_event_name(text: &str) -> bool {
    let is_part = |part: &[u8]| !part.is_empty() && part.iter().all(|b| is_allowed(char::from(*b)));
    text.as_bytes().split(|byte| *byte == b'.').all(is_part)
}

fn check(text: &str, syntax: Syntax) -> Result<()> {
    let field = match syntax {
        Syntax::Name => "event",
        Syntax::Pattern => "pattern",
    };
    let refuse = |fault: &str| Err(Error::invalid(field, format!("{:?} {fault}", cut(text, 80))));
    // It is not quoted, since it may have a password.
    if text.contains("://") {
        return Err(Error::invalid(field, "it is a URL; give a name such as `user.created` here"));
    }
    if text.len() > MAX_LEN {
        return refuse(&format!("is longer than {MAX_LEN} characters"));
    }
    if is_event_name(text) {
        return Ok(());
    }
    for part in text.split('.').filter(|part| !(syntax == Syntax::Pattern && *part == "*")) {
        match part.chars().find(|c| !is_allowed(*c)) {
            Some('*') if syntax == Syntax::Pattern => {
                return refuse(
                    "has a `*` inside a part; it stands for a whole part, as in `user.*`",
                );
            }
            Some(c) => {
                return refuse(&format!(
                    "contains {c:?}; use ASCII letters, digits, `_`, `-`, `:` and `~`, with \
                     dots between parts"
                ));
            }
            None if part.is_empty() => {
                return refuse(
                    "has an empty part; join parts with single dots, as in `user.created`",
                );
            }
            None => {}
        }
    }
    Ok(())
}

/// The first part of a name, and the rest if there is any.
fn split_first(name: &str) -> (&str, Option<&str>) {
    name.split_once('.').map_or((name, None), |(first, rest)| (first, Some(rest)))
}

/// Values filed under patterns, as a tree with one level for each part.
///
/// A look-up visits only the patterns that match.
#[derive(Default)]
pub(crate) struct PatternMap<T> {
    value: T,
    parts: HashMap<String, PatternMap<T>>,
}

impl<T: Default> PatternMap<T> {
    pub fn entry(&mut self, pattern: &str) -> &mut T {
        let node = pattern
            .split('.')
            .fold(self, |node, part| node.parts.entry(part.to_owned()).or_default());
        &mut node.value
    }

    /// Calls `visit` for each pattern that matches `name`.
    ///
    /// Thorn's own events match only patterns that spell out their first part.
    pub fn matching<'a>(&'a self, name: &str, visit: &mut impl FnMut(&'a T)) {
        if is_reserved(name) {
            self.descend_exact(split_first(name), visit);
        } else {
            self.descend(name, visit);
        }
    }

    fn descend<'a>(&'a self, name: &str, visit: &mut impl FnMut(&'a T)) {
        let (part, rest) = split_first(name);
        self.descend_exact((part, rest), visit);
        if let Some(any) = self.parts.get("*") {
            // The patterns filed here end in `*`, which takes all the remaining parts.
            visit(&any.value);
            if let Some(rest) = rest {
                any.descend(rest, visit);
            }
        }
    }

    /// Follows only the patterns that spell `part` out.
    fn descend_exact<'a>(
        &'a self,
        (part, rest): (&str, Option<&str>),
        visit: &mut impl FnMut(&'a T),
    ) {
        if let Some(exact) = self.parts.get(part) {
            match rest {
                Some(rest) => exact.descend(rest, visit),
                None => visit(&exact.value),
            }
        }
    }
}

/// One pattern, for searching what is stored.
pub struct Pattern {
    text: String,
    index: PatternMap<bool>,
}

impl Pattern {
    /// Fails as a subscription with this pattern would.
    pub fn new(text: &str) -> Result<Self> {
        let text = text.trim();
        check_pattern(text).map_err(|error| match error {
            Error::Invalid { reason, .. } => Error::invalid("event", reason),
            other => other,
        })?;
        let mut index = PatternMap::default();
        *index.entry(text) = true;
        Ok(Self { text: text.to_owned(), index })
    }

    /// The one name that it matches, if it has no `*`.
    pub fn as_name(&self) -> Option<&str> {
        (!self.text.contains('*')).then_some(&self.text)
    }

    /// If it has a `*`, a pattern for SQL's `LIKE` that takes the names that it does, and some more.
    pub fn as_like(&self) -> Option<String> {
        self.text.contains('*').then(|| self.text.replace('*', "%"))
    }

    /// Whether a subscription with this pattern would take an event called `name`.
    pub fn matches(&self, name: &str) -> bool {
        let mut is_match = false;
        self.index.matching(name, &mut |is_pattern| is_match |= is_pattern);
        is_match
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    fn matches(pattern: &str, name: &str) -> bool {
        let mut map = PatternMap::<u32>::default();
        *map.entry(pattern) += 1;
        let mut found = 0;
        map.matching(name, &mut |count| found += count);
        assert!(found <= 1, "{pattern} matched {name} twice");
        found == 1
    }

    #[test]
    fn a_star_is_one_part_and_a_final_star_is_the_rest() {
        assert!(matches("user.*", "user.profile.changed"));
        assert!(!matches("user.*", "user"));
        assert!(!matches("*.changed", "user.profile.changed"));
        assert!(matches("jobs.*.FINISHED", "jobs.7.FINISHED"));
        assert!(!matches("jobs.*.FINISHED", "jobs.7.finished"));
        assert!(matches("*", "a.b.c"));
    }

    #[test]
    fn own_events_must_be_asked_for_by_name() {
        assert!(!matches("*", "thorn.delivery.failed"));
        assert!(!matches("*.delivery.failed", "thorn.delivery.failed"));
        assert!(matches("thorn.*", "thorn.delivery.failed"));
        assert!(check_name("thorn.delivery.failed").is_err());
    }

    #[test]
    fn bad_names_and_patterns_say_what_is_wrong() {
        let name = |name| check_name(name).unwrap_err().to_string();
        assert!(name("user..created").contains("empty part"));
        assert!(name("").contains("empty part"));
        assert!(name("user created").contains("' '"));
        assert!(name("user.*").contains("'*'"));
        assert!(name("a\r\nb").contains("\\r"));
        assert!(check_pattern("us*.a").unwrap_err().to_string().contains("whole part"));
        assert!(check_pattern("*.a.*").is_ok());
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

        #[test]
        fn the_index_agrees_with_the_rule(pattern in r"[ab*](\.[ab*]){0,3}", name in r"[ab](\.[ab]){0,4}") {
            let wanted: Vec<_> = pattern.split('.').collect();
            let parts: Vec<_> = name.split('.').collect();
            let fits = parts.len() == wanted.len() || (parts.len() > wanted.len() && pattern.ends_with('*'));
            let expected = fits && wanted.iter().zip(&parts).all(|(w, p)| *w == "*" || w == p);
            prop_assert_eq!(matches(&pattern, &name), expected);
        }

        #[test]
        fn a_valid_name_is_a_pattern_for_itself(name in r"[a-c.* é:_-]{0,6}") {
            if check_name(&name).is_ok() {
                prop_assert!(check_pattern(&name).is_ok() && matches(&name, &name));
            }
        }
    }
}
