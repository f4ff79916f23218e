//! A database's URL as people give it. Text that is meant for a server must never become a file's name.

use std::fmt;
use std::path::Path;

use thorn_core::Error as ThornError;
use thorn_core::internal::unquote;

use crate::error::{Error, Result};

const ADVICE: &str = "give a postgres:// or mysql:// URL, or the path of an SQLite file";

/// A URL whose kind is known. It displays without its credentials and options.
pub struct DatabaseUrl {
    pub(super) kind: Kind,
    pub(super) text: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Kind {
    Postgres,
    Mysql,
    Sqlite,
}

impl DatabaseUrl {
    /// The errors never quote `given`, which may hold a password.
    pub fn parse(given: &str) -> Result<Self> {
        // Diesel, or an earlier release, may have made a database under the oddest of names. But one
        // that is named like libpq's pairs was made by mistake, and must not hide the server.
        if Path::new(given).is_file() && !has_libpq_pair(given) {
            return Ok(Self { kind: Kind::Sqlite, text: given.to_owned() });
        }
        let text = unquote(given);
        let (scheme, rest) = text.split_once(':').unwrap_or_default();
        let scheme = scheme.to_ascii_lowercase();
        let is_url = rest.starts_with("//");
        let (kind, text) = match scheme.as_str() {
            "postgres" | "postgresql" if is_url => (Kind::Postgres, format!("{scheme}:{rest}")),
            "mysql" | "mariadb" if is_url => (Kind::Mysql, format!("{scheme}:{rest}")),
            "sqlite" | "sqlite3" if is_url => (Kind::Sqlite, format!("sqlite:{rest}")),
            "sqlite" | "sqlite3" if rest.contains('?') => (Kind::Sqlite, format!("file:{rest}")),
            "sqlite" | "sqlite3" => (Kind::Sqlite, rest.to_owned()),
            "file" => (Kind::Sqlite, format!("file:{rest}")),
            _ if has_libpq_pair(before_scheme_ends(text)) => (Kind::Postgres, text.to_owned()),
            _ => (Kind::Sqlite, check_path(text)?.to_owned()),
        };
        if ["", "sqlite://", "file:"].contains(&text.as_str()) {
            return Err(Self::invalid(format!("it is empty; {ADVICE}")));
        }
        Ok(Self { kind, text })
    }

    pub(super) fn invalid(reason: impl fmt::Display) -> Error {
        ThornError::invalid("database URL", reason).into()
    }

    /// The URL as Diesel takes it, with its password.
    pub fn expose(&self) -> &str {
        &self.text
    }

    /// The SQLite file, if the URL spells its path out plainly.
    pub fn file(&self) -> Option<&Path> {
        let path = ["sqlite://", "file:"].iter().find_map(|scheme| self.text.strip_prefix(scheme));
        let is_encoded =
            path.is_some_and(|path| path.contains(['%', '?', '#']) || path.starts_with("//"));
        let is_plain = self.kind == Kind::Sqlite && !is_encoded && !self.text.contains(":memory:");
        is_plain.then(|| Path::new(path.unwrap_or(&self.text)))
    }

    /// `None` where it is not certain which part is the password.
    fn label(&self) -> Option<String> {
        let before_options = self.text.split('?').next()?;
        if self.kind == Kind::Sqlite {
            let has_scheme =
                ["sqlite://", "file:"].iter().any(|scheme| self.text.starts_with(scheme));
            if !has_scheme && check_path(&self.text).is_err() {
                return None;
            }
            let absolute = self.file().and_then(|file| std::path::absolute(file).ok());
            return Some(
                absolute.map_or(before_options.to_owned(), |file| file.display().to_string()),
            );
        }
        if has_libpq_pair(before_scheme_ends(&self.text)) {
            let words =
                self.text.split_whitespace().take_while(|word| !word.contains(['\'', '\\']));
            let is_place = |word: &&str| {
                ["host=", "port=", "dbname=", "service="].iter().any(|key| word.starts_with(key))
            };
            return Some(Vec::from_iter(words.filter(is_place)).join(" "))
                .filter(|label| !label.is_empty());
        }
        let (scheme, rest) = before_options.split_once("://")?;
        let place = rest.rsplit('@').next()?;
        let has_at_in_options = self.text[before_options.len()..].contains('@');
        (!has_at_in_options).then(|| format!("{scheme}://{place}"))
    }
}

impl fmt::Display for DatabaseUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.label().as_deref().unwrap_or(match self.kind {
            Kind::Postgres => "a PostgreSQL database",
            Kind::Mysql => "a MySQL database",
            Kind::Sqlite => "an SQLite file that has the whole URL as its name",
        }))
    }
}

