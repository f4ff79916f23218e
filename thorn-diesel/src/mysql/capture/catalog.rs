//! What `information_schema` says about a table's columns, triggers and foreign keys.

use crate::capture::tagged::TableColumn;
use crate::capture::unquoted_parts;
use crate::connection::{Session, load_rows};
use crate::error::Result;
use crate::sql::{FromRow, Sql, row_struct};

/// MariaDB gives a default as SQL, and MySQL as its value, with an `extra` if it is an expression.
const SELECT_COLUMNS: &str = "
    SELECT CAST(c.column_name AS CHAR) AS name,
        CASE WHEN data_type IN ('tinyint', 'smallint', 'mediumint', 'int', 'bigint')
                THEN IF(column_type LIKE '%unsigned%', 'unsigned', 'signed')
            WHEN data_type = 'year' THEN 'unsigned'
            WHEN data_type IN ('float', 'double') THEN 'double'
            WHEN data_type IN ('decimal', 'date', 'time', 'datetime', 'timestamp')
                THEN CAST(data_type AS CHAR)
            WHEN character_set_name IS NOT NULL OR data_type IN ('json', 'uuid', 'inet4', 'inet6')
                THEN 'text'
            ELSE 'bytes' END AS kind,
        CAST(coalesce((
            SELECT seq_in_index FROM information_schema.statistics s
            WHERE s.table_schema = coalesce(?, database()) AND s.table_name = ?
                AND s.index_name = 'PRIMARY' AND s.column_name = c.column_name
        ), 0) AS SIGNED) AS key_place,
        CASE WHEN lower(extra) LIKE '%generated%' OR lower(extra) LIKE '%auto_increment%' THEN NULL
            WHEN version() LIKE '%MariaDB%' AND column_default NOT REGEXP '^(NULL$|b?''|[-0-9])' THEN NULL
            ELSE CAST(coalesce(column_default, 'NULL') AS CHAR) END AS constant_default
    FROM information_schema.columns c
    WHERE c.table_schema = coalesce(?, database()) AND c.table_name = ?
    ORDER BY c.ordinal_position";

const SELECT_TRIGGERS: &str = "
    SELECT CAST(trigger_name AS CHAR) AS name, CAST(left(action_statement, 100) AS CHAR) AS start
    FROM information_schema.triggers
    WHERE event_object_schema = coalesce(?, database()) AND event_object_table = ?";

const SELECT_TRIGGERS_OF_OTHERS: &str = "
    SELECT CAST(trigger_name AS CHAR) AS name, CAST(event_object_table AS CHAR) AS table_name
    FROM information_schema.triggers
    WHERE event_object_schema = coalesce(?, database()) AND event_object_table <> ?";

const SELECT_CASCADES: &str = "
    SELECT CAST(constraint_name AS CHAR) AS name, CAST(referenced_table_name AS CHAR) AS parent
    FROM information_schema.referential_constraints
    WHERE constraint_schema = coalesce(?, database()) AND table_name = ?
        AND (delete_rule IN ('CASCADE', 'SET NULL') OR update_rule IN ('CASCADE', 'SET NULL'))
    ORDER BY 1";

row_struct! {
    pub(super) struct Trigger {
        pub name: String,
        /// Of its body, which MariaDB shows only to an account that has the `TRIGGER` privilege.
        pub start: Option<String>,
    }
}

row_struct! {
    pub(super) struct OtherTrigger {
        pub name: String,
        pub table_name: String,
    }
}

row_struct! {
    /// A foreign key that changes the table's rows when those of its parent change.
    pub(super) struct Cascade {
        pub name: String,
        pub parent: String,
    }
}

/// The columns in order, or none if there is no such table.
pub(super) async fn columns(session: &mut dyn Session, table: &str) -> Result<Vec<TableColumn>> {
    about(session, SELECT_COLUMNS, table).await
}

/// MySQL lists them only for an account that has the `TRIGGER` privilege.
pub(super) async fn triggers(session: &mut dyn Session, table: &str) -> Result<Vec<Trigger>> {
    about(session, SELECT_TRIGGERS, table).await
}

/// The triggers on the other tables of its database.
pub(super) async fn triggers_of_others(
    session: &mut dyn Session,
    table: &str,
) -> Result<Vec<OtherTrigger>> {
    about(session, SELECT_TRIGGERS_OF_OTHERS, table).await
}

pub(super) async fn cascades(session: &mut dyn Session, table: &str) -> Result<Vec<Cascade>> {
    about(session, SELECT_CASCADES, table).await
}

/// Runs a query whose values are the table's schema and name, once or more.
async fn about<T: FromRow>(session: &mut dyn Session, query: &str, table: &str) -> Result<Vec<T>> {
    let mut parts = unquoted_parts(table);
    let name = parts.pop();
    let schema = parts.pop();
    let mut sql = Sql::new(query).uncached();
    for _ in 0..query.matches('?').count() / 2 {
        sql = sql.bind(schema.as_deref()).bind(name.as_deref());
    }
    Ok(load_rows(session, &sql).await?)
}
