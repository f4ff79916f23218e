//! Which of its table's columns a model reads.
//!
//! A field can be embedded or be any SQL expression, so this is read from the model's `SELECT` list.
//! To name a column too many only costs space. To miss one fails the query that decodes a change.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use crate::connection::render;
use crate::error::Result;
use crate::write::{TableSql, WriteBackend};

/// Names are kept in lower case, since SQLite and MySQL ignore it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct ModelColumns {
    /// Written after the table's name, and so certainly its columns.
    certain: BTreeSet<String>,
    /// Words of raw SQL, which may be its columns.
    possible: BTreeSet<String>,
    /// Whether an expression takes the row as a whole.
    is_whole_row: bool,
}

impl ModelColumns {
    pub(crate) fn of<DB: WriteBackend>(table: &TableSql<DB>) -> Result<Self> {
        Ok(Self::in_selection(&render(&table.model_columns())?, &table.name))
    }

    /// For a table whose model is not known.
    pub(crate) fn all() -> Self {
        Self { is_whole_row: true, ..Self::default() }
    }

    pub(crate) fn in_selection(selection: &str, table: &str) -> Self {
        let own_name = unquoted_parts(table).pop().unwrap_or_default().to_lowercase();
        let mut columns = Self::default();
        for path in dotted_names(&selection.to_lowercase()) {
            match &path[..] {
                [.., table, column] if *table == own_name => {
                    columns.certain.insert(column.clone());
                }
                [.., table] if *table == own_name => columns.is_whole_row = true,
                [word] => drop(columns.possible.insert(word.clone())),
                _ => {}
            }
        }
        columns
    }

    pub(crate) fn contains(&self, column: &str) -> bool {
        let column = column.to_lowercase();
        self.is_whole_row || self.certain.contains(&column) || self.possible.contains(&column)
    }

    /// Those that a table with `present` lacks.
    pub(crate) fn missing_from<'a>(&'a self, present: &[String]) -> Vec<&'a str> {
        let is_present = |name: &&str| present.iter().any(|own| own.to_lowercase() == *name);
        self.certain.iter().map(String::as_str).filter(|name| !is_present(name)).collect()
    }
}

/// The schema, if there is one, and the name in a table's quoted name.
pub(crate) fn unquoted_parts(table: &str) -> Vec<String> {
    dotted_names(table).pop().unwrap_or_default()
}

/// Each name in `sql`, as its parts without their quotes.
fn dotted_names(sql: &str) -> Vec<Vec<String>> {
    let mut names: Vec<Vec<String>> = Vec::new();
    let mut follows_dot = false;
    let mut rest = sql;
    while let Some(first) = rest.chars().next() {
        let (part, after) = match first {
            '"' | '`' => split_quoted(&rest[1..], first),
            _ if is_in_word(first) => {
                let (word, after) =
                    rest.split_at(rest.find(|c| !is_in_word(c)).unwrap_or(rest.len()));
                (word.to_owned(), after)
            }
            _ => {
                follows_dot = first == '.';
                rest = &rest[first.len_utf8()..];
                continue;
            }
        };
        match names.last_mut().filter(|_| follows_dot) {
            Some(name) => name.push(part),
            None => names.push(vec![part]),
        }
        follows_dot = false;
        rest = after;
    }
    names
}

fn is_in_word(character: char) -> bool {
    character.is_alphanumeric() || character == '_'
}

/// The text up to the closing `quote`, in which a doubled one stands for itself, and the text after.
fn split_quoted(mut text: &str, quote: char) -> (String, &str) {
    let mut name = String::new();
    loop {
        let (part, after) = text.split_once(quote).unwrap_or((text, ""));
        name += part;
        match after.strip_prefix(quote) {
            Some(more) => text = more,
            None => return (name, after),
        }
        name.push(quote);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn columns_are_found_in_fields_and_in_raw_sql() {
        let selection = r#""s"."t"."id", "s"."t"."A ""b""", length(Body), "other"."name""#;
        let columns = ModelColumns::in_selection(selection, r#""s"."t""#);
        for read in ["id", "A \"b\"", "body"] {
            assert!(columns.contains(read), "{read}");
        }
        assert!(!columns.contains("name"));
        assert_eq!(columns.missing_from(&["ID".to_owned()]), ["a \"b\""]);
    }

    #[test]
    fn an_expression_of_the_whole_row_reads_every_column() {
        for selection in ["to_json(t)", "json_array(`t`.*)"] {
            assert!(ModelColumns::in_selection(selection, "`t`").contains("any"), "{selection}");
        }
    }
}
