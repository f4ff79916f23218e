//! Migrations of a captured table, while changes wait.

use super::*;
use crate::support::on_every_database;

on_every_database!(
    a_waiting_change_keeps_the_value_of_a_renamed_column,
    a_waiting_change_keeps_the_values_of_columns_that_swap_names,
    a_waiting_change_gets_the_default_of_an_added_column,
    a_default_that_differs_between_rows_parks_a_waiting_change,
    a_new_type_that_reads_the_value_otherwise_parks_a_waiting_change,
    a_column_can_be_dropped_while_changes_wait,
    a_renamed_table_keeps_its_waiting_changes,
    a_table_that_is_renamed_under_the_old_model_loses_no_change,
    a_copy_can_take_the_table_s_place,
    a_migration_without_the_step_gives_no_wrong_value,
    a_large_column_that_the_model_omits_is_not_saved,
    a_new_model_reads_a_small_column_that_the_old_one_omitted,
    a_failed_migration_leaves_the_triggers_working,
    diesel_s_migrations_run_with_the_step_around_each,
);

async fn a_waiting_change_keeps_the_value_of_a_renamed_column(kind: Kind) {
    let mut blog = notes::<first::Note>(kind, NOTES);
    // The one row with a value is far from both ends of the table.
    let rows = Vec::from_iter((1..=300).map(|id| format!("({id}, 't', NULL)")));
    blog.db.run(&format!("INSERT INTO notes VALUES {}; DELETE FROM thorn_changes", rows.join(",")));
    blog.db.run("UPDATE notes SET body = 'b' WHERE id = 150");
    blog.deploy::<renamed::Note>();
    blog.migrate("ALTER TABLE notes RENAME COLUMN body TO content");
    blog.db.run("DELETE FROM notes WHERE id = 150");
    assert_eq!(blog.rows().await, ["null 150 t > b 150 t", "b 150 t > -"]);
    blog.assert_no_fault();
}

const SWAP: &str = "
    ALTER TABLE notes RENAME COLUMN body TO swapped;
    ALTER TABLE notes RENAME COLUMN title TO body;
    ALTER TABLE notes RENAME COLUMN swapped TO title";

async fn a_waiting_change_keeps_the_values_of_columns_that_swap_names(kind: Kind) {
    let blog = notes::<first::Note>(kind, NOTES);
    blog.db.run("INSERT INTO notes VALUES (1, 't', 'b')");
    blog.migrate(SWAP);
    assert_eq!(blog.rows().await, ["- > t 1 b"]);
}

async fn a_waiting_change_gets_the_default_of_an_added_column(kind: Kind) {
    for (definition, value) in [("INTEGER NOT NULL DEFAULT 5", "5"), ("INTEGER", "null")] {
        let mut blog = notes::<first::Note>(kind, NOTES);
        blog.db.run("INSERT INTO notes VALUES (1, 't', 'b'); DELETE FROM notes");
        blog.deploy::<starred::Note>();
        blog.migrate(&format!("ALTER TABLE notes ADD COLUMN stars {definition}"));
        blog.db.run("INSERT INTO notes VALUES (2, 't', 'b', 9)");
        let expected = [format!("- > 1 {value}"), format!("1 {value} > -"), "- > 2 9".to_owned()];
        assert_eq!(blog.rows().await, expected);
    }
}

async fn a_default_that_differs_between_rows_parks_a_waiting_change(kind: Kind) {
    let mut blog = notes::<first::Note>(kind, NOTES);
    blog.db.run("INSERT INTO notes VALUES (1, 't', 'b')");
    blog.deploy::<starred::Note>();
    blog.migrate(match kind {
        Kind::Postgres => {
            "ALTER TABLE notes ADD stars INTEGER DEFAULT random() * 9;
            ALTER TABLE notes ALTER stars DROP DEFAULT"
        }
        Kind::Mysql => "ALTER TABLE notes ADD stars INTEGER DEFAULT (id + 1)",
        Kind::Sqlite => "ALTER TABLE notes ADD stars INTEGER; UPDATE notes SET stars = id + 1",
    });
    assert_eq!(blog.rows().await, NONE);
    assert!(blog.only_parked().contains("\"stars\" was not saved"), "{}", blog.only_parked());
}

