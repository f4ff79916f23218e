//! Triggers on MySQL and MariaDB. They name the table's columns, and so drift when those change.

mod catalog;
mod decode;
mod script;

use diesel::QueryResult;
use diesel::mariadb::Mariadb;
use diesel::mysql::Mysql;
use diesel::result::Error as DieselError;

use self::script::Trigger;
use super::connection::StoreDriver;
use crate::capture::tagged::{TableColumn, no_such_table, quoted};
use crate::capture::{
    CaptureBackend, CapturedTable, Note, OpenNote, SavedRow, TaggedTriggers, TriggerState,
    Triggers, unquoted_parts,
};
use crate::connection::{AnyModel, Driver, QueryFuture, ResultFuture, Session, load_value};
use crate::error::Result;
use crate::sql::{NamedStatement, Sql, statements};
use crate::write::TableSql;

statements! {
    /// No rollback undoes it. It also closes the note of a statement that was cut short.
    SET_CONTEXT = "SET @thorn_context = :context, @thorn_hooked = NULL";
}

pub(super) struct MysqlTriggers;

/// The triggers that the table should have, or `None` if there is no such table.
async fn wanted(session: &mut dyn Session, table: &CapturedTable) -> Result<Option<[Trigger; 4]>> {
    let columns = catalog::columns(session, &table.name).await?;
    let mut changes = "thorn_changes".to_owned();
    if unquoted_parts(&table.name).len() > 1 {
        let home: String = load_value(session, &Sql::new("SELECT database()").uncached()).await?;
        changes = format!("{}.{changes}", quoted(&home));
    }
    Ok((!columns.is_empty()).then(|| script::triggers(table, &columns, &changes)))
}

async fn are_present(session: &mut dyn Session, table: &CapturedTable) -> Result<bool> {
    let found = catalog::triggers(session, &table.name).await?;
    for name in script::trigger_names(table) {
        if found.iter().all(|found| found.name != name) && !is_hidden(session, table, &name).await {
            return Ok(false);
        }
    }
    Ok(true)
}

/// Whether the trigger is there, but this account may not see it. The error then names the privilege.
async fn is_hidden(session: &mut dyn Session, table: &CapturedTable, trigger: &str) -> bool {
    let show = format!("SHOW CREATE TRIGGER {}", script::qualified(table, trigger));
    let shown = session.query_sql(&Sql::new(show).uncached(), &mut |_| Ok(())).await;
    matches!(shown, Err(DieselError::DatabaseError(_, info)) if info.message().contains("TRIGGER"))
}

async fn state(session: &mut dyn Session, table: &CapturedTable) -> Result<TriggerState> {
    let are_present = are_present(session, table).await?;
    let Some(wanted) = wanted(session, table).await?.filter(|_| are_present) else {
        return Ok(TriggerState::Missing);
    };
    let found = catalog::triggers(session, &table.name).await?;
    let mut state = TriggerState::Current;
    for trigger in &wanted {
        let found = found.iter().find(|found| found.name == trigger.name);
        match found.and_then(|found| found.start.as_ref()) {
            Some(start) if start.starts_with(&trigger.label) => {}
            Some(_) => state = TriggerState::Drifted,
            None => return Ok(TriggerState::Hidden),
        }
    }
    Ok(state)
}

/// It is a prepared statement, since Diesel takes three round trips for a batch.
async fn set_note(session: &mut dyn Session, note: Option<String>) -> QueryResult<()> {
    session.execute_sql(&Sql::new("SET @thorn_hooked = ?").bind(note)).await.map(drop)
}

async fn limits(session: &mut dyn Session, table: &CapturedTable) -> Result<Vec<String>> {
    let resource = &table.resource;
    let mut limits = vec![format!(
        "the server runs no trigger for a TRUNCATE of {resource}, which so gives no events; use DELETE"
    )];
    for cascade in catalog::cascades(session, &table.name).await? {
        limits.push(format!(
            "the server runs no trigger for the rows of {resource} that its foreign key {} changes \
             with those of {}, which so give no events; write to {resource} first",
            cascade.name, cascade.parent
        ));
    }
    Ok(limits)
}

