//! How each database spells what the statements say in PostgreSQL's words.

use std::borrow::Cow;

use super::{NamedStatement, Rows, Sql};

/// The spelling of one database.
pub trait Dialect: Sync {
    /// Statements that this database has its own version of, each under the name that it replaces.
    fn replacements(&self) -> &'static [&'static NamedStatement] {
        &[]
    }

    /// Rewrites the clauses that this database lacks. The placeholders are still in the text.
    fn respell<'t>(&self, text: &'t str) -> Cow<'t, str> {
        Cow::Borrowed(text)
    }

    /// An expression for the database's time, in microseconds since 1970.
    fn now(&self) -> Sql<'static>;

    /// What stands for `IN (:ids)`. There is at least one id.
    fn in_ids(&self, ids: Vec<i64>) -> Sql<'static> {
        let ids: Vec<_> = ids.iter().map(i64::to_string).collect();
        Sql::new(format!("IN ({})", ids.join(", "))).uncached()
    }

    /// Whether a subquery in `FROM` can refer to the tables before it.
    fn has_lateral_joins(&self) -> bool {
        false
    }

    /// The most rows of a batch in one statement.
    fn max_batch_rows(&self) -> usize;

    /// `rows` as a table called `v`.
    fn rows_as_table<'a>(&self, rows: Rows<'a>) -> Sql<'a>;

    /// Whether that table keeps the order of its rows and the whole of their values, and so can feed
    /// an insert.
    fn inserts_from_table_of_rows(&self) -> bool {
        true
    }

    /// `rows` as what follows the columns of an `INSERT`, each with `last` as one more value.
    fn rows_to_insert<'a>(&self, rows: Rows<'a>, last: Option<&Sql<'a>>) -> Sql<'a> {
        Sql::new("VALUES ").append(rows.into_tuples(last))
    }
}

/// Spells the notes on indexes for a database that takes hints, with `hint` for each index's name.
///
/// A statement with any note also joins its tables in the order that is written, by `join`.
#[cfg(any(feature = "sqlite", feature = "_mysql"))]
pub(crate) fn with_index_hints<'t>(
    text: &'t str,
    hint: fn(&str) -> String,
    join: &str,
) -> Cow<'t, str> {
    if !text.contains("/* ") {
        return Cow::Borrowed(text);
    }
    let lines = text.lines().filter(|line| !line.ends_with(" -- PostgreSQL only"));
    let text = Vec::from_iter(lines).join("\n").replace(" /* in this order */", "");
    let mut parts = text.split("/* index ");
    let mut spelt = parts.next().unwrap_or_default().to_owned();
    for part in parts {
        let (name, rest) = part.split_once(" */").unwrap_or((part, ""));
        spelt += &hint(name);
        spelt += rest;
    }
    Cow::Owned(between_as_equality(spelt).replace("\nJOIN ", &format!("\n{join} ")))
}

/// Turns each `a BETWEEN :b AND :b` into `a = :b`, and takes `a` out of the `ORDER BY`. MariaDB does
/// not see that a binary column which equals some text is constant, and would sort all rows by it.
#[cfg(any(feature = "sqlite", feature = "_mysql"))]
fn between_as_equality(text: String) -> String {
    let Some((before, rest)) = text.split_once(" BETWEEN ") else { return text };
    let column = before.rsplit(' ').next().unwrap_or_default();
    let from_upper_bound = rest.split_once(" AND ").map_or(rest, |(_, upper)| upper);
    let respelt = format!("{before} = {from_upper_bound}")
        .replace(&format!("ORDER BY {column}, "), "ORDER BY ")
        .replace(&format!("ORDER BY {column} DESC, "), "ORDER BY ");
    between_as_equality(respelt)
}
