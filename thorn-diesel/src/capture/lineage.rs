//! Telling which column became which in a migration, from the catalog and some rows before and after.
//!
//! SQLite and MySQL keep no record of it: a renamed column looks like one that was dropped and one
//! that was added. So each column gets all the origins that the rows allow, and a saved change gets
//! a value only if they agree on it.

use std::collections::BTreeMap;

use super::header::place_by_name;
use super::tagged::TableColumn;

/// A table at one time.
pub(super) struct Snapshot {
    pub columns: Vec<TableColumn>,
    /// The tagged values of some rows, by those of their key.
    pub rows: BTreeMap<Vec<String>, Vec<String>>,
}

/// Where a column may have got its values.
#[derive(Clone, Debug, PartialEq)]
pub(super) enum Origin {
    /// The column that was at this place.
    Column(usize),
    /// It was added, with this tagged value.
    Default(String),
}

/// The possible origins of each column of `after`. `defaults` has their constant defaults.
pub(super) fn origins(
    before: &Snapshot,
    after: &Snapshot,
    defaults: &[Option<String>],
) -> Vec<Vec<Origin>> {
    let comparison = Comparison { before, after };
    let kept = Vec::from_iter((0..after.columns.len()).map(|new| comparison.kept(new)));
    let loose_old = || (0..before.columns.len()).filter(|old| !kept.contains(&Some(*old)));
    let loose_new = || (0..after.columns.len()).filter(|new| kept[*new].is_none());
    let origins_of = |new: usize| {
        // A column of the same name is its origin, unless that one's values are now in another.
        let is_unclaimed =
            |old: &usize| !loose_new().any(|other| other != new && comparison.matches(*old, other));
        let namesake = kept[new].or(comparison.namesake(new).filter(is_unclaimed));
        if let Some(old) = namesake.filter(|old| comparison.matches(*old, new)) {
            return vec![Origin::Column(old)];
        }
        if namesake.is_some_and(|old| !comparison.has_same_kind(old, new)) {
            return Vec::new();
        }
        let matching = loose_old().filter(|old| comparison.matches(*old, new));
        let default = defaults[new].clone().filter(|default| comparison.is_always(new, default));
        matching.chain(namesake).map(Origin::Column).chain(default.map(Origin::Default)).collect()
    };
    (0..after.columns.len()).map(origins_of).collect()
}

/// The value on which all of `origins` agree, given those that a change saved, if there is one.
pub(super) fn agreed_value<'a>(
    origins: &'a [Origin],
    saved: &[Option<&'a str>],
) -> Option<&'a str> {
    let mut values = origins.iter().map(|origin| match origin {
        Origin::Column(old) => saved[*old],
        Origin::Default(value) => Some(value.as_str()),
    });
    let first = values.next()??;
    values.all(|value| value == Some(first)).then_some(first)
}

/// `old` is always a place in `before`, and `new` one in `after`.
struct Comparison<'a> {
    before: &'a Snapshot,
    after: &'a Snapshot,
}

impl Comparison<'_> {
    /// The column that has kept its name, its place and its values.
    fn kept(&self, new: usize) -> Option<usize> {
        let [before, after] = [self.before, self.after]
            .map(|table| Vec::from_iter(table.columns.iter().map(|column| column.name.as_str())));
        place_by_name(&before, &after, new).filter(|old| self.matches(*old, new))
    }

    fn namesake(&self, new: usize) -> Option<usize> {
        self.before.columns.iter().position(|old| old.name == self.after.columns[new].name)
    }

    fn has_same_kind(&self, old: usize, new: usize) -> bool {
        self.before.columns[old].kind == self.after.columns[new].kind
    }

    fn matches(&self, old: usize, new: usize) -> bool {
        let is_equal = |(key, row): (&Vec<String>, &Vec<String>)| {
            self.after.rows.get(key).is_none_or(|later| later[new] == row[old])
        };
        self.has_same_kind(old, new) && self.before.rows.iter().all(is_equal)
    }

    /// Rows that were not there before say nothing about those that were.
    fn is_always(&self, new: usize, value: &str) -> bool {
        let mut older = self.before.rows.keys().filter_map(|key| self.after.rows.get(key));
        older.all(|row| row[new] == value)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Names and values have spaces between them. A name that ends in `$` is of a text column.
    fn snapshot(names: &str, rows: &[&str]) -> Snapshot {
        let column = |name: &str| TableColumn {
            name: name.trim_end_matches('$').to_owned(),
            kind: if name.ends_with('$') { "text" } else { "integer" }.to_owned(),
            key_place: 0,
            constant_default: None,
        };
        let row = |(index, row): (usize, &&str)| {
            (vec![index.to_string()], row.split(' ').map(str::to_owned).collect())
        };
        Snapshot {
            columns: names.split(' ').map(column).collect(),
            rows: rows.iter().enumerate().map(row).collect(),
        }
    }

    /// What a change that saved `saved` becomes, if each column's default is 0.
    fn migrated(before: Snapshot, after: Snapshot, saved: &str) -> String {
        let origins = origins(&before, &after, &vec![Some("0".to_owned()); after.columns.len()]);
        let saved = Vec::from_iter(saved.split(' ').map(Some));
        Vec::from_iter(origins.iter().map(|one| agreed_value(one, &saved).unwrap_or("?"))).join(" ")
    }

    #[test]
    fn a_value_follows_its_column() {
        for (after, row, expected) in [
            ("a c", "1 2", "7 8"),
            ("b a", "1 2", "7 8"),
            ("b a", "2 1", "8 7"),
            ("b c", "1 2", "7 8"),
            ("b", "2", "8"),
            ("a c b", "1 0 2", "7 0 8"),
            ("a old_b b", "1 2 0", "7 8 0"),
            ("a c", "1 0", "7 0"),
            // The migration has updated a column.
            ("a b", "1 3", "7 8"),
        ] {
            let found = migrated(snapshot("a b", &["1 2"]), snapshot(after, &[row]), "7 8");
            assert_eq!(found, expected, "{after}: {row}");
        }
    }

    #[test]
    fn a_value_that_the_rows_leave_open_is_not_guessed() {
        let backfilled = migrated(snapshot("a", &["1"]), snapshot("a b", &["1 5"]), "7");
        let retyped = migrated(snapshot("a b", &["1 2"]), snapshot("a b$", &["1 2"]), "7 8");
        let replaced = migrated(snapshot("a b", &["1 2"]), snapshot("a b", &["1 0"]), "7 8");
        let renamed = |saved| migrated(snapshot("a b", &[]), snapshot("a c", &[]), saved);
        assert_eq!([backfilled, retyped, replaced, renamed("7 8")], ["7 ?"; 4]);
        assert_eq!(renamed("7 0"), "7 0");
    }
}