/// What follows `://` may be a password, and says nothing of the kind of the text.
fn before_scheme_ends(text: &str) -> &str {
    text.split_once("://").map_or(text, |(before, _)| before)
}

fn has_libpq_pair(text: &str) -> bool {
    const KEYS: [&str; 8] =
        ["dbname", "host", "hostaddr", "password", "port", "service", "sslmode", "user"];
    let mut before_equals_signs = text.rsplit('=').skip(1);
    before_equals_signs
        .any(|before| before.split_whitespace().next_back().is_some_and(|key| KEYS.contains(&key)))
}

/// Fails for text with no known scheme that is hardly meant as a path.
fn check_path(text: &str) -> Result<&str> {
    let lower = text.to_ascii_lowercase();
    let start = lower.split(['/', '\\']).next().unwrap_or_default();
    let has_drive = start.find(':') == Some(1) && !start.contains('@');
    let is_named_as_file = [".db", ".sqlite", ".sqlite3"].iter().any(|end| lower.ends_with(end));
    let has_key = start.split_once('=').is_some_and(|(key, _)| {
        !is_named_as_file || ["data source", "datasource", "filename"].contains(&key.trim())
    });
    let has_address = start.contains('@')
        || (start.contains(':') && !has_drive && !start.starts_with(":memory:"));
    let fault = if start.contains("database_url=") {
        "it has the variable's name in it"
    } else if text.starts_with('$') || text.contains("${") {
        "it has a variable that was not replaced by its value"
    } else if text.starts_with(['"', '\'']) || text.ends_with(['"', '\'']) {
        "it has a quote at only one of its ends"
    } else if text.contains("://") {
        "its scheme is not postgres://, mysql://, mariadb:// or sqlite://"
    } else if lower.contains("password=") || has_key || text.ends_with(';') {
        "it is written as for another driver, with = or ;"
    } else if has_address && !is_named_as_file {
        "it looks like a server's address, with no postgres:// or mysql:// before it"
    } else if text.contains(char::is_control) {
        "it has a control character"
    } else {
        return Ok(text);
    };
    Err(DatabaseUrl::invalid(format!("{fault}; {ADVICE}, such as ./app.db")))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn kind(url: &str) -> Kind {
        DatabaseUrl::parse(url).unwrap().kind
    }

    #[test]
    fn no_password_is_displayed_wherever_it_stands() {
        for (url, shown) in [
            ("postgres://u:hush@h:1/d?sslmode=require", "postgres://h:1/d"),
            ("MySQL://u:a/b@hush@h/d", "mysql://h/d"),
            ("postgres://h/d?password=hush", "postgres://h/d"),
            ("postgres://h/d?password=a@hush", "a PostgreSQL database"),
            ("mysql://u:hush?@h/d", "a MySQL database"),
            ("password=hush host=h dbname=d", "host=h dbname=d"),
            ("host=h password='a port=hush'", "host=h"),
        ] {
            assert_eq!(DatabaseUrl::parse(url).unwrap().to_string(), shown);
        }
    }

    #[test]
    fn libpq_pairs_are_not_taken_for_a_file() {
        for pairs in ["dbname=d", "service=s", "host = h\tuser = u", "password=a://b dbname=d"] {
            assert_eq!(kind(pairs), Kind::Postgres, "{pairs}");
        }
        for path in [
            "app.db",
            "a@12:30.db",
            "env=test.db",
            "host",
            "data/user=7/app.db",
            "file:app.db?mode=rwc",
            ":memory:",
            "C:\\app.db",
        ] {
            assert_eq!(kind(path), Kind::Sqlite, "{path}");
        }
        assert_eq!(kind("mysql://u:a user=b@h/d"), Kind::Mysql);
    }
}
