//! Printing. Text from users and receivers reaches a terminal without its control characters.

use std::fmt::Display;
use std::io::Write;

use comfy_table::{Table, presets};
use serde::Serialize;
use serde_json::{Value, json};

use crate::Result;

/// Whom a command prints its result for.
#[derive(Clone, Copy, PartialEq)]
pub enum Output {
    /// People.
    Text,
    /// Scripts, with `--json`.
    Json,
}

impl Output {
    /// Prints one of two forms of the same result.
    pub fn print(self, json: Value, text: impl Display) -> Result {
        match self {
            Self::Text => print_line(text),
            Self::Json => print_line(json),
        }
    }

    /// Reports the success of a command that has no other result.
    pub fn done(self, message: &str) -> Result {
        self.print(json!({ "ok": true }), message)
    }
}

/// Unlike `println!`, it does not panic when the reader has gone.
pub fn print_line(line: impl Display) -> Result {
    Ok(writeln!(std::io::stdout(), "{line}")?)
}

/// `text` with its control characters escaped.
pub fn printable(text: &str) -> String {
    text.chars()
        .map(|c| if c.is_control() { c.escape_debug().to_string() } else { c.to_string() })
        .collect()
}

/// A number with its noun.
pub fn counted(count: u64, one: &str, many: &str) -> String {
    format!("{count} {}", if count == 1 { one } else { many })
}

fn cell(value: &Value) -> String {
    match value {
        Value::Null => "-".to_owned(),
        Value::String(text) => printable(text),
        Value::Array(items) if items.is_empty() => "-".to_owned(),
        Value::Array(items) => items.iter().map(cell).collect::<Vec<_>>().join(", "),
        other => printable(&other.to_string()),
    }
}

fn print_rows(rows: impl IntoIterator<Item = Vec<String>>) -> Result {
    let mut table = Table::new();
    table.load_style(presets::NOTHING).add_rows(rows);
    for column in table.column_iter_mut() {
        column.set_padding((0, 2));
    }
    print_line(table.trim_fmt())
}

/// The given fields of each item, under their names.
pub fn table(
    items: impl IntoIterator<Item = impl Serialize>,
    fields: &[&str],
    if_empty: &str,
) -> Result {
    let row = |item| {
        let item = json!(item);
        fields.iter().map(|field| cell(&item[field])).collect()
    };
    let rows: Vec<_> = items.into_iter().map(row).collect();
    if rows.is_empty() {
        return print_line(if_empty);
    }
    let heading = fields.iter().map(|field| field.replace('_', " ").to_uppercase()).collect();
    print_rows(std::iter::once(heading).chain(rows))
}

/// Those of the given fields that have a value, one on each line.
pub fn record(item: &Value, fields: &[&str]) -> Result {
    let given =
        fields.iter().filter(|field| !["-", "", "{}"].contains(&cell(&item[field]).as_str()));
    print_rows(given.map(|field| vec![field.replace('_', " "), cell(&item[field])]))
}
