//! What only the triggers of MySQL and MariaDB meet.

use chrono::{NaiveDate, NaiveDateTime, NaiveTime};

use super::*;
use crate::support::names::unique_name;
use crate::support::process::succeeds;

diesel::table! {
    gauges {
        id -> Unsigned<BigInt>,
        tiny -> TinyInt,
        flag -> Bool,
        small -> Unsigned<SmallInt>,
        single -> Float,
        wide -> Double,
        exact -> Text,
        day -> Date,
        hour -> Time,
        local -> Datetime,
        instant -> Nullable<Timestamp>,
        latin -> Text,
        word -> Nullable<Text>,
        choice -> Text,
        document -> Json,
        bytes -> Binary,
        bits -> Binary,
    }
}

#[webhook_model(on_create = ModelEvent::new("gauge.read"), capture = triggers)]
#[derive(Debug, Queryable, Selectable)]
#[allow(dead_code)]
struct Gauge {
    id: u64,
    tiny: i8,
    flag: bool,
    small: u16,
    single: f32,
    wide: f64,
    #[diesel(select_expression = diesel::dsl::sql::<diesel::sql_types::Text>("CAST(exact AS CHAR)"))]
    #[diesel(select_expression_type = diesel::expression::SqlLiteral<diesel::sql_types::Text>)]
    exact: String,
    day: NaiveDate,
    hour: NaiveTime,
    local: NaiveDateTime,
    instant: Option<NaiveDateTime>,
    latin: String,
    word: Option<String>,
    choice: String,
    document: Value,
    bytes: Vec<u8>,
    bits: Vec<u8>,
}

impl Gauge {
    fn webhook_payload(&self) -> String {
        format!("{self:?}")
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn values_of_each_type_are_exact_whatever_the_writer_s_settings() {
    let blog = notes::<Gauge>(
        Kind::Mysql,
        "CREATE TABLE gauges (id BIGINT UNSIGNED PRIMARY KEY, tiny TINYINT, flag BOOL,
            small SMALLINT UNSIGNED ZEROFILL, single FLOAT, wide DOUBLE, exact DECIMAL(40, 12), day DATE,
            hour TIME(6), local DATETIME(6), instant TIMESTAMP(6) NULL, latin CHAR(9) CHARACTER SET latin1,
            word TEXT CHARACTER SET utf8mb4, choice ENUM('a', 'b,c'), document JSON, bytes BLOB, bits BIT(12))",
    );
    blog.db.run_verbatim(
        r#"SET time_zone = '+05:30', sql_mode = 'ANSI,NO_BACKSLASH_ESCAPES,STRICT_ALL_TABLES';
        INSERT INTO gauges VALUES
            (0, 0, 0, 0, 0, 1e-300, 0, '2000-01-01', '00:00', '2000-01-01', NULL, '', NULL, 'a', 'null', '', 0),
            (1, 1, 0, 1, 1e38, -1.7e308, -0.5, '2000-01-01', '00:00', '2000-01-01', NULL, '', '', 'a', '[]', '', 0),
            (2, 1, 0, 1, 1, 1, 1, '2000-01-01', '00:00', '2000-01-01', NULL, '', 'a ', 'a', '1', 'a', 0),
            (18446744073709551615, -128, 1, 65535, 1.2345678, 0.1e0 + 0.2e0,
                1234567890123456789012345678.901234567890, '2030-01-02', '03:04:05.678901',
                '2030-01-02 03:04:05.678901', '2030-01-02 03:04:05.678901', 'é', 'a,''b'' \ 🦀', 'b,c',
                '{"k": [1, "é"]}', X'00FF2C', 2730)"#,
    );
    let conn = &mut MysqlConnection::establish(&blog.db.url).unwrap();
    let stored = gauges::table.order(gauges::id).select(Gauge::as_select()).load(conn).unwrap();
    let events = Vec::from_iter(blog.events().await.into_iter().map(|event| event.data));
    blog.assert_no_fault();
    assert_eq!(events, Vec::from_iter(stored.iter().map(Gauge::webhook_payload)));
}

#[tokio::test(flavor = "multi_thread")]
async fn the_writes_that_run_no_trigger_are_reported() {
    let blog = Blog::with(Kind::Mysql, |builder| builder.model::<titled::Note>());
    blog.db.run(
        "CREATE TABLE notes (id INTEGER PRIMARY KEY, title TEXT NOT NULL, user_id INTEGER,
            CONSTRAINT author FOREIGN KEY (user_id) REFERENCES users (id) ON DELETE CASCADE)",
    );
    blog.thorn.install_triggers().unwrap();
    let [truncate, cascade] = blog.thorn.check_triggers().unwrap().try_into().unwrap();
    assert!(truncate.contains("TRUNCATE of notes") && cascade.contains("foreign key author"));

