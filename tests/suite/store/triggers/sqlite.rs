//! What only SQLite's triggers meet.

use super::*;

#[tokio::test(flavor = "multi_thread")]
async fn diesel_s_updated_at_trigger_gives_no_second_event() {
    let blog = notes::<stamped::Note>(
        Kind::Sqlite,
        "CREATE TABLE notes (id INTEGER PRIMARY KEY, title TEXT NOT NULL, updated_at TEXT NOT NULL);
        INSERT INTO notes VALUES (1, 'a', 'long ago'), (2, 'a', 'long ago');
        SELECT diesel_manage_updated_at('notes')",
    );
    blog.db.run("UPDATE notes SET title = 'b'");
    let conn = &mut SqliteConnection::establish(&blog.db.url).unwrap();
    let stored = stamped::notes::table.order(stamped::notes::id).select(stamped::notes::updated_at);
    let [one, two] = stored.load::<String>(conn).unwrap().try_into().unwrap();
    assert_ne!(one, "long ago");
    blog.db.run("UPDATE notes SET updated_at = 'by hand' WHERE id = 2");
    // Without Diesel's trigger, two updates are two changes again.
    blog.db.run(
        "DROP TRIGGER __diesel_manage_updated_at_notes;
        UPDATE notes SET title = 'c' WHERE id = 2; UPDATE notes SET title = 'd' WHERE id = 2",
    );
    let expected = [
        format!("1 a long ago > 1 b {one}"),
        format!("2 a long ago > 2 b {two}"),
        format!("2 b {two} > 2 b by hand"),
        "2 b by hand > 2 c by hand".to_owned(),
        "2 c by hand > 2 d by hand".to_owned(),
    ];
    assert_eq!(blog.rows().await, expected);
}

#[tokio::test(flavor = "multi_thread")]
async fn only_the_connection_that_migrates_can_write_meanwhile() {
    let blog = notes::<first::Note>(Kind::Sqlite, NOTES);
    let [conn, other] = &mut [(); 2].map(|()| SqliteConnection::establish(&blog.db.url).unwrap());
    let migration = blog.thorn.around_migration(conn, |conn| {
        let refusal = other.batch_execute("INSERT INTO notes VALUES (1, 't', 'b')").unwrap_err();
        assert!(refusal.to_string().contains("being migrated"), "{refusal}");
        conn.batch_execute("INSERT INTO notes VALUES (2, 't', 'b')").map_err(Error::from)
    });
    migration.unwrap();
    other.batch_execute("DELETE FROM notes").unwrap();
    assert_eq!(blog.rows().await, ["b 2 t > -"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_table_can_have_hundreds_of_columns() {
    let more = String::from_iter((0..900).map(|number| format!(", column_{number} INTEGER")));
    let blog = notes::<titled::Note>(Kind::Sqlite, &NOTES.replace(')', &format!("{more})")));
    blog.db.run("INSERT INTO notes (id, title) VALUES (1, 't')");
    assert_eq!(blog.rows().await, ["- > 1 t"]);
}