impl Triggers for MysqlTriggers {
    fn install_script<'c>(
        &self,
        session: &'c mut dyn Session,
        table: &'c CapturedTable,
        former: Option<&'c CapturedTable>,
    ) -> ResultFuture<'c, String> {
        Box::pin(async move {
            let triggers = wanted(session, table).await?.ok_or_else(|| no_such_table(table))?;
            // A table that this one has replaced may still have triggers of these names.
            let elsewhere = catalog::triggers_of_others(session, &table.name).await?;
            let has_strays = triggers
                .iter()
                .any(|trigger| elsewhere.iter().any(|other| other.name == trigger.name));
            let first = if has_strays { script::removal(table) } else { String::new() };
            Ok(first + &script::install(table, &triggers, former))
        })
    }

    fn removal_script(&self, table: &CapturedTable) -> String {
        script::removal(table)
    }

    fn are_present<'c>(
        &self,
        session: &'c mut dyn Session,
        table: &'c CapturedTable,
    ) -> ResultFuture<'c, bool> {
        Box::pin(are_present(session, table))
    }

    fn state<'c>(
        &self,
        session: &'c mut dyn Session,
        table: &'c CapturedTable,
    ) -> ResultFuture<'c, TriggerState> {
        Box::pin(state(session, table))
    }

    fn limits<'c>(
        &self,
        session: &'c mut dyn Session,
        table: &'c CapturedTable,
    ) -> ResultFuture<'c, Vec<String>> {
        Box::pin(limits(session, table))
    }

    fn set_context(&self) -> &'static NamedStatement {
        &SET_CONTEXT
    }

    fn open_note<'c>(
        &self,
        session: &'c mut dyn Session,
        note: &'c Note,
    ) -> QueryFuture<'c, Option<OpenNote>> {
        Box::pin(async move {
            set_note(session, Some(format!("{}={}", note.resource, note.events))).await?;
            Ok(Some(OpenNote { last_change: 0 }))
        })
    }

    fn close_note<'c>(
        &self,
        session: &'c mut dyn Session,
        _: &'c Note,
        _: &'c OpenNote,
    ) -> QueryFuture<'c, ()> {
        Box::pin(set_note(session, None))
    }

    fn tagged(&self) -> Option<&'static dyn TaggedTriggers> {
        Some(&Self)
    }
}

impl TaggedTriggers for MysqlTriggers {
    fn columns<'c>(
        &self,
        session: &'c mut dyn Session,
        table: &'c str,
    ) -> ResultFuture<'c, Vec<TableColumn>> {
        Box::pin(catalog::columns(session, table))
    }

    fn find_table<'c>(
        &self,
        session: &'c mut dyn Session,
        table: &'c CapturedTable,
    ) -> ResultFuture<'c, Option<String>> {
        Box::pin(async move {
            let [trigger, ..] = script::trigger_names(table);
            let elsewhere = catalog::triggers_of_others(session, &table.name).await?;
            let found = elsewhere.into_iter().find(|other| other.name == trigger);
            Ok(found.map(|found| script::qualified(table, &found.table_name)))
        })
    }

    fn tag(&self, column: &TableColumn) -> String {
        script::tag_if_small(column, &column.quoted())
    }

    fn literal(&self, column: &TableColumn, tagged: &str) -> Result<String> {
        decode::literal(column, tagged)
    }

    /// With `IGNORE`, a column that has no default gets the zero that `ADD COLUMN` gives it too.
    fn default_script(&self, table: &str, column: &TableColumn) -> String {
        format!(
            "CREATE TEMPORARY TABLE thorn_default SELECT {} FROM {table} LIMIT 0;
            INSERT IGNORE INTO thorn_default VALUES ()",
            column.quoted()
        )
    }

    fn drop_default(&self) -> &'static str {
        "DROP TEMPORARY TABLE IF EXISTS thorn_default"
    }

    /// The triggers stay, since they fail no write and no migration.
    fn suspend_script(&self, _: &CapturedTable) -> Option<String> {
        None
    }

    fn around_migration(&self) -> [&'static str; 2] {
        ["SET @thorn_context = 'muted'", "SET @thorn_context = NULL"]
    }
}

macro_rules! capture_backend {
    ($backend:ident) => {
        impl CaptureBackend for $backend {
            fn driver(session: &mut dyn Session) -> Option<&mut dyn Driver<Self>> {
                <Self as StoreDriver>::of(session)
            }

            fn decode_rows<'c>(
                driver: &'c mut dyn Driver<Self>,
                table: &'c TableSql<Self>,
                rows: &'c [SavedRow<'c>],
            ) -> ResultFuture<'c, Vec<AnyModel>> {
                Box::pin(decode::decode_rows(driver, table, rows))
            }
        }
    };
}

capture_backend!(Mysql);
capture_backend!(Mariadb);
