//! Mistakes in a statement or in reading its rows, on a real connection.

use diesel::sqlite::Sqlite;
use diesel::{Connection, SqliteConnection};
use thorn_core::Clock;
use uuid::Uuid;

use crate::backend::Backend;
use crate::connection::{load_rows, wait};
use crate::sql::{
    BoundStatement, FromRow, Param, SingleColumn, Sql, params, row_struct, statements,
};
use crate::store::SavedAction;

fn read<T: FromRow>(select: &str) -> Result<T, String> {
    let conn = &mut SqliteConnection::establish(":memory:").unwrap();
    let rows = wait(load_rows(conn, &Sql::new(select))).map_err(|error| error.to_string())?;
    Ok(rows.into_iter().next().unwrap())
}

row_struct! {
    #[derive(Debug, PartialEq)]
    struct Example {
        tries: u32,
        label: Option<String>,
    }
}

#[test]
fn a_row_is_read_by_the_names_of_its_columns() {
    let expected = Example { tries: 3, label: Some("a".to_owned()) };
    assert_eq!(read("SELECT 'a' AS label, 0 AS other, 3 AS tries"), Ok(expected));
    assert_eq!(read("SELECT 3 AS tries, NULL AS label"), Ok(Example { tries: 3, label: None }));
}

#[test]
fn a_wrong_read_is_an_error_that_names_the_column() {
    for (select, fault) in [
        ("SELECT 3 AS tries", r#"no column "label""#),
        ("SELECT NULL AS tries, 'a' AS label", r#""tries": it is NULL"#),
        ("SELECT 'three' AS tries, 'a' AS label", r#""tries": it is not an integer"#),
        ("SELECT -3 AS tries, 'a' AS label", r#""tries": out of range"#),
        ("SELECT 3 AS tries, 7 AS label", r#""label": it is neither text nor bytes"#),
    ] {
        let error = read::<Example>(select).unwrap_err();
        assert!(error.contains(fault), "{select}: {error}");
    }
    let unknown_code = read::<SingleColumn<SavedAction>>("SELECT 9 AS action").err().unwrap();
    assert!(unknown_code.contains(r#""action": 9 is no SavedAction"#), "{unknown_code}");
    assert!(read::<SingleColumn<Uuid>>("SELECT x'00'").is_err());
    assert!(read::<SingleColumn<i64>>("SELECT 1, 2").is_err());
}

statements! {
    SELECT_SOME = "
        SELECT a FROM t WHERE a IN (:ids)
            AND b = :b -- optional";

    INSERT_SOME = "INSERT INTO t (a, b) VALUES (:a, :b), ...";
}

fn texts(statement: BoundStatement<'_>) -> Result<Vec<String>, String> {
    let rendered =
        statement.render(Sqlite::STORE, &Clock::new()).map_err(|error| error.to_string())?;
    Ok(rendered.into_iter().map(|sql| sql.text).collect())
}

#[test]
fn an_optional_line_goes_with_its_value_and_an_empty_list_sends_nothing() {
    let select = |ids: &[i64], b: Option<i64>| {
        texts(SELECT_SOME.bind(params! { ids: Param::list(ids.iter().copied()), b: b })).unwrap()
    };
    assert_eq!(select(&[4, 5], Some(1)), ["SELECT a FROM t WHERE a IN (4, 5)\nAND b = ?"]);
    assert_eq!(select(&[4, 5], None), ["SELECT a FROM t WHERE a IN (4, 5)"]);
    assert!(select(&[], Some(1)).is_empty());
}

#[test]
fn values_that_do_not_fit_their_statement_are_an_error() {
    let ids = || Param::list([1_i64]);
    let missing = texts(SELECT_SOME.bind(params! { ids: ids() })).unwrap_err();
    assert_eq!(missing, "SELECT_SOME was given no :b");
    let unused = texts(SELECT_SOME.bind(params! { ids: ids(), b: true, c: true })).unwrap_err();
    assert_eq!(unused, "SELECT_SOME has no :c");
    let swapped = texts(INSERT_SOME.bind_rows([params! { b: true, a: true }])).unwrap_err();
    assert_eq!(swapped, r#"INSERT_SOME takes rows of ["a", "b"], not of ["b", "a"]"#);
}
