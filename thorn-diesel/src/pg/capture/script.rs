//! The scripts that install and remove a table's triggers. `install.sql` makes the function in
//! `trigger_function.sql`, and the triggers that call it.

use super::catalog::Attribute;
use crate::capture::{CapturedTable, MAX_UNREAD_BYTES, fingerprint};

const INSTALL: &str = include_str!("install.sql");
const FUNCTION: &str = include_str!("trigger_function.sql");

/// The function's text, but for the name of Thorn's schema, which the database puts in.
pub(super) struct Function {
    resource: String,
    /// The columns of variable length that the model does not need.
    unread: Vec<String>,
}

impl Function {
    /// With no `attributes`, as for a table that is yet to be made, it saves all columns.
    pub fn new(table: &CapturedTable, attributes: &[Attribute]) -> Self {
        let needed = super::catalog::needed(attributes, |name| table.saves(name));
        let unread = attributes.iter().filter(|own| own.can_be_large && !needed.contains(own));
        Self {
            resource: table.resource.clone(),
            unread: unread.map(|attribute| attribute.name.clone()).collect(),
        }
    }

    /// The first line of its text, which differs if anything else does.
    pub fn label(&self) -> String {
        self.text().lines().next().unwrap_or_default().to_owned()
    }

    fn text(&self) -> String {
        let omissions = String::from_iter(self.unread.iter().map(|column| omission(column)));
        let unread = Vec::from_iter(self.unread.iter().map(|column| literal(column))).join(", ");
        let version = fingerprint(&format!("{FUNCTION}{omissions}").replace('\r', ""));
        FUNCTION
            .replace("{version}", &version)
            .replace("{resource}", &literal(&self.resource))
            .replace("{unread}", &format!("ARRAY[{unread}]::text[]"))
            .replace("{omissions}", &omissions)
    }
}

/// `pg_column_size` does not read a value that is stored apart from its row.
fn omission(column: &str) -> String {
    let field = identifier(column);
    format!(
        "
        BEGIN
            IF greatest(pg_column_size(OLD.{field}), pg_column_size(NEW.{field})) > {MAX_UNREAD_BYTES} THEN
                {}
                OLD.{field} := NULL;
                NEW.{field} := NULL;
            END IF;
        EXCEPTION WHEN OTHERS THEN
        END;",
        mark_of_omission(column)
    )
}

/// The line that a function has if it can leave this column out.
pub(super) fn mark_of_omission(column: &str) -> String {
    format!("omitted := array_append(omitted, {});", literal(column))
}

pub(super) fn install(table: &CapturedTable, function: &Function) -> String {
    INSTALL
        .replace("{table}", &literal(&table.name))
        .replace("{function}", &literal(&table.object_name()))
        .replace("{body}", &function.text())
}

/// The triggers of format 1 call a function that all tables share, and so are dropped by name.
pub(super) fn removal(table: &CapturedTable) -> String {
    format!(
        r#"DROP FUNCTION IF EXISTS {function}() CASCADE;
DO $thorn_remove$ BEGIN
    IF EXISTS (SELECT FROM pg_trigger
        WHERE tgrelid = to_regclass({quoted_name}) AND tgfoid = to_regproc('thorn_capture'))
    THEN
        DROP TRIGGER IF EXISTS "!thorn_capture" ON {name};
        DROP TRIGGER IF EXISTS thorn_capture_truncate ON {name};
    END IF;
END $thorn_remove$;
"#,
        function = identifier(&table.object_name()),
        quoted_name = literal(&table.name),
        name = table.name,
    )
}

pub(super) fn identifier(name: &str) -> String {
    format!("\"{}\"", name.replace('"', "\"\""))
}

/// It means the same with any `standard_conforming_strings`.
fn literal(text: &str) -> String {
    let prefix = if text.contains('\\') { "E" } else { "" };
    format!("{prefix}'{}'", text.replace('\\', "\\\\").replace('\'', "''"))
}
