//! The step around a migration of a captured table.

use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};

use diesel::connection::SimpleConnection;

use super::Thorn;
use crate::connection::wait;
use crate::error::{Error, Result};

impl Thorn {
    /// Runs a migration that may change captured tables, and then installs their triggers anew.
    ///
    /// SQLite and MySQL need this around each such migration, since their triggers name the columns.
    /// The changes that are waiting are rewritten for the new columns, and the migration's own writes
    /// give no events. Meanwhile SQLite refuses other connections' writes to captured tables. On
    /// PostgreSQL it only runs `migrate` and installs the triggers.
    ///
    /// `conn` must not be in a transaction, and Thorn's own tables must exist. The triggers are
    /// renewed even if `migrate` fails.
    ///
    /// ```no_run
    /// # use diesel::connection::SimpleConnection;
    /// # fn migrate(thorn: &thorn_diesel::Thorn, conn: &mut impl SimpleConnection) -> Result<(), thorn_diesel::Error> {
    /// thorn.around_migration(conn, |conn| {
    ///     Ok(conn.batch_execute("ALTER TABLE articles RENAME COLUMN title TO headline")?)
    /// })
    /// # }
    /// ```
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

    /// Migrates Thorn's tables, runs each pending migration of yours inside
    /// [`around_migration`](Self::around_migration), and installs the triggers.
    ///
    /// It takes the place of `MigrationHarness::run_pending_migrations`, and likewise gives the versions
    /// that it has run. With diesel-async, `conn` is an `AsyncConnectionWrapper`.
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
