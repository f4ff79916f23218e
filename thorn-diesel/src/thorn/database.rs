//! Choosing a back end by the database's URL.

use thorn_core::Error as ThornError;

use crate::backend::Backend;
use crate::capture::Triggers;
use crate::error::{Error, Result};
use crate::store::{Database, Migration};

/// The database that a URL names, with its back end's triggers.
pub(super) struct Chosen {
    pub database: Database,
    pub triggers: &'static dyn Triggers,
}

impl Chosen {
    fn of<DB: Backend>(database: Database) -> Self {
        Self { database, triggers: DB::TRIGGERS }
    }
}

/// It does not connect.
pub(super) fn choose(url: &str) -> Result<Chosen> {
    if url.trim().is_empty() {
        return Err(invalid(
            "it is empty; give a postgres:// or mysql:// URL, or the path of an SQLite file",
        ));
    }
    match scheme(url) {
        #[cfg(feature = "_postgres")]
        "postgres" | "postgresql" => Ok(Chosen::of::<diesel::pg::Pg>(crate::pg::database(url))),
        #[cfg(not(feature = "_postgres"))]
        "postgres" | "postgresql" => {
            Err(invalid("this build has no PostgreSQL support; turn on the `postgres` feature"))
        }
        #[cfg(feature = "_mysql")]
        "mysql" | "mariadb" => Ok(Chosen::of::<diesel::mysql::Mysql>(crate::mysql::database(url))),
        #[cfg(not(feature = "_mysql"))]
        "mysql" | "mariadb" => {
            Err(invalid("this build has no MySQL support; turn on the `mysql` feature"))
        }
        #[cfg(feature = "sqlite")]
        "sqlite" | "file" => {
            Ok(Chosen::of::<diesel::sqlite::Sqlite>(crate::sqlite::database(url)?))
        }
        #[cfg(not(feature = "sqlite"))]
        "sqlite" | "file" => {
            Err(invalid("this build has no SQLite support; turn on the `sqlite` feature"))
        }
        _ => Err(invalid("its scheme is not postgres://, mysql://, mariadb:// or sqlite://")),
    }
}

/// Text without a scheme is libpq's list of `key=value` pairs, or else a path.
fn scheme(url: &str) -> &str {
    match url.split_once("://") {
        Some((scheme, _)) if !has_libpq_pair(scheme) => scheme,
        _ if has_libpq_pair(url) => "postgres",
        _ => "file",
    }
}

fn has_libpq_pair(text: &str) -> bool {
    const KEYS: [&str; 8] =
        ["dbname", "host", "hostaddr", "password", "port", "service", "sslmode", "user"];
    let mut before_equals_signs = text.rsplit('=').skip(1);
    before_equals_signs
        .any(|before| before.split_whitespace().next_back().is_some_and(|key| KEYS.contains(&key)))
}

fn invalid(reason: &str) -> Error {
    ThornError::invalid("database URL", reason).into()
}

impl Migration {
    /// The migration for the kind of database that `url` names. It does not connect.
    pub fn for_url(url: &str) -> Result<Self> {
        Ok(Self::of_tables(choose(url)?.database.dialect))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn libpq_pairs_are_not_taken_for_a_file() {
        for pairs in ["dbname=d", "service=s", "host = h\tuser = u", "password=a://b dbname=d"] {
            assert_eq!(scheme(pairs), "postgres", "{pairs}");
        }
        for path in ["app.db", "host", "data/user=7/app.db", "file:app.db?mode=rwc", ":memory:"] {
            assert_eq!(scheme(path), "file", "{path}");
        }
        assert_eq!(scheme("mysql://u:a user=b@h/d"), "mysql");
    }
}
