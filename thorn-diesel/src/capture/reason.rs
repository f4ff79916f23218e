//! The reason for parking a change. It is logged and shown to operators, so it must not have the
//! values of the saved row.

use diesel::result::Error as DieselError;

use crate::error::Error;
use crate::store::SavedChange;

/// The quotation marks of PostgreSQL's messages, in its various languages.
const QUOTES: [char; 7] = ['"', '\'', '«', '»', '„', '“', '”'];

/// The text of an error that `changes` gave. PostgreSQL quotes a value that it cannot cast.
pub(super) fn parking_reason(error: &Error, changes: &[SavedChange]) -> String {
    let message = error.to_string();
    if !matches!(error, Error::Diesel(DieselError::DatabaseError(..))) {
        return message;
    }
    let rows = changes.iter().flat_map(|change| change.old_row.iter().chain(&change.new_row));
    without_quoted_values(&message, &Vec::from_iter(rows.map(String::as_str)))
}

/// Cuts from the first quotation that one of `rows` has to the last quotation mark, since a value may
/// have such marks itself. Only the start of a quotation is compared: in a row, the rest may be escaped.
fn without_quoted_values(message: &str, rows: &[&str]) -> String {
    let is_saved = |quoted: &str| {
        let start = quoted.split(|c| QUOTES.contains(&c) || c == '\\').next().unwrap_or_default();
        rows.iter().any(|row| row.contains(start.trim()))
    };
    let marks = Vec::from_iter(message.match_indices(QUOTES));
    let Some(((end, _), openings)) = marks.split_last() else {
        return message.to_owned();
    };
    let mut starts = openings.iter().map(|(at, mark)| at + mark.len());
    match starts.find(|start| is_saved(&message[*start..])) {
        Some(start) => format!("{}…{}", &message[..start], &message[*end..]),
        None => message.to_owned(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_quoted_value_is_cut_and_a_quoted_name_is_kept() {
        let row = r#"(70000,"a\\b ""c""",é)"#;
        for (message, shown) in [
            (r#"value "70000" is out of range"#, r#"value "…" is out of range"#),
            (r#"malformed array literal: "a\b "c"""#, r#"malformed array literal: "…""#),
            ("syntaxe en entrée invalide : « é »", "syntaxe en entrée invalide : «…»"),
            (r#"relation "authors" does not exist"#, r#"relation "authors" does not exist"#),
            ("permission denied for table authors", "permission denied for table authors"),
        ] {
            assert_eq!(without_quoted_values(message, &[row]), shown);
        }
    }
}
