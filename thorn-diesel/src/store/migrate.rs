//! Creates and upgrades Thorn's tables. Their version is in `thorn_meta`, so Diesel's own list of
//! migrations stays the user's.

use thorn_core::Error as ThornError;

use crate::backend::Dialect;
use crate::connection::Session;
use crate::error::Result;
use crate::sql::Sql;

const TABLES: [&str; 9] = [
    "changes",
    "registry",
    "series",
    "attempts",
    "deliveries",
    "targets",
    "subscriptions",
    "events",
    "meta",
];

/// Thorn's tables, or its triggers, as a migration for the Diesel CLI.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Migration {
    /// The text of `up.sql`. Running it a second time changes nothing.
    pub up: String,
    /// The text of `down.sql`, which drops all that `up` made.
    pub down: String,
}

impl Migration {
    /// The migration for the kind of database that `url` names. It does not connect.
    pub fn for_url(url: &str) -> Result<Self> {
        Ok(super::Database::at(url)?.dialect.map(Self::new).ok_or_else(outdated)?)
    }

    fn new(dialect: &dyn Dialect) -> Self {
        let tables = TABLES.map(|table| format!("DROP TABLE thorn_{table};\n")).concat();
        Self {
            up: dialect.migrations().join("\n"),
            down: format!("{}{tables}", dialect.teardown()),
        }
    }
}

/// The stored format, or 0 if there are no tables. A newer one is an error.
pub(super) async fn format(session: &mut dyn Session) -> Result<usize> {
    let dialect = session.dialect();
    let stored = match Sql::new(dialect.count_meta_tables()).uncached().int(session).await? {
        None | Some(0) => None,
        Some(_) => Sql::new("SELECT format FROM thorn_meta").uncached().int(session).await?,
    };
    let (stored, known) = (stored.unwrap_or(0).unsigned_abs() as usize, dialect.migrations().len());
    if stored > known {
        let reason = format!(
            "Thorn's tables are in format {stored}, and this release reads up to {known}; upgrade Thorn"
        );
        return Err(ThornError::Schema(reason).into());
    }
    Ok(stored)
}

pub(super) async fn check(session: &mut dyn Session) -> Result<()> {
    if format(session).await? < session.dialect().migrations().len() {
        return Err(outdated().into());
    }
    Ok(())
}

pub(super) fn outdated() -> ThornError {
    ThornError::Schema(
        "Thorn's tables are missing or out of date; call `thorn.migrate()` or run `thorn migrate`"
            .to_owned(),
    )
}

pub(super) async fn migrate(session: &mut dyn Session) -> Result<()> {
    let dialect = session.dialect();
    dialect.begin_migration(session).await?;
    for migration in &dialect.migrations()[format(session).await?..] {
        session.batch(migration).await?;
    }
    session.commit().await?;
    Ok(session.batch_if(dialect.end_migration()).await?)
}
