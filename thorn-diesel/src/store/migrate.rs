//! Creates and upgrades Thorn's tables. Their storage format is in `thorn_meta`, so Diesel's own list
//! of migrations stays the user's.

use diesel::result::Error as DieselError;
use thorn_core::Error as ThornError;

use super::{Database, Migrations, StoreConnection};
use crate::error::{Error, Result};
use crate::sql::statements;

statements! {
    /// Gives 1 if this connection sees a table called `thorn_meta`, and else 0.
    COUNT_META_TABLES = "SELECT count(to_regclass('thorn_meta'))";

    SELECT_FORMAT = "SELECT format FROM thorn_meta";
}

/// In the order in which `down.sql` drops them.
const TABLES: [&str; 16] = [
    "thorn_expiring_tokens",
    "thorn_event_types",
    "thorn_revisions",
    "thorn_failures",
    "thorn_subscription_versions",
    "thorn_pins",
    "thorn_responsiveness",
    "thorn_changes",
    "thorn_registry",
    "thorn_series",
    "thorn_attempts",
    "thorn_deliveries",
    "thorn_targets",
    "thorn_subscriptions",
    "thorn_events",
    "thorn_meta",
];

const DOWN_WARNING: &str = "\
    -- This drops all of Thorn's tables, with their events and subscriptions. If up.sql is used to\n\
    -- upgrade tables that an earlier migration made, leave this file out.\n\
    -- On SQLite and MySQL, remove any triggers of capture first, or writes to their tables will fail.\n";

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
    pub(crate) fn of_tables(database: &dyn Migrations) -> Self {
        let drop_tables = TABLES.map(|table| format!("DROP TABLE {table};\n")).concat();
        let scripts = database.migrations().iter().flat_map(|step| [step.indexes, step.tables]);
        Self {
            up: Vec::from_iter(scripts.filter(|script| !script.is_empty())).join("\n"),
            down: format!("{DOWN_WARNING}\n{}{drop_tables}", database.teardown()),
        }
    }
}

/// The storage format of the tables, or 0 if there are none. One that is too new is an error.
async fn stored_format(conn: &mut StoreConnection<'_>) -> Result<usize> {
    let meta_tables: i64 = conn.load_value(COUNT_META_TABLES.without_params().uncached()).await?;
    if meta_tables == 0 {
        return Ok(0);
    }
    // On MySQL, a first migration that was cut short leaves the table without its row.
    let stored =
        conn.load_column(SELECT_FORMAT.without_params().uncached()).await?.pop().unwrap_or(0);
    let known = conn.dialect.migrations().len();
    if stored > known {
        let reason = format!(
            "Thorn's tables are in format {stored}, and this release reads up to {known}; upgrade Thorn"
        );
        return Err(ThornError::Schema(reason).into());
    }
    Ok(stored)
}

/// Whether the tables are in this release's format. A newer one is an error.
pub(super) async fn is_current(conn: &mut StoreConnection<'_>) -> Result<bool> {
    Ok(stored_format(conn).await? == conn.dialect.migrations().len())
}

/// Fails unless the tables are in this release's format.
pub(crate) async fn check(conn: &mut StoreConnection<'_>) -> Result<()> {
    if is_current(conn).await? { Ok(()) } else { Err(outdated().into()) }
}

pub(super) fn outdated() -> ThornError {
    ThornError::Schema(
        "Thorn's tables are missing or out of date; call `thorn.migrate()` or run `thorn migrate`"
            .to_owned(),
    )
}

/// Turns a database's "no such table", if it is about one of Thorn's, into the advice to migrate.
///
/// This is for errors inside a user's transaction. There [`check`] cannot be used, because
/// PostgreSQL refuses every query after an error, so the text of the message has to do.
pub(crate) fn explain_missing_tables(error: DieselError) -> Error {
    let DieselError::DatabaseError(_, info) = &error else {
        return error.into();
    };
    let says = |words| info.message().contains(words);
    if says("thorn_") && (says("no such table") || says("not exist") || says("n't exist")) {
        return outdated().into();
    }
    error.into()
}

/// Runs the migrations that the tables have not had yet.
///
/// The database's error is wrapped, or the pool would put the advice to migrate in its place.
pub(super) async fn migrate(conn: &mut StoreConnection<'_>, database: &Database) -> Result<()> {
    run_missing_steps(conn, database).await.map_err(|error| match error {
        Error::Diesel(cause) => {
            ThornError::Store(format!("cannot migrate Thorn's tables: {cause}").into()).into()
        }
        other => other,
    })
}

async fn run_missing_steps(conn: &mut StoreConnection<'_>, database: &Database) -> Result<()> {
    let dialect = conn.dialect;
    let found = stored_format(conn).await?;
    check_text_fits(conn, found).await?;
    let mut indexed_online = None;
    if let Some(step) = dialect.migrations().get(found).filter(|_| found > 0) {
        let spare = &mut *database.connect().await?;
        let built = dialect.build_indexes_online(conn.session, spare, step.indexes).await?;
        indexed_online = built.then_some(found);
    }

    dialect.begin_migration(conn.session).await?;
    // Another process may have migrated meanwhile.
    let stored = stored_format(conn).await?;
    for (format, step) in dialect.migrations().iter().enumerate().skip(stored) {
        if !step.indexes.is_empty() && indexed_online != Some(format) {
            conn.session.batch(step.indexes).await?;
        }
        conn.session.batch(step.tables).await?;
    }
    conn.session.commit().await?;
    Ok(conn.session.batch_if(dialect.end_migration()).await?)
}

/// A database that cannot hold all text is refused, unless it has Thorn's tables already.
async fn check_text_fits(conn: &mut StoreConnection<'_>, format: usize) -> Result<()> {
    match conn.dialect.text_fault(conn.session).await? {
        Some(fault) if format == 0 => return Err(ThornError::invalid("database", fault).into()),
        Some(fault) => tracing::warn!("{fault}"),
        None => {}
    }
    Ok(())
}
