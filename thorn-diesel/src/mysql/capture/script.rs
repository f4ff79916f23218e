//! The text of a table's triggers. They save each value in a text form that is exact, and that does
//! not depend on the writer's character set or time zone.

use crate::capture::tagged::{TableColumn, columns_json, quoted};
use crate::capture::{CapturedTable, MAX_UNREAD_BYTES, fingerprint};
use crate::store::SavedAction;

const OPERATIONS: [(&str, SavedAction); 3] = [
    ("insert", SavedAction::Create),
    ("update", SavedAction::Update),
    ("delete", SavedAction::Delete),
];

/// The end of the name of a fourth trigger, which only notes that an insert has begun.
const INSERTING: &str = "inserting";

/// The clock stands still within a statement.
const STATEMENT: &str = "concat(connection_id(), ' ', utc_timestamp(6))";

/// The most bytes of a column that the model reads. No string can be longer than a packet, and a
/// worker must be able to read both rows in one.
const ROOM: &str = "(@@max_allowed_packet - 65536.0 - length(thorn_old) - length(thorn_new)) / 2";

pub(super) struct Trigger {
    pub name: String,
    /// The label of its body, which differs if anything in the body does.
    pub label: String,
    /// When it runs, such as `AFTER update`.
    event: String,
    body: String,
}

/// `changes` is the name of `thorn_changes`, as seen from the table's database.
pub(super) fn triggers(
    table: &CapturedTable,
    columns: &[TableColumn],
    changes: &str,
) -> [Trigger; 4] {
    let trigger = |suffix: &str, event: String, body: String| {
        let label = format!("thorn_{}", fingerprint(&body));
        Trigger { name: trigger_name(table, suffix), label, event, body }
    };
    let [insert, update, delete] = OPERATIONS.map(|(operation, action)| {
        trigger(operation, format!("AFTER {operation}"), body(table, columns, changes, action))
    });
    let note_insert = format!("BEGIN SET {} = {STATEMENT}; END", inserting(table));
    [insert, update, delete, trigger(INSERTING, "BEFORE insert".to_owned(), note_insert)]
}

/// The variable that has the last statement which began to insert into the table.
fn inserting(table: &CapturedTable) -> String {
    format!("@thorn_inserting_{}", fingerprint(&table.resource))
}

/// An upsert runs the update trigger even for a row that it leaves alone, as `do_nothing` does with
/// each. These statements tell such a row, of which nothing is saved.
fn find_if_left_alone(table: &CapturedTable, columns: &[TableColumn]) -> String {
    let compare = |column: &TableColumn| {
        format!(
            "                SET thorn_is_left_alone = thorn_is_left_alone
                    AND CAST(old.{0} AS BINARY) <=> CAST(new.{0} AS BINARY);\n",
            column.quoted()
        )
    };
    let unsaved = columns.iter().filter(|column| !table.saves(&column.name));
    format!(
        "            IF CAST({} AS BINARY) = CAST(thorn_statement AS BINARY) THEN
                SET thorn_is_left_alone = thorn_old = thorn_new;
{}            END IF;\n",
        inserting(table),
        String::from_iter(unsaved.map(compare))
    )
}

/// The handler keeps writes working when a migration has dropped a column or changed its type. It
/// ends before the insert, whose failure must fail the write.
fn body(
    table: &CapturedTable,
    columns: &[TableColumn],
    changes: &str,
    action: SavedAction,
) -> String {
    let mut appends = String::new();
    if action != SavedAction::Create {
        appends.extend(columns.iter().map(|column| append(table, column, "old")));
    }
    if action != SavedAction::Delete {
        appends.extend(columns.iter().map(|column| append(table, column, "new")));
    }
    if action == SavedAction::Update {
        appends += &find_if_left_alone(table, columns);
    }
    let save = save(table, columns, changes, action);
    format!(
        "BEGIN
    DECLARE thorn_old, thorn_new, thorn_value LONGTEXT CHARACTER SET ascii DEFAULT '';
    DECLARE thorn_hooked TEXT CHARACTER SET utf8mb4 COLLATE utf8mb4_bin DEFAULT @thorn_hooked;
    DECLARE thorn_statement TEXT CHARACTER SET ascii DEFAULT {STATEMENT};
    DECLARE thorn_id BIGINT;
    DECLARE thorn_is_left_alone BOOLEAN DEFAULT FALSE;
    IF NOT (CAST(@thorn_context AS BINARY) <=> _binary 'muted') THEN
        BEGIN
            DECLARE CONTINUE HANDLER FOR SQLEXCEPTION, SQLWARNING SET thorn_value = 'u';
{appends}        END;
        IF NOT thorn_is_left_alone THEN
{save}
        END IF;
    END IF;
END"
    )
}