    blog.db.run("INSERT INTO notes VALUES (1, 't', 1), (2, 't', 2)");
    blog.db.run("DELETE FROM users WHERE id = 1; TRUNCATE notes");
    assert_eq!(blog.rows().await, ["- > 1 t", "- > 2 t"]);
    assert!(succeeds(&mut blog.db.command(&["doctor"])).contains(&cascade));
}

#[tokio::test(flavor = "multi_thread")]
async fn writes_go_on_during_a_migration() {
    for (write, expected) in [("(1, 't', 'b', 5)", &["- > 1 5"][..]), ("(1, 't', 'b', 9)", &[])] {
        let mut blog = notes::<first::Note>(Kind::Mysql, NOTES);
        blog.deploy::<starred::Note>();
        let conn = &mut MysqlConnection::establish(&blog.db.url).unwrap();
        let migration = blog.thorn.around_migration(conn, |conn| {
            conn.batch_execute(
                "ALTER TABLE notes RENAME COLUMN body TO text, ADD stars INT DEFAULT 5",
            )?;
            blog.db.run(&format!("INSERT INTO notes VALUES {write}"));
            Ok::<_, Error>(())
        });
        migration.unwrap();
        assert_eq!(blog.rows().await, expected);
        assert_eq!(blog.thorn.parked_changes().unwrap().len(), 1 - expected.len());
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn an_account_that_cannot_see_the_triggers_can_start_and_write() {
    let blog = notes::<titled::Note>(Kind::Mysql, NOTES);
    let account = &unique_name()[..32];
    let mut url = url::Url::parse(&blog.db.url).unwrap();
    blog.db.run(&format!(
        "CREATE USER {account}; GRANT SELECT, INSERT, UPDATE, DELETE ON {}.* TO {account}",
        &url.path()[1..]
    ));
    url.set_username(account).and_then(|()| url.set_password(None)).unwrap();
    let written = (|| {
        let thorn = Thorn::builder().model::<titled::Note>().connect(&url)?;
        thorn.install_triggers()?;
        let conn = &mut MysqlConnection::establish(url.as_str()).unwrap();
        let note = (titled::notes::id.eq(1), titled::notes::title.eq("t"));
        thorn_diesel::insert_into(titled::notes::table).values(note).execute(&mut thorn.on(conn))
    })();
    blog.db.run(&format!("DROP USER {account}"));
    written.unwrap();
    assert_eq!(blog.rows().await, ["- > 1 t"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn an_upsert_gives_no_event_for_a_row_that_it_leaves_alone() {
    let blog = notes::<titled::Note>(Kind::Mysql, NOTES);
    let upsert = "INSERT INTO notes VALUES (1, 't', repeat('a', 900)) ON DUPLICATE KEY UPDATE";
    blog.db.run(&format!("{upsert} id = id; {upsert} id = id"));
    assert_eq!(blog.rows().await, ["- > 1 t"]);
    blog.db.run(&format!("{upsert} body = repeat('b', 900); UPDATE notes SET id = id"));
    assert_eq!(blog.rows().await, ["1 t > 1 t"; 2]);
}

/// `mysqldump` puts the body into a comment for the server, which cannot end in a semicolon.
#[tokio::test(flavor = "multi_thread")]
async fn no_trigger_s_body_ends_in_a_semicolon() {
    let blog = notes::<titled::Note>(Kind::Mysql, NOTES);
    let own = "information_schema.triggers WHERE trigger_schema = database()";
    assert_eq!(blog.db.count(&format!("{own} AND action_statement NOT LIKE '%;'")), 4);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_trigger_keeps_the_writer_s_last_insert_id() {
    let blog = notes::<titled::Note>(
        Kind::Mysql,
        "CREATE TABLE notes (id SERIAL KEY, title TEXT NOT NULL) AUTO_INCREMENT = 70",
    );
    let conn = &mut MysqlConnection::establish(&blog.db.url).unwrap();
    let note = titled::Note { id: 70, title: String::new() };
    let sent = blog.thorn.transaction(conn, |tx| {
        tx.conn().batch_execute("INSERT INTO notes (title) VALUES ('t'); DELETE FROM notes")?;
        titled::Note::webhook_events().on_write.send_from_instance(&note, tx)
    });
    sent.unwrap();
    let last = diesel::dsl::sql::<diesel::sql_types::BigInt>("CAST(last_insert_id() AS SIGNED)");
    assert_eq!(diesel::select(last).get_result(conn), Ok(70_i64));
}