async fn a_new_type_that_reads_the_value_otherwise_parks_a_waiting_change(kind: Kind) {
    let mut blog = notes::<titled::Note>(
        kind,
        "CREATE TABLE notes (id INTEGER PRIMARY KEY, title TEXT NOT NULL, stars TEXT)",
    );
    blog.db.run("INSERT INTO notes VALUES (1, 't', '10')");
    blog.deploy::<starred::Note>();
    blog.migrate(match kind {
        Kind::Postgres => "ALTER TABLE notes ALTER stars TYPE INTEGER USING length(stars)",
        Kind::Mysql => "UPDATE notes SET stars = length(stars); ALTER TABLE notes MODIFY stars INT",
        Kind::Sqlite => {
            "CREATE TABLE new_notes (id INTEGER PRIMARY KEY, title TEXT NOT NULL, stars INTEGER);
            INSERT INTO new_notes SELECT id, title, length(stars) FROM notes;
            DROP TABLE notes;
            ALTER TABLE new_notes RENAME TO notes"
        }
    });
    blog.db.run("DELETE FROM notes");
    assert_eq!(blog.rows().await, ["1 2 > -"]);
    assert!(blog.only_parked().contains("had another type"), "{}", blog.only_parked());
}

async fn a_column_can_be_dropped_while_changes_wait(kind: Kind) {
    let mut blog = notes::<first::Note>(
        kind,
        "CREATE TABLE notes (id INTEGER PRIMARY KEY, body TEXT, title TEXT NOT NULL)",
    );
    blog.db.run("INSERT INTO notes VALUES (1, 'b', 't')");
    blog.deploy::<titled::Note>();
    blog.migrate("ALTER TABLE notes DROP COLUMN body");
    blog.db.run("UPDATE notes SET title = 'u'");
    assert_eq!(blog.rows().await, ["- > 1 t", "1 t > 1 u"]);
}

async fn a_renamed_table_keeps_its_waiting_changes(kind: Kind) {
    let mut blog = notes::<first::Note>(kind, NOTES);
    blog.db.run("INSERT INTO notes VALUES (1, 't', 'b')");
    blog.deploy::<memo::Note>();
    blog.migrate(
        "ALTER TABLE notes RENAME TO memos; ALTER TABLE memos RENAME COLUMN body TO content",
    );
    blog.db.run("DELETE FROM memos");
    assert_eq!(blog.rows().await, ["- > b 1 t", "b 1 t > -"]);
    assert_eq!(blog.db.count("thorn_changes"), 0);
    blog.assert_no_fault();
}

async fn a_table_that_is_renamed_under_the_old_model_loses_no_change(kind: Kind) {
    let mut blog = notes::<first::Note>(kind, NOTES);
    blog.db.run("INSERT INTO notes VALUES (1, 't', 'b')");
    blog.migrate("ALTER TABLE notes RENAME TO memos");
    blog.db.run("INSERT INTO memos VALUES (2, 't', 'c')");
    blog.migrate("ALTER TABLE memos RENAME COLUMN body TO content");
    blog.deploy::<memo::Note>();
    blog.thorn.install_triggers().unwrap();
    assert_eq!(blog.rows().await, ["- > b 1 t", "- > c 2 t"]);
    blog.assert_no_fault();
}

async fn a_copy_can_take_the_table_s_place(kind: Kind) {
    let blog = notes::<first::Note>(kind, NOTES);
    blog.db.run("INSERT INTO notes VALUES (1, 't', 'b')");
    blog.migrate(&format!(
        "{}; INSERT INTO copied SELECT * FROM notes;
        ALTER TABLE notes RENAME TO retired; ALTER TABLE copied RENAME TO notes",
        NOTES.replace("notes", "copied")
    ));
    blog.db.run("DELETE FROM retired; UPDATE notes SET title = 'u'");
    assert_eq!(blog.rows().await, ["- > b 1 t", "b 1 t > b 1 u"]);
}

async fn a_migration_without_the_step_gives_no_wrong_value(kind: Kind) {
    let mut blog = notes::<first::Note>(kind, NOTES);
    blog.db.run("INSERT INTO notes VALUES (1, 't', 'b')");
    blog.db.run(SWAP);
    blog.db.run("UPDATE notes SET title = 'c'");
    let mut rows = blog.rows().await;
    blog.db.run("ALTER TABLE notes ADD stars INTEGER DEFAULT 5; UPDATE notes SET stars = 9");
    blog.deploy::<starred::Note>();
    rows.extend(blog.rows().await);
    let parked = blog.thorn.parked_changes().unwrap();
    if kind == Kind::Postgres {
        assert_eq!(rows, ["- > t 1 b", "t 1 b > t 1 c", "1 5 > 1 9"]);
    } else {
        assert_eq!((rows.len(), parked.len()), (0, 3), "{rows:?}");
        assert!(blog.thorn.check_triggers().unwrap()[0].contains("no longer fit"));
    }
}

