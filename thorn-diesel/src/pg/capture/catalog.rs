//! What PostgreSQL's catalog says about a table's columns.

use crate::connection::{Session, load_rows};
use crate::error::Result;
use crate::sql::{Sql, row_struct};

/// It takes the table's name, and the oid of the table or of one of its partitions, or NULL for the
/// table. `attgenerated` is `v` only from PostgreSQL 18.
const SELECT_ATTRIBUTES: &str = "
    SELECT attname::text AS name, attnum::int AS number, atttypid::bigint AS type_oid,
        format_type(atttypid, -1) AS type_name, (attlen = -1)::int AS can_be_large,
        attnotnull::int AS is_required,
        CASE WHEN atthasmissing THEN array_to_string(attmissingval, '') END AS value_in_older_rows,
        CASE WHEN attgenerated = 'v' THEN pg_get_expr(adbin, adrelid) END AS expression,
        array_to_string(ARRAY(
            SELECT refobjsubid FROM pg_depend
            WHERE attgenerated = 'v' AND classid = 'pg_attrdef'::regclass AND objid = pg_attrdef.oid
                AND refobjid = attrelid AND deptype = 'n'
        ), ' ') AS inputs,
        (SELECT json_object_agg(oid, enumlabel)::text FROM pg_enum WHERE enumtypid = atttypid) AS labels,
        pg_relation_filenode(attrelid)::bigint AS file, attrelid::bigint AS first_file
    FROM (SELECT to_regclass(?)::oid AS captured, ?::oid AS part) wanted
    JOIN pg_attribute ON attrelid = coalesce(part, captured)
    LEFT JOIN pg_attrdef ON adrelid = attrelid AND adnum = attnum
    WHERE attnum > 0 AND NOT attisdropped
        AND (attrelid = captured OR captured IN (SELECT relid FROM pg_partition_ancestors(attrelid)))
    ORDER BY attnum";

row_struct! {
    /// A column of a table or of a partition.
    #[derive(Clone, PartialEq)]
    pub(super) struct Attribute {
        pub name: String,
        /// From 1. It survives a renaming, and no later column gets it.
        pub number: usize,
        pub type_oid: u32,
        /// With no length or scale, so that a cast to it cuts nothing off.
        pub type_name: String,
        pub can_be_large: bool,
        /// Whether it is `NOT NULL`.
        pub is_required: bool,
        /// The default that it was added with, until the table is rewritten.
        pub value_in_older_rows: Option<String>,
        /// If it is virtual, its SQL.
        pub expression: Option<String>,
        /// The numbers of the columns in that expression, with spaces between.
        pub inputs: String,
        /// If its type is an enum, the labels by their oids, as a JSON object.
        pub labels: Option<String>,
        /// The number of its table's file.
        pub file: Option<i64>,
        /// That of the file with which its table was made.
        pub first_file: i64,
    }
}

/// The columns of the table in order, or none if there is no such table.
pub(super) async fn of_table(session: &mut dyn Session, table: &str) -> Result<Vec<Attribute>> {
    Ok(load_rows(session, &Sql::new(SELECT_ATTRIBUTES).bind(table).bind(None::<i64>)).await?)
}

/// The columns of the relation `oid`, or none unless that is the table or one of its partitions.
pub(super) async fn of_part(
    session: &mut dyn Session,
    table: &str,
    oid: i64,
) -> Result<Vec<Attribute>> {
    Ok(load_rows(session, &Sql::new(SELECT_ATTRIBUTES).bind(table).bind(oid)).await?)
}

/// The columns that are read, and those from which the virtual ones among them are computed.
pub(super) fn needed(attributes: &[Attribute], is_read: impl Fn(&str) -> bool) -> Vec<&Attribute> {
    let read = attributes.iter().filter(|attribute| is_read(&attribute.name));
    let inputs = read.flat_map(|attribute| attribute.inputs.split(' '));
    let inputs = Vec::from_iter(inputs.filter_map(|number| number.parse::<usize>().ok()));
    attributes.iter().filter(|own| is_read(&own.name) || inputs.contains(&own.number)).collect()
}

pub(super) fn names(attributes: &[Attribute]) -> Vec<String> {
    attributes.iter().map(|attribute| attribute.name.clone()).collect()
}
