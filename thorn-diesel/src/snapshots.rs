//! Keeps `snapshots/` true: each statement on Thorn's tables, as each database gets it.
//!
//! After changing a statement, run the tests with `UPDATE_EXPECT=1` and read the difference.

use std::collections::HashSet;
use std::fmt::Write;

use expect_test::expect_file;
use thorn_core::Clock;
use thorn_core::internal::RegistryKind;

use crate::backend::Backend;
use crate::connection::render;
use crate::sql::NamedStatement;
use crate::store::{STATEMENTS_BY_FILE, registry};

fn all_statements() -> impl Iterator<Item = &'static NamedStatement> {
    STATEMENTS_BY_FILE.iter().flat_map(|(_, statements)| statements.iter().copied())
}

fn snapshot<DB: Backend>(database: &str) -> String {
    let mut text = format!(
        "-- Thorn's statements as {database} gets them. A test writes this file.\n\
         -- Every optional condition is shown, and each list has two values.\n"
    );
    for (file, statements) in STATEMENTS_BY_FILE {
        let is_used = match *file {
            "handover" => DB::STORE.has_writing_queries(),
            "id_sequences" => DB::STORE.has_sequences(),
            "repeats" => DB::STORE.repeats().uses_keys(),
            _ => true,
        };
        if !is_used {
            continue;
        }
        write!(text, "\n-- ==== store/{file}.rs\n").unwrap();
        text.extend(statements.iter().map(|statement| entries::<DB>(statement)));
    }
    if let Some(statement) = DB::TRANSACTIONS.on_join() {
        write!(text, "\n-- ==== on joining a transaction of Diesel's\n\n{statement};\n").unwrap();
    }
    text += "\n-- ==== trigger capture\n";
    text += &entries::<DB>(DB::TRIGGERS.set_context());
    let insert = registry::insert_script(RegistryKind::Trigger, "articles", "\"articles\"");
    let delete = registry::delete_script(RegistryKind::Trigger, "articles");
    write!(text, "\n-- insert_script\n{insert}\n-- delete_script\n{delete}").unwrap();
    text
}

fn entries<DB: Backend>(statement: &'static NamedStatement) -> String {
    let entry = |count, heading| {
        let rendered = statement.example(count).render(DB::STORE, &Clock::new()).unwrap();
        let [sql] = &rendered[..] else {
            panic!("{} became {} statements", statement.name, rendered.len());
        };
        format!("\n-- {}{heading}\n{};\n", statement.name, render::<DB>(sql).unwrap())
    };
    if statement.takes_rows() {
        entry(1, ", with one row") + &entry(2, ", with two rows")
    } else {
        entry(2, "")
    }
}

/// A replacement with a misspelt name would never be used.
fn assert_replacements_have_originals<DB: Backend>() {
    for replacement in DB::STORE.replacements() {
        let name = replacement.name;
        assert!(all_statements().any(|original| original.name == name), "{name} replaces nothing");
    }
}

#[test]
#[cfg(feature = "_postgres")]
fn postgres_gets_the_statements_in_its_snapshot() {
    assert_replacements_have_originals::<diesel::pg::Pg>();
    expect_file!["../snapshots/postgres.sql"].assert_eq(&snapshot::<diesel::pg::Pg>("PostgreSQL"));
}

#[test]
#[cfg(feature = "sqlite")]
fn sqlite_gets_the_statements_in_its_snapshot() {
    assert_replacements_have_originals::<diesel::sqlite::Sqlite>();
    let text = snapshot::<diesel::sqlite::Sqlite>("SQLite") + &sqlite_triggers();
    expect_file!["../snapshots/sqlite.sql"].assert_eq(&text);
}

/// SQLite's triggers are written for each table, where PostgreSQL's are in `pg/capture/`.
///
/// Installed triggers are compared with this text, so a change to it makes them all count as drifted.
#[cfg(feature = "sqlite")]
fn sqlite_triggers() -> String {
    use diesel::connection::SimpleConnection;
    use diesel::{Connection, SqliteConnection};

    let conn = &mut SqliteConnection::establish(":memory:").unwrap();
    conn.batch_execute("CREATE TABLE articles (id INTEGER PRIMARY KEY, title TEXT)").unwrap();
    let triggers = diesel::sqlite::Sqlite::TRIGGERS;
    let name = "`articles`".to_owned();
    let reads = crate::capture::ModelColumns::in_selection("`articles`.`id`", &name);
    let table = crate::capture::CapturedTable::new("articles", &name, reads);
    let script = crate::connection::wait(triggers.install_script(conn, &table, None));
    format!(
        "\n-- install_script, for a table with two columns, of which the model reads the first\n{}",
        script.unwrap()
    )
}

#[test]
#[cfg(feature = "_mysql")]
fn mysql_gets_the_statements_in_its_snapshot() {
    assert_replacements_have_originals::<diesel::mysql::Mysql>();
    expect_file!["../snapshots/mysql.sql"].assert_eq(&snapshot::<diesel::mysql::Mysql>("MySQL"));
}

#[test]
fn no_two_statements_share_a_name() {
    let mut names = HashSet::new();
    for statement in all_statements() {
        assert!(names.insert(statement.name), "there are two {}", statement.name);
    }
}

#[test]
fn every_file_with_statements_is_in_the_snapshots() {
    for entry in std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/src/store")).unwrap() {
        let path = entry.unwrap().path();
        let has_statements = std::fs::read_to_string(&path).unwrap().contains("\nstatements! {");
        let is_listed =
            STATEMENTS_BY_FILE.iter().any(|(file, _)| path.file_stem().unwrap() == *file);
        assert_eq!(has_statements, is_listed, "is {} in STATEMENTS_BY_FILE?", path.display());
    }
}
