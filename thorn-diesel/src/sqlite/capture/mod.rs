//! Triggers on SQLite. They name the table's columns, and so drift when those change.

mod catalog;
mod decode;
mod script;

use std::any::Any;

use diesel::SqliteConnection;
use diesel::sqlite::Sqlite;

use self::catalog::Trigger;
use self::script::Script;
use crate::capture::tagged::{TableColumn, no_such_table, quoted};
use crate::capture::{
    CaptureBackend, CapturedTable, Note, OpenNote, SavedRow, TaggedTriggers, TriggerState, Triggers,
};
use crate::connection::{AnyModel, Driver, QueryFuture, ResultFuture, Session, load_column};
use crate::error::Result;
use crate::sql::{NamedStatement, Sql, statements};
use crate::write::TableSql;

statements! {
    /// One row can serve all, because only one connection writes at a time, and it clears the
    /// context before it commits.
    SET_CONTEXT = "UPDATE thorn_meta SET context = :context";
}

/// A temporary trigger is its connection's alone, and fires before the one that refuses the write.
const ALLOW_WRITES: &str = "
    CREATE TEMP TRIGGER IF NOT EXISTS thorn_migrating INSTEAD OF INSERT ON main.thorn_refusal
    BEGIN SELECT RAISE(IGNORE); END";

/// A hooked statement adds its note afterwards, to the changes that have appeared meanwhile. It holds
/// the write lock, so those are its own.
const SELECT_LAST_CHANGE_IF_CAPTURING: &str = "
    SELECT (SELECT coalesce(max(id), 0) FROM thorn_changes)
    FROM thorn_registry WHERE kind = 'trigger'
    LIMIT 1";

const ADD_NOTE: &str = r#"
    UPDATE thorn_changes SET columns = rtrim(columns, '}') || ',"hooked":"' || ? || '"}'
    WHERE id > ? AND resource = ? AND columns LIKE '{%'"#;

pub(super) struct SqliteTriggers;

fn create_triggers(table: &CapturedTable, columns: &[TableColumn], all: &[Trigger]) -> [String; 3] {
    let mut names = all.iter().map(|trigger| trigger.name.clone());
    let updated_at_trigger = names.find(|name| name.starts_with("__diesel_manage_updated_at_"));
    Script { table, columns, updated_at_trigger }.create_triggers()
}

fn has_all(table: &CapturedTable, triggers: &[Trigger]) -> bool {
    script::trigger_names(table).iter().all(|name| triggers.iter().any(|found| found.name == *name))
}

async fn state(session: &mut dyn Session, table: &CapturedTable) -> Result<TriggerState> {
    let columns = catalog::columns(session, &table.name).await?;
    let triggers = catalog::triggers(session, &table.name).await?;
    let names = script::trigger_names(table);
    let is_own = |trigger: &Trigger| names.contains(&trigger.name);
    if !has_all(table, &triggers) {
        return Ok(TriggerState::Missing);
    }
    // Thorn's must fire first, to save a change before a trigger of the user's changes the row again.
    let newest = &triggers[..names.len()];
    // A migration file may have been saved with other line ends.
    let is_stored = |wanted: &String| {
        newest.iter().any(|found| found.sql.split_whitespace().eq(wanted.split_whitespace()))
    };
    let column_names = Vec::from_iter(columns.iter().map(|column| &column.name));
    let format_1_header = format!("'{}'", serde_json::json!(column_names));
    Ok(if create_triggers(table, &columns, &triggers).iter().all(is_stored) {
        TriggerState::Current
    } else if newest.iter().all(|found| is_own(found) && found.sql.contains(&format_1_header)) {
        TriggerState::Working
    } else {
        TriggerState::Drifted
    })
}

impl Triggers for SqliteTriggers {
    fn install_script<'c>(
        &self,
        session: &'c mut dyn Session,
        table: &'c CapturedTable,
        former: Option<&'c CapturedTable>,
    ) -> ResultFuture<'c, String> {
        Box::pin(async move {
            let columns = catalog::columns(session, &table.name).await?;
            if columns.is_empty() {
                return Err(no_such_table(table));
            }
            let triggers = catalog::triggers(session, &table.name).await?;
            let statements = create_triggers(table, &columns, &triggers);
            let removal = String::from_iter(former.into_iter().chain([table]).map(script::removal));
            Ok(format!("{removal}{};\n", statements.join(";\n")))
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
        Box::pin(async move { Ok(has_all(table, &catalog::triggers(session, &table.name).await?)) })
    }

    fn state<'c>(
        &self,
        session: &'c mut dyn Session,
        table: &'c CapturedTable,
    ) -> ResultFuture<'c, TriggerState> {
        Box::pin(state(session, table))
    }

    fn see_replaced_rows(&self) -> bool {
        false
    }

    fn set_context(&self) -> &'static NamedStatement {
        &SET_CONTEXT
    }

    fn open_note<'c>(
        &self,
        session: &'c mut dyn Session,
        _: &'c Note,
    ) -> QueryFuture<'c, Option<OpenNote>> {
        Box::pin(async move {
            let select = Sql::new(SELECT_LAST_CHANGE_IF_CAPTURING);
            let last_change = load_column(session, &select).await?.pop();
            Ok(last_change.map(|last_change| OpenNote { last_change }))
        })
    }

    fn close_note<'c>(
        &self,
        session: &'c mut dyn Session,
        note: &'c Note,
        open: &'c OpenNote,
    ) -> QueryFuture<'c, ()> {
        let update =
            Sql::new(ADD_NOTE).bind(&note.events).bind(open.last_change).bind(note.resource);
        Box::pin(async move { session.execute_sql(&update).await.map(drop) })
    }

    fn tagged(&self) -> Option<&'static dyn TaggedTriggers> {
        Some(&Self)
    }
}

impl TaggedTriggers for SqliteTriggers {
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
            Ok(catalog::table_of(session, &trigger).await?.as_deref().map(quoted))
        })
    }

    fn tag(&self, column: &TableColumn) -> String {
        script::tag_if_small(&column.quoted())
    }

    fn literal(&self, _: &TableColumn, tagged: &str) -> Result<String> {
        decode::literal(tagged)
    }

    /// A column whose type is the name of an affinity has that affinity.
    fn default_script(&self, _: &str, column: &TableColumn) -> String {
        format!(
            "CREATE TEMP TABLE thorn_default ({} {} DEFAULT {});
            INSERT INTO thorn_default DEFAULT VALUES",
            column.quoted(),
            column.kind,
            column.constant_default.as_deref().unwrap_or("NULL"),
        )
    }

    fn drop_default(&self) -> &'static str {
        "DROP TABLE IF EXISTS temp.thorn_default"
    }

    fn suspend_script(&self, table: &CapturedTable) -> Option<String> {
        Some(script::suspension(table))
    }

    fn around_migration(&self) -> [&'static str; 2] {
        [ALLOW_WRITES, "DROP TRIGGER IF EXISTS temp.thorn_migrating"]
    }
}

impl CaptureBackend for Sqlite {
    fn driver(session: &mut dyn Session) -> Option<&mut dyn Driver<Sqlite>> {
        Some((session as &mut dyn Any).downcast_mut::<SqliteConnection>()?)
    }

    fn decode_rows<'c>(
        driver: &'c mut dyn Driver<Sqlite>,
        table: &'c TableSql<Sqlite>,
        rows: &'c [SavedRow<'c>],
    ) -> ResultFuture<'c, Vec<AnyModel>> {
        Box::pin(decode::decode_rows(driver, table, rows))
    }
}
