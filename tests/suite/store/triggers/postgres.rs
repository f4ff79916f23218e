//! What only PostgreSQL's triggers meet.

use super::*;
use crate::support::names::unique_name;
use crate::support::{Db, settings};

/// The second partition has its columns in another order.
const PARTITIONED: &str = "
    CREATE TABLE notes (id INTEGER PRIMARY KEY, title TEXT NOT NULL, body TEXT) PARTITION BY RANGE (id);
    CREATE TABLE low PARTITION OF notes FOR VALUES FROM (0) TO (10);
    CREATE TABLE high (body TEXT, title TEXT NOT NULL, id INTEGER NOT NULL);
    ALTER TABLE notes ATTACH PARTITION high FOR VALUES FROM (10) TO (20)";

#[tokio::test(flavor = "multi_thread")]
async fn a_row_that_moves_to_another_partition_is_changed() {
    let blog = notes::<first::Note>(Kind::Postgres, PARTITIONED);
    blog.db.run("INSERT INTO notes VALUES (1, 't', 'a'), (5, 't', 'b'), (6, 't', 'c')");
    blog.rows().await;
    blog.db.run("UPDATE notes SET id = id * 2, title = 'u'");
    assert_eq!(blog.rows().await, ["a 1 t > a 2 u", "b 5 t > b 10 u", "c 6 t > c 12 u"]);

    // One statement deletes a row and inserts another, which is no move.
    blog.db.run(
        "UPDATE notes SET title = 'v' WHERE id = 2;
        WITH gone AS (DELETE FROM low RETURNING *) INSERT INTO notes SELECT 13, title, body FROM gone",
    );
    assert_eq!(blog.rows().await, ["a 2 u > a 2 v", "a 2 v > -", "- > a 13 v"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn writes_to_a_partition_give_the_table_s_events() {
    let blog = notes::<titled::Note>(Kind::Postgres, PARTITIONED);
    blog.db.run(
        "INSERT INTO low VALUES (1, 't'); INSERT INTO high VALUES (NULL, 't', 11);
        UPDATE high SET title = 'u'; TRUNCATE ONLY low",
    );
    assert_eq!(blog.rows().await, ["- > 1 t", "- > 11 t", "11 t > 11 u", "1 t > -"]);

    // A new partition has no trigger for its own TRUNCATE until the next install.
    blog.db
        .run("CREATE TABLE later PARTITION OF notes DEFAULT; INSERT INTO later VALUES (21, 't')");
    assert!(blog.thorn.check_triggers().unwrap()[0].contains("install_triggers"));
    blog.db.run("TRUNCATE notes");
    let mut rows = blog.rows().await;
    rows.sort();
    assert_eq!(rows, ["- > 21 t", "11 u > -", "21 t > -"]);
    blog.thorn.install_triggers().unwrap();
    blog.assert_no_fault();

    blog.db.run(
        "INSERT INTO notes VALUES (2, 't'), (22, 't'); TRUNCATE later;
        ALTER TABLE notes DETACH PARTITION low; INSERT INTO low VALUES (3, 't'); TRUNCATE low",
    );
    assert_eq!(blog.rows().await, ["- > 2 t", "- > 22 t", "22 t > -"]);

    blog.db.run("ALTER TABLE high DISABLE TRIGGER ALL");
    assert!(blog.thorn.check_triggers().unwrap()[0].contains("missing"));
    blog.thorn.install_triggers().unwrap();
    blog.assert_no_fault();
}

#[tokio::test(flavor = "multi_thread")]
async fn a_table_with_inheritance_children_is_refused_and_gives_no_false_event() {
    let blog = notes::<titled::Note>(Kind::Postgres, NOTES);
    blog.db.run(
        "CREATE TABLE drafts () INHERITS (notes);
        INSERT INTO drafts VALUES (1, 't'); INSERT INTO notes VALUES (2, 't'); TRUNCATE ONLY notes",
    );
    assert_eq!(blog.rows().await, ["- > 2 t", "2 t > -"]);
    assert!(blog.thorn.check_triggers().unwrap()[0].contains("inherit from it (drafts)"));
}

/// Before PostgreSQL 18 the column can only be stored.
#[tokio::test(flavor = "multi_thread")]
async fn a_generated_column_has_its_value() {
    let blog = Blog::with(Kind::Postgres, |builder| builder.model::<starred::Note>());
    let version = blog.db.number("SELECT current_setting('server_version_num')::bigint AS n");
    blog.db.run(&format!(
        "CREATE TABLE notes (id INTEGER PRIMARY KEY, body TEXT,
            stars INTEGER GENERATED ALWAYS AS (length(body)) {})",
        if version >= 180_000 { "VIRTUAL" } else { "STORED" }
    ));
    blog.thorn.install_triggers().unwrap();
    blog.db.run(
        "INSERT INTO notes VALUES (1, repeat('a', 900)); UPDATE notes SET body = 'b'; TRUNCATE notes",
    );
    assert_eq!(blog.rows().await, ["- > 1 900", "1 900 > 1 1", "1 1 > -"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn no_migration_makes_a_write_fail() {
    let blog = notes::<titled::Note>(Kind::Postgres, NOTES);
    // One connection makes them all, since it keeps the plans of the function's statements.
    let conn = &mut PgConnection::establish(&blog.db.url).unwrap();
    conn.batch_execute("INSERT INTO notes VALUES (1, '0', repeat('a', 900))").unwrap();
    let migrations = [
        "ALTER TABLE notes ALTER body TYPE bytea USING body::bytea",
        "CREATE DOMAIN filled AS bytea NOT NULL; ALTER TABLE notes ALTER body TYPE filled",
        "ALTER TABLE notes RENAME body TO old_body",
        "ALTER TABLE notes DROP old_body, ADD body INTEGER, ALTER title TYPE varchar(9)",
        "ALTER TABLE notes RENAME TO memos; ALTER TABLE memos RENAME TO notes",
    ];
    for (number, migration) in (1..).zip(migrations) {
        blog.db.run(migration);
        conn.batch_execute(&format!("UPDATE notes SET title = '{number}'")).unwrap();
    }
    let updates = (1..=migrations.len()).map(|number| format!("1 {} > 1 {number}", number - 1));
    assert_eq!(blog.rows().await[1..], Vec::from_iter(updates));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_writer_whose_snapshot_is_older_than_a_migration_saves_no_wrong_value() {
    let mut blog = notes::<titled::Note>(
        Kind::Postgres,
        "CREATE TABLE notes (id INTEGER PRIMARY KEY, gone TEXT, title TEXT NOT NULL)",
    );
    let mut writer = blog.db.hold("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ; SELECT 1");
    blog.db.run("ALTER TABLE notes DROP gone, ADD stars INTEGER DEFAULT 5");
    writer.batch_execute("INSERT INTO notes VALUES (1, 't', 9); COMMIT").unwrap();
    let titled = blog.deploy::<starred::Note>();
    assert_eq!(blog.rows().await, NONE);
    blog.thorn = titled;
    blog.thorn.retry_parked_changes().unwrap();
    assert_eq!(blog.rows().await, ["- > 1 t"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_column_that_was_added_and_filled_is_not_taken_for_null() {
    for fill in [
        "ALTER TABLE notes ADD content TEXT; UPDATE notes SET content = body;
        ALTER TABLE notes ALTER content SET NOT NULL",
        "ALTER TABLE notes ADD copy TEXT; UPDATE notes SET copy = content;
        ALTER TABLE notes DROP content; ALTER TABLE notes RENAME copy TO content",
    ] {
        let column = if fill.contains("copy") { "content" } else { "body" };
        let blog = notes::<renamed::Note>(Kind::Postgres, &NOTES.replace("body", column));
        blog.db.run("INSERT INTO notes VALUES (1, 't', 'b')");
        blog.db.run(&format!("BEGIN; SELECT thorn_mute(); {fill}; COMMIT"));
        assert_eq!(blog.rows().await, NONE);
        assert!(blog.only_parked().contains("was not saved"));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_waiting_change_follows_an_enum_s_renamed_labels() {
    let blog = notes::<titled::Note>(
        Kind::Postgres,
        "CREATE TYPE level AS ENUM ('low', 'high'); CREATE TABLE notes (id INTEGER PRIMARY KEY, title level)",
    );
    blog.db.run(
        "INSERT INTO notes VALUES (1, 'low'); UPDATE notes SET title = 'high'; TRUNCATE notes",
    );
    blog.db.run("ALTER TYPE level RENAME VALUE 'high' TO 'urgent'; ALTER TYPE level RENAME VALUE 'low' TO 'high'");
    assert_eq!(blog.rows().await, ["- > 1 high", "1 high > 1 urgent", "1 urgent > -"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn what_a_deferred_trigger_writes_is_vetoed_or_muted_too() {
    let blog = notes::<titled::Note>(Kind::Postgres, NOTES);
    blog.db.run(
        "CREATE FUNCTION note() RETURNS trigger LANGUAGE plpgsql
        AS $$ BEGIN INSERT INTO notes VALUES (new.id, new.name); RETURN NULL; END $$;
        CREATE CONSTRAINT TRIGGER note AFTER INSERT ON tags INITIALLY DEFERRED
        FOR EACH ROW EXECUTE FUNCTION note()",
    );
    let veto =
        ResourceChanged::of::<titled::Note>().with_captured_writes().call(|_| Err("no notes"));
    let thorn = blog.release(|builder| builder.model::<titled::Note>().listen(veto));
    let conn = &mut PgConnection::establish(&blog.db.url).unwrap();
    let insert = "INSERT INTO tags VALUES (9, 't')";
    let vetoed = thorn.transaction(conn, |tx| tx.conn().batch_execute(insert).map_err(Error::from));
    assert!(vetoed.unwrap_err().to_string().contains("no notes"));
    thorn
        .on(conn)
        .muted()
        .transaction(|tx| tx.conn().batch_execute(insert).map_err(Error::from))
        .unwrap();
    assert_eq!((blog.db.count("notes"), blog.db.count("thorn_changes")), (1, 0));
}

/// A role, which is dropped with all that it owns.
struct Role<'a>(String, &'a Db);

impl Drop for Role<'_> {
    fn drop(&mut self) {
        self.1.run(&format!("DROP OWNED BY {0} CASCADE; DROP ROLE {0}", self.0));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn any_role_can_write_wherever_thorn_s_tables_are() {
    let db = Db::new(Kind::Postgres);
    let Role(writer, _) = &Role(unique_name(), &db);
    db.run(&format!(
        "{NOTES}; CREATE ROLE {writer}; GRANT ALL ON notes TO {writer};
        CREATE SCHEMA AUTHORIZATION CURRENT_USER"
    ));
    let connect = || db.connect(Thorn::builder().settings(settings()).model::<titled::Note>());
    connect().install_triggers().unwrap();
    assert_eq!(db.count("pg_tables WHERE tablename = 'thorn_changes' AND schemaname = user"), 1);
    let write = || {
        db.run(&format!("SET ROLE {writer}; INSERT INTO notes VALUES (1, 't'); TRUNCATE notes"));
    };
    write();

    db.run(
        "DO $$ BEGIN
            EXECUTE format('ALTER SCHEMA %I RENAME TO moved', user);
            EXECUTE format('ALTER DATABASE %I SET search_path = moved, public', current_database());
        END $$",
    );
    write();
    let thorn = connect();
    assert!(thorn.check_triggers().unwrap()[0].contains("install_triggers"));
    thorn.install_triggers().unwrap();
    write();
    assert_eq!((thorn.check_triggers().unwrap().len(), db.count("moved.thorn_changes")), (0, 6));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_role_that_cannot_replace_working_triggers_can_still_start() {
    let blog = notes::<titled::Note>(Kind::Postgres, NOTES);
    let Role(application, _) = &Role(unique_name(), &blog.db);
    blog.db.run(&format!(
        "CREATE ROLE {application}; GRANT ALL ON ALL TABLES IN SCHEMA public TO {application};
        ALTER TABLE notes ADD COLUMN unread TEXT"
    ));
    let url = format!("{}?options=-c%20role%3D{application}", blog.db.url);
    let thorn = Thorn::builder().model::<titled::Note>().connect(url).unwrap();
    thorn.install_triggers().unwrap();
    assert_eq!(
        blog.db.count("pg_proc WHERE proname LIKE 'thorn%' AND prosrc LIKE '%\"unread\"%'"),
        0
    );
    blog.thorn.install_triggers().unwrap();
    assert_eq!(
        blog.db.count("pg_proc WHERE proname LIKE 'thorn%' AND prosrc LIKE '%\"unread\"%'"),
        1
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn plain_sql_mutes_its_own_transaction_and_no_other() {
    let blog = notes::<titled::Note>(Kind::Postgres, NOTES);
    let conn = &mut PgConnection::establish(&blog.db.url).unwrap();
    for sql in [
        "BEGIN; SELECT thorn_mute(); INSERT INTO notes VALUES (1, 't'); TRUNCATE notes; COMMIT",
        "INSERT INTO notes VALUES (2, 't')",
        "SELECT thorn_mute()",
        "INSERT INTO notes VALUES (3, 't')",
        "BEGIN; SAVEPOINT s; SELECT thorn_mute(); ROLLBACK TO s; INSERT INTO notes VALUES (4, 't'); COMMIT",
    ] {
        conn.batch_execute(sql).unwrap();
    }
    assert_eq!(blog.db.count("thorn_changes"), 3);
    assert_eq!(blog.rows().await, ["- > 2 t", "- > 3 t", "- > 4 t"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn the_script_can_be_written_before_the_table_and_undone() {
    let blog = Blog::with(Kind::Postgres, |builder| builder.model::<titled::Note>());
    let migration = blog.thorn.trigger_migration().unwrap();
    blog.db.run(PARTITIONED);
    blog.db.run(&migration.up);
    blog.assert_no_fault();
    blog.db.run(&migration.down);
    assert_eq!(blog.db.count("pg_trigger WHERE tgname LIKE '%thorn%'"), 0);
}
