//! Choosing a back end by the database's URL.

use super::url::{DatabaseUrl, Kind};
use crate::backend::Backend;
use crate::capture::Triggers;
use crate::error::Result;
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
pub(super) fn choose(given: &str) -> Result<Chosen> {
    let url = DatabaseUrl::parse(given)?;
    if url.kind == Kind::Sqlite && url.text != given {
        tracing::warn!(
            database = %url,
            "Diesel would read this URL as the name of another file; give it the plain path"
        );
    }
    let DatabaseUrl { kind, text: url } = &url;
    match kind {
        #[cfg(feature = "_postgres")]
        Kind::Postgres => Ok(Chosen::of::<diesel::pg::Pg>(crate::pg::database(url))),
        #[cfg(not(feature = "_postgres"))]
        Kind::Postgres => Err(DatabaseUrl::invalid(
            "this build has no PostgreSQL support; turn on the `postgres` feature",
        )),
        #[cfg(feature = "_mysql")]
        Kind::Mysql => Ok(Chosen::of::<diesel::mysql::Mysql>(crate::mysql::database(url))),
        #[cfg(not(feature = "_mysql"))]
        Kind::Mysql => Err(DatabaseUrl::invalid(
            "this build has no MySQL support; turn on the `mysql` feature",
        )),
        #[cfg(feature = "sqlite")]
        Kind::Sqlite => Ok(Chosen::of::<diesel::sqlite::Sqlite>(crate::sqlite::database(url)?)),
        #[cfg(not(feature = "sqlite"))]
        Kind::Sqlite => Err(DatabaseUrl::invalid(
            "this build has no SQLite support; turn on the `sqlite` feature",
        )),
    }
}

impl Migration {
    /// The migration for the kind of database that `url` names. It does not connect.
    ///
    /// # Errors
    ///
    /// [`ThornError::Invalid`](crate::ThornError::Invalid) if `url` names no database, or one whose
    /// feature is off.
    pub fn for_url(url: &str) -> Result<Self> {
        Ok(Self::of_tables(choose(url)?.database.dialect))
    }
}
