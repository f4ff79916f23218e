//! The step around a migration of a captured table.

use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};

use diesel::connection::SimpleConnection;

use super::Thorn;
use crate::connection::wait;
use crate::error::{Error, Result};

impl Thorn {
    /// Runs a migration that may change captured tables, and then installs their triggers anew.
    ///
    /// A table is captured if its model has `capture = triggers`. SQLite and MySQL need this around
    /// each migration of such a table, since their triggers name the columns. The changes that are
    /// waiting are rewritten for the new columns, and the migration's own writes give no events.
    /// Meanwhile SQLite refuses other connections' writes to captured tables. On PostgreSQL it only
    /// runs `migrate` and installs the triggers.
    ///
    /// `conn` must not be in a transaction, and Thorn's own tables must exist. The triggers are
    /// renewed even if `migrate` fails or panics.
    ///
    /// ```no_run
    /// # use diesel::connection::SimpleConnection;
    /// # fn migrate(thorn: &thorn_diesel::Thorn, conn: &mut impl SimpleConnection) -> Result<(), thorn_diesel::Error> {
    /// thorn.around_migration(conn, |conn| {
    ///     Ok(conn.batch_execute("ALTER TABLE articles RENAME COLUMN title TO headline")?)
    /// })
    /// # }
    /// ```
    ///
    /// # Errors
    ///
    /// An error that `migrate` returns comes back as it is. Thorn's own are converted into `E`:
    ///
    /// - [`Error::Diesel`] if a statement that Thorn runs on `conn` fails.
    /// - The [shared errors](Thorn#errors). If one keeps the triggers from being renewed, that is
    ///   logged; call [`install_triggers`](Self::install_triggers) once the cause is mended.
    pub fn around_migration<C: SimpleConnection, T, E: From<Error>>(
        &self,
        conn: &mut C,
        migrate: impl FnOnce(&mut C) -> Result<T, E>,
    ) -> Result<T, E> {
        let capture = self.shared.capture.clone();
        let before = wait(
            self.store.without_deadline(async move |conn| capture.before_migration(conn).await),
        )
        .map_err(Error::from)?;

        let [first, last] = before.on_connection.map_or([None; 2], |both| both.map(Some));
        let run =
            |conn: &mut C, sql: Option<&str>| sql.map_or(Ok(()), |sql| conn.batch_execute(sql));
        let migrated = catch_unwind(AssertUnwindSafe(|| {
            run(conn, first).map_err(Error::from)?;
            migrate(conn)
        }));
        let ended = run(conn, last);

        let capture = self.shared.capture.clone();
        let renewed = wait(
            self.store
                .without_deadline(async move |conn| capture.after_migration(conn, before).await),
        );
        if let Err(error) = &renewed {
            tracing::error!(%error, "the triggers were not renewed; call `thorn.install_triggers()`");
        }
        let value = migrated.unwrap_or_else(|panic| resume_unwind(panic))?;
        ended.map_err(Error::from)?;
        renewed.map_err(Error::from)?;
        Ok(value)
    }

    /// Migrates Thorn's tables, runs your pending migrations, and installs the triggers.
    ///
    /// It takes the place of `MigrationHarness::run_pending_migrations`, and likewise returns the
    /// versions that it has run. Each runs inside [`around_migration`](Self::around_migration).
    /// With diesel-async, `conn` is an `AsyncConnectionWrapper`.
    ///
    /// # Errors
    ///
    /// The first error of Diesel's harness, [`migrate`](Self::migrate),
    /// [`around_migration`](Self::around_migration) or
    /// [`install_triggers`](Self::install_triggers), in a box. The migrations that ran before it
    /// stay.
    #[cfg(feature = "diesel-migrations")]
    pub fn run_pending_migrations<C, DB>(
        &self,
        conn: &mut C,
        migrations: impl diesel::migration::MigrationSource<DB>,
    ) -> Result<Vec<diesel::migration::MigrationVersion<'static>>, thorn_core::BoxError>
    where
        C: diesel_migrations::MigrationHarness<DB> + SimpleConnection,
        DB: diesel::backend::Backend,
    {
        self.migrate()?;
        let mut versions = Vec::new();
        for migration in conn.pending_migrations(migrations)? {
            versions.push(self.around_migration(conn, |conn| conn.run_migration(&migration))?);
        }
        self.install_triggers()?;
        Ok(versions)
    }
}