async fn a_large_column_that_the_model_omits_is_not_saved(kind: Kind) {
    let create = if kind == Kind::Mysql { &NOTES.replace("y TEXT", "y LONGTEXT") } else { NOTES };
    let mut blog = notes::<titled::Note>(kind, create);
    let body = String::from_iter(std::iter::repeat_with(fastrand::alphanumeric).take(2 << 20));
    blog.db.run(&format!("INSERT INTO notes VALUES (1, '0', '{body}')"));
    blog.db.run(&String::from_iter((1..=10).map(|n| format!("UPDATE notes SET title = '{n}';"))));
    assert_eq!(blog.db.count("thorn_changes WHERE length(new_row) < 100"), 11);
    assert_eq!(blog.rows().await[10], "1 9 > 1 10");

    // The next release reads it. One change was saved before its triggers, and one after.
    let body = &body[..100_000];
    blog.db.run(&format!("UPDATE notes SET title = 'early', body = '{body}'"));
    blog.deploy::<first::Note>();
    assert!(blog.thorn.check_triggers().unwrap()[0].contains("no longer fit"));
    blog.thorn.install_triggers().unwrap();
    blog.db.run("UPDATE notes SET title = 'late'");
    assert!(blog.rows().await == [format!("{body} 1 early > {body} 1 late")]);
    assert!(blog.only_parked().contains("\"body\" was not saved"), "{}", blog.only_parked());
}

async fn a_new_model_reads_a_small_column_that_the_old_one_omitted(kind: Kind) {
    let mut blog = notes::<titled::Note>(kind, NOTES);
    blog.db.run("INSERT INTO notes VALUES (1, 't', 'b')");
    blog.deploy::<first::Note>();
    assert_eq!(blog.rows().await, ["- > b 1 t"]);
}

async fn a_failed_migration_leaves_the_triggers_working(kind: Kind) {
    let blog = notes::<first::Note>(kind, NOTES);
    connected!(kind, &blog.db.url, |conn| {
        let failed = blog.thorn.around_migration(conn, |conn| {
            conn.batch_execute("ALTER TABLE notes DROP COLUMN absent").map_err(Error::from)
        });
        assert!(failed.unwrap_err().to_string().contains("absent"));
        let panicking = std::panic::AssertUnwindSafe(|| {
            blog.thorn.around_migration::<_, (), Error>(conn, |_| panic!("it broke"))
        });
        assert!(std::panic::catch_unwind(panicking).is_err());
        conn.batch_execute("INSERT INTO notes VALUES (1, 't', 'b')").unwrap();
    });
    assert_eq!(blog.rows().await, ["- > b 1 t"]);
    blog.assert_no_fault();
}

async fn diesel_s_migrations_run_with_the_step_around_each(kind: Kind) {
    let mut blog = Blog::with(kind, |builder| builder.model::<first::Note>());
    let folder = blog.db.folder.path().join("migrations");
    let add = |name: &str, sql: &str| {
        std::fs::create_dir_all(folder.join(name)).unwrap();
        std::fs::write(folder.join(name).join("up.sql"), sql).unwrap();
    };
    let run = |blog: &Blog| {
        let source = diesel_migrations::FileBasedMigrations::from_path(&folder).unwrap();
        let run =
            connected!(kind, &blog.db.url, |conn| blog.thorn.run_pending_migrations(conn, source));
        Vec::from_iter(run.unwrap().iter().map(ToString::to_string))
    };
    add("1_tags", "DELETE FROM tags");
    add("2_notes", NOTES);
    assert_eq!(run(&blog), ["1", "2"]);
    blog.db.run("INSERT INTO notes VALUES (1, 't', 'b')");

    add("3_text", "ALTER TABLE notes RENAME COLUMN body TO interim");
    add("4_content", "ALTER TABLE notes RENAME COLUMN interim TO content");
    blog.deploy::<renamed::Note>();
    assert_eq!(run(&blog), ["3", "4"]);
    assert_eq!(run(&blog), NONE);
    assert_eq!(blog.rows().await, ["- > b 1 t"]);
    blog.assert_no_fault();
}