/// `REPLACE` deletes the row with the same key before any other, and then inserts. The two are saved
/// as the update that a hooked statement gives, for which the first delete is kept in variables.
fn save(
    table: &CapturedTable,
    columns: &[TableColumn],
    changes: &str,
    action: SavedAction,
) -> String {
    let insert = insert(table, columns, changes, action);
    let variable = format!("@thorn_deleted_{}", fingerprint(&table.resource));
    let key = |row: &str| {
        let places = (1..).zip(columns).filter(|(_, column)| column.key_place > 0);
        let value = |(place, _)| {
            format!(", substring_index(substring_index({row}, ',', {}), ',', -1)", place + 1)
        };
        format!("concat_ws(',', thorn_statement{})", String::from_iter(places.map(value)))
    };
    match action {
        _ if columns.iter().all(|column| column.key_place == 0) => insert,
        SavedAction::Delete => format!(
            "{insert}
        IF NOT (instr(CAST({variable} AS BINARY), CAST(thorn_statement AS BINARY)) <=> 1) THEN
            SET {variable} = {}, {variable}_id = last_insert_id();
        END IF;",
            key("thorn_old")
        ),
        SavedAction::Create => format!(
            "        IF CAST({variable} AS BINARY) = CAST({} AS BINARY) THEN
            SET thorn_id = {variable}_id;
            UPDATE {changes} SET action = {}, new_row = substr(thorn_new, 2) WHERE id = thorn_id;
            SET thorn_id = IF(row_count() = 1, thorn_id, NULL);
        END IF;
        SET {variable} = NULL;
        IF thorn_id IS NULL THEN
{insert}
        END IF;",
            key("thorn_new"),
            SavedAction::Update
        ),
        SavedAction::Update | SavedAction::Event => insert,
    }
}

fn insert(
    table: &CapturedTable,
    columns: &[TableColumn],
    changes: &str,
    action: SavedAction,
) -> String {
    let resource = literal(&table.resource);
    let header = literal(&format!(r#"{{"columns":{},"statement":""#, columns_json(columns)));
    format!(
        r#"        INSERT INTO {changes} (resource, action, created_at, context, `columns`, old_row, new_row)
        VALUES ({resource}, {action}, timestampdiff(MICROSECOND, '1970-01-01', utc_timestamp(6)),
            @thorn_context,
            concat({header}, thorn_statement,
                IF(substring_index(thorn_hooked, '=', 1) = {resource},
                    concat('","hooked":"', substring_index(thorn_hooked, '=', -1)), ''), '"}}'),
            IF(length(thorn_old) > 0, substr(thorn_old, 2), NULL),
            IF(length(thorn_new) > 0, substr(thorn_new, 2), NULL));"#
    )
}

/// The statements that add a column's value to `thorn_old` or `thorn_new`.
fn append(table: &CapturedTable, column: &TableColumn, row: &str) -> String {
    let value = format!("{row}.{}", column.quoted());
    let tagged = if table.saves(&column.name) {
        format!("IF(length({}) > {ROOM}, 'u', {})", text_of(column, &value), tag(column, &value))
    } else {
        tag_if_small(column, &value)
    };
    format!(
        "            SET thorn_value = {tagged};
            SET thorn_{row} = concat(thorn_{row}, ',', thorn_value);\n"
    )
}

pub(super) fn tag_if_small(column: &TableColumn, value: &str) -> String {
    format!("IF(length({value}) > {MAX_UNREAD_BYTES}, 'u', {})", tag(column, value))
}

fn tag(column: &TableColumn, value: &str) -> String {
    let tag = if column.kind == "bytes" { 'b' } else { 't' };
    format!("coalesce(concat('{tag}', hex({})), 'n')", text_of(column, value))
}

fn text_of(column: &TableColumn, value: &str) -> String {
    match column.kind.as_str() {
        "bytes" => format!("CAST({value} AS BINARY)"),
        // A `FLOAT` is written with six digits, and a `DOUBLE` with all that it needs.
        "double" => format!("CONVERT({value} + 0e0 USING utf8mb4)"),
        "timestamp" => format!("CONVERT(unix_timestamp({value}) USING utf8mb4)"),
        _ => format!("CONVERT({value} USING utf8mb4)"),
    }
}

/// It means the same in any character set and `sql_mode`.
fn literal(text: &str) -> String {
    if text.is_ascii() && !text.contains(['\\', '\'']) {
        return format!("'{text}'");
    }
    format!("_utf8mb4 X'{}'", String::from_iter(text.bytes().map(|byte| format!("{byte:02X}"))))
}

fn trigger_name(table: &CapturedTable, operation: &str) -> String {
    format!("{}_{operation}", table.object_name())
}

pub(super) fn trigger_names(table: &CapturedTable) -> [String; 4] {
    let [insert, update, delete] = OPERATIONS.map(|(operation, _)| operation);
    [insert, update, delete, INSERTING].map(|suffix| trigger_name(table, suffix))
}

/// The quoted name of a trigger or table in the database of `table`.
pub(super) fn qualified(table: &CapturedTable, name: &str) -> String {
    let schema = table.name.rfind("`.`").map_or("", |dot| &table.name[..dot + 2]);
    format!("{schema}{}", quoted(name))
}

/// The lock keeps writers out while a trigger is gone.
///
/// Without the label after `END`, MySQL stores the `;` as part of the body, and cannot load a dump of it.
pub(super) fn install(
    table: &CapturedTable,
    triggers: &[Trigger],
    former: Option<&CapturedTable>,
) -> String {
    let replace = |Trigger { name, label, event, body }: &Trigger| {
        let name = qualified(table, name);
        format!(
            "DROP TRIGGER IF EXISTS {name};\n\
             CREATE TRIGGER {name} {event} ON {} FOR EACH ROW {label}: {body} {label};\n",
            table.name
        )
    };
    let replacements = String::from_iter(triggers.iter().map(replace));
    let removal = former.map(removal).unwrap_or_default();
    format!("LOCK TABLES {} WRITE;\n{removal}{replacements}UNLOCK TABLES;\n", table.name)
}

pub(super) fn removal(table: &CapturedTable) -> String {
    let drop = |name: String| format!("DROP TRIGGER IF EXISTS {};\n", qualified(table, &name));
    trigger_names(table).map(drop).concat()
}
