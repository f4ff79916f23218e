//! Which tables a statement writes, from its text in any of the databases' spellings.
//!
//! It knows no grammar beyond the start of a write, so a statement that it cannot follow is no error.

use std::iter::Peekable;
use std::str::Chars;

use crate::model::TableName;

/// What may stand between a write's verb and its table.
const MODIFIERS: [&str; 14] = [
    "into",
    "from",
    "table",
    "only",
    "or",
    "abort",
    "fail",
    "ignore",
    "replace",
    "rollback",
    "delayed",
    "high_priority",
    "low_priority",
    "quick",
];

#[derive(PartialEq)]
enum Token {
    /// A keyword or a name without quotes, in lower case.
    Word(String),
    QuotedName(String),
    Text,
    Sign(char),
}

/// The tables that `sql` inserts into, updates, deletes from, copies into or truncates.
pub(super) fn written_tables(sql: &str) -> Vec<TableName> {
    let tokens = tokens(sql);
    // A write starts the text, or is in or after a `WITH` clause. Elsewhere the same words mean other
    // things, as in `FOR UPDATE` and `ON DELETE`.
    let starts = tokens.split(|token| matches!(token, Token::Sign('(' | ')' | ';')));
    let mut tables = Vec::new();
    for start in starts {
        let [Token::Word(verb), rest @ ..] = start else { continue };
        match verb.as_str() {
            "insert" | "replace" | "merge" | "update" | "delete" => tables.extend(table_at(rest)),
            "copy" if is_copy_from(&tokens) => tables.extend(table_at(rest)),
            "truncate" => {
                tables.extend(rest.split(|token| *token == Token::Sign(',')).filter_map(table_at));
            }
            _ => {}
        }
    }
    tables
}

/// `COPY .. TO` only reads.
fn is_copy_from(tokens: &[Token]) -> bool {
    !tokens.iter().any(|token| matches!(token, Token::Word(word) if word == "to"))
}

fn table_at(tokens: &[Token]) -> Option<TableName> {
    let is_modifier =
        |token: &Token| matches!(token, Token::Word(word) if MODIFIERS.contains(&word.as_str()));
    let name = |token: &Token| match token {
        Token::Word(name) | Token::QuotedName(name) => Some(name.clone()),
        Token::Text | Token::Sign(_) => None,
    };
    match &tokens[tokens.iter().position(|token| !is_modifier(token))?..] {
        [Token::Sign('['), table, Token::Sign(']'), ..] => {
            Some(TableName { schema: None, name: name(table)? })
        }
        [schema, Token::Sign('.'), table, ..] => {
            Some(TableName { schema: Some(name(schema)?), name: name(table)? })
        }
        [table, ..] => Some(TableName { schema: None, name: name(table)? }),
        [] => None,
    }
}

fn tokens(sql: &str) -> Vec<Token> {
    let is_in_word = |c: &char| c.is_alphanumeric() || *c == '_';
    let mut chars = sql.chars().peekable();
    let mut tokens = Vec::new();
    while let Some(first) = chars.next() {
        match (first, chars.peek()) {
            ('-', Some('-')) => drop(take_until(&mut chars, "\n")),
            // Later in a statement it may be one of PostgreSQL's operators.
            ('#', _) if tokens.is_empty() => drop(take_until(&mut chars, "\n")),
            ('/', Some('*')) => drop(take_until(&mut chars, "*/")),
            ('"' | '`', _) => tokens.push(Token::QuotedName(take_quoted(&mut chars, first))),
            ('\'', _) => {
                take_quoted(&mut chars, first);
                tokens.push(Token::Text);
            }
            _ if is_in_word(&first) => {
                let rest = std::iter::from_fn(|| chars.next_if(is_in_word));
                let word = String::from_iter([first].into_iter().chain(rest));
                tokens.push(Token::Word(word.to_lowercase()));
            }
            _ if first.is_whitespace() => {}
            _ => tokens.push(Token::Sign(first)),
        }
    }
    tokens
}

/// Takes the characters up to and with `end`.
fn take_until(chars: &mut Peekable<Chars<'_>>, end: &str) -> String {
    let mut taken = String::new();
    while !taken.ends_with(end)
        && let Some(next) = chars.next()
    {
        taken.push(next);
    }
    taken
}

/// Takes what follows an opening quote. A doubled quote stands for itself.
fn take_quoted(chars: &mut Peekable<Chars<'_>>, quote: char) -> String {
    let mut taken = String::new();
    while let Some(next) = chars.next() {
        if next == quote && chars.next_if_eq(&quote).is_none() {
            break;
        }
        taken.push(next);
    }
    taken
}

#[cfg(test)]
mod tests {
    use super::*;

    fn written(sql: &str) -> String {
        let spelled = |TableName { schema, name }| match schema {
            Some(schema) => format!("{schema}.{name}"),
            None => name,
        };
        Vec::from_iter(written_tables(sql).into_iter().map(spelled)).join(" ")
    }

    #[test]
    fn each_kind_of_write_gives_its_table() {
        for (sql, tables) in [
            (r#"INSERT INTO "posts" ("id") SELECT "id" FROM "drafts""#, "posts"),
            ("INSERT OR REPLACE INTO `a``b` DEFAULT VALUES", "a`b"),
            ("insert low_priority ignore Posts values (1)", "posts"),
            ("REPLACE INTO `blog`.`Posts` VALUES (1)", "blog.Posts"),
            ("/* a */ -- b\n UPDATE ONLY posts SET a = 1", "posts"),
            (r#"DELETE  FROM "from" WHERE a IN (SELECT b FROM c)"#, "from"),
            ("WITH gone AS (DELETE FROM a RETURNING id) INSERT INTO b SELECT id FROM gone", "a b"),
            ("MERGE INTO posts USING drafts ON (a = b) WHEN MATCHED THEN DELETE", "posts"),
            ("INSERT INTO a VALUES (1) ON CONFLICT (id) DO UPDATE SET b = 1", "a"),
            ("# a\nDELETE FROM [posts]", "posts"),
            ("TRUNCATE TABLE a, ONLY b.c CASCADE", "a b.c"),
            (r#"COPY "posts"("id") FROM STDIN"#, "posts"),
        ] {
            assert_eq!(written(sql), tables, "{sql}");
        }
    }

    #[test]
    fn the_same_words_elsewhere_are_no_write() {
        for sql in [
            "SELECT * FROM posts WHERE (id = 1) FOR UPDATE OF posts",
            "SELECT (replace(posts, 'a', 'b')), '(DELETE FROM posts) it''s (UPDATE posts'",
            "CREATE TRIGGER t AFTER UPDATE ON posts FOR EACH ROW EXECUTE FUNCTION f()",
            "EXPLAIN DELETE FROM posts",
            "COPY posts (id) TO STDOUT",
            "SELECT 1 /* (DELETE FROM posts",
            "UPDATE",
            "",
        ] {
            assert_eq!(written(sql), "", "{sql}");
        }
    }
}
