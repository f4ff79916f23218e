//! The text of a table's triggers. They save each value with its storage class, since SQLite's JSON
//! functions round floats and refuse blobs.

use crate::capture::tagged::{TableColumn, columns_json};
use crate::capture::{CapturedTable, MAX_UNREAD_BYTES};
use crate::store::SavedAction;

const OPERATIONS: [(&str, SavedAction); 3] = [
    ("insert", SavedAction::Create),
    ("update", SavedAction::Update),
    ("delete", SavedAction::Delete),
];

/// SQLite's clock stops at milliseconds. Rounding up keeps a change from seeming older than a
/// subscription that was made just before it.
const NOW: &str = "CAST((julianday('now') - 2440587.5) * 86400000 + 1.5 AS INTEGER) * 1000";

/// The clock stands still within a statement. Each saved change adds one to both of the counts, but
/// the statement's own rows are counted only when it ends.
const STATEMENT: &str = "strftime('%s%f', 'now') || ' ' || \
    (total_changes() - (SELECT coalesce(max(id), 0) FROM thorn_changes))";

/// How a header starts while its update waits for that of `diesel_manage_updated_at`.
const AWAITING: &str = r#"{"awaiting":true,"#;

pub(super) struct Script<'a> {
    pub table: &'a CapturedTable,
    pub columns: &'a [TableColumn],
    /// The name of the trigger that Diesel's `diesel_manage_updated_at` has put on the table.
    pub updated_at_trigger: Option<String>,
}

impl Script<'_> {
    /// The three `CREATE TRIGGER` statements.
    pub fn create_triggers(&self) -> [String; 3] {
        OPERATIONS.map(|(operation, action)| {
            let body = match &self.updated_at_trigger {
                Some(trigger) if action == SavedAction::Update => self.save_two_updates(trigger),
                _ => self.save(action, "'{'"),
            };
            format!(
                "CREATE TRIGGER {} AFTER {operation} ON {}\n\
                 WHEN (SELECT context FROM thorn_meta) IS NOT 'muted' BEGIN\n{body};\nEND",
                trigger_name(self.table, operation),
                self.table.name
            )
        })
    }

    /// `opening` is an expression for the start of the header.
    fn save(&self, action: SavedAction, opening: &str) -> String {
        let old = if action == SavedAction::Create { "NULL".to_owned() } else { self.row("old") };
        let new = if action == SavedAction::Delete { "NULL".to_owned() } else { self.row("new") };
        let columns = columns_json(self.columns).replace('\'', "''");
        let resource = &self.table.resource;
        format!(
            "    INSERT INTO thorn_changes (resource, action, created_at, context, columns, old_row, new_row)
    SELECT '{resource}', {action}, {NOW},
        (SELECT context FROM thorn_meta),
        {opening} || '\"columns\":{columns},\"statement\":\"'
        || {STATEMENT} || '\"}}',
        {old},
        {new}"
        )
    }

    /// Diesel's trigger follows an update that keeps `updated_at` with a second one that sets it. The
    /// first is saved as awaiting the second, which then only replaces its new row.
    fn save_two_updates(&self, trigger: &str) -> String {
        let opening = format!(
            "CASE WHEN old.updated_at IS new.updated_at
            AND EXISTS (SELECT 1 FROM sqlite_master WHERE name = '{}')
            THEN '{AWAITING}' ELSE '{{' END",
            trigger.replace('\'', "''")
        );
        format!(
            "    UPDATE thorn_changes SET columns = '{{' || substr(columns, {rest}), new_row = {new}
    WHERE id = (SELECT max(id) FROM thorn_changes) AND resource = '{resource}'
        AND substr(columns, 1, {length}) = '{AWAITING}' AND new_row = {old};
{save}
    WHERE changes() = 0",
            length = AWAITING.len(),
            rest = AWAITING.len() + 1,
            resource = self.table.resource,
            old = self.row("old"),
            new = self.row("new"),
            save = self.save(SavedAction::Update, &opening),
        )
    }

    /// An expression for the tagged values of `old` or `new`.
    fn row(&self, row: &str) -> String {
        let tagged = |column: &TableColumn| {
            let value = format!("{row}.{}", column.quoted());
            if self.table.saves(&column.name) { tag(&value) } else { tag_if_small(&value) }
        };
        let join = |parts: Vec<String>| parts.join("\n        || ',' || ");
        // An expression can be only 1,000 operators deep.
        let group = |some: &[TableColumn]| format!("({})", join(some.iter().map(tagged).collect()));
        join(self.columns.chunks(50).map(group).collect())
    }
}

fn tag(value: &str) -> String {
    format!(
        "CASE typeof({value}) WHEN 'null' THEN 'n' WHEN 'integer' THEN 'i' || {value} \
         WHEN 'real' THEN 'r' || printf('%!.20e', {value}) WHEN 'text' THEN 't' || hex({value}) \
         ELSE 'b' || hex({value}) END"
    )
}

/// `length` would count all characters of a large text.
pub(super) fn tag_if_small(value: &str) -> String {
    let start = format!("substr({value}, 1, {})", MAX_UNREAD_BYTES + 1);
    format!("CASE WHEN length({start}) > {MAX_UNREAD_BYTES} THEN 'u' ELSE {} END", tag(value))
}

fn trigger_name(table: &CapturedTable, operation: &str) -> String {
    format!("thorn_capture_{}_{operation}", table.resource)
}

pub(super) fn trigger_names(table: &CapturedTable) -> [String; 3] {
    OPERATIONS.map(|(operation, _)| trigger_name(table, operation))
}

pub(super) fn removal(table: &CapturedTable) -> String {
    trigger_names(table).map(|name| format!("DROP TRIGGER IF EXISTS {name};\n")).concat()
}

/// Replaces the triggers by ones that name no column, and refuse each write. See `up_2.sql`.
pub(super) fn suspension(table: &CapturedTable) -> String {
    let refusing = OPERATIONS.map(|(operation, _)| {
        format!(
            "CREATE TRIGGER {} BEFORE {operation} ON {} BEGIN \
             INSERT INTO thorn_refusal VALUES (NULL); END;\n",
            trigger_name(table, operation),
            table.name
        )
    });
    removal(table) + &refusing.concat()
}
