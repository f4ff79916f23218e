//! Trigger capture.

use std::collections::BTreeMap;
use std::sync::{Condvar, Mutex};
use std::time::Duration;

use diesel::prelude::*;
use serde_json::json;
use thorn_diesel::prelude::*;
use thorn_diesel::{Context, Event, Subscription, Thorn};

use crate::blog::{Blog, CapturedItem, captured::items};
use crate::support::database::connected;
use crate::support::process::fails;
use crate::support::{Kind, PATIENCE, Receiver, on_databases, on_every_database, settings, until};

/// MySQL has neither infinity nor triggers for cascades, and its triggers cannot write to their table.
mod with_cascades {
    use super::*;

    on_databases!([sqlite: Sqlite, "postgres" postgres: Postgres] {
        raw_sql_and_cascades_give_events_with_exact_values,
        a_change_is_saved_before_one_that_the_user_s_trigger_makes,
    });
}

on_every_database!(
    a_manual_send_keeps_its_place_and_the_context_is_kept,
    a_change_that_gives_an_error_is_parked_and_blocks_nothing,
    a_change_with_damaged_column_names_is_parked,
    missing_triggers_are_noticed,
    slow_payload_code_holds_nothing_else_up,
    several_workers_give_each_change_s_events_once_and_in_order,
    a_change_whose_event_cannot_be_stored_is_parked_alone,
);

diesel::table! {
    samples (key) { key -> Text, user_id -> Integer, big -> BigInt, real -> Double, bytes -> Binary, text -> Nullable<Text> }
}

#[webhook_model(
    on_create = ModelEvent::new("sample.created"),
    on_delete = ModelEvent::new("sample.removed"),
    capture = triggers
)]
#[derive(Debug, PartialEq, Queryable, Selectable, Insertable, serde::Serialize)]
struct Sample {
    key: String,
    user_id: i32,
    big: i64,
    real: f64,
    bytes: Vec<u8>,
    text: Option<String>,
}

/// The keys whose payload code has begun, and whether each may end.
struct Gates(Mutex<BTreeMap<String, bool>>, Condvar);

static SLOW_CODE: Gates = Gates(Mutex::new(BTreeMap::new()), Condvar::new());

impl Gates {
    fn pass(&self, key: &str) {
        let is_closed = |gates: &mut BTreeMap<String, bool>| !*gates.entry(key.into()).or_default();
        drop(self.1.wait_timeout_while(self.0.lock().unwrap(), 2 * PATIENCE, is_closed));
    }

    async fn is_reached(&self, key: &str) {
        until("the payload code runs", || self.0.lock().unwrap().get(key).map(drop)).await;
    }

    fn open(&self, key: &str) {
        self.0.lock().unwrap().insert(key.into(), true);
        self.1.notify_all();
    }
}

impl Sample {
    fn webhook_payload(&self) -> Result<String, &str> {
        if self.key.starts_with("slow") {
            SLOW_CODE.pass(&self.key);
        }
        if self.key == "unfit" { Err("the sample is unfit") } else { Ok(format!("{self:?}")) }
    }
}

fn blog(kind: Kind) -> Blog {
    let blog = Blog::with(kind, |builder| {
        builder.model::<Sample>().model::<CapturedItem>().accept_trigger_limits()
    });
    blog.db.run(&format!(
        "CREATE TABLE samples (\"key\" VARCHAR(50) PRIMARY KEY, user_id INTEGER NOT NULL REFERENCES users (id) ON DELETE CASCADE,
            big BIGINT NOT NULL, \"real\" DOUBLE PRECISION NOT NULL, bytes {} NOT NULL, text TEXT)",
        if kind == Kind::Postgres { "BYTEA" } else { "BLOB" }
    ));
    blog.thorn.install_triggers().unwrap();
    blog
}

/// Runs code on a new connection.
macro_rules! on {
    ($blog:expr, |$conn:ident| $body:expr) => {
        connected!($blog.db.kind, &$blog.db.url, |$conn| $body)
    };
}

fn sample(key: &str) -> Sample {
    Sample { key: key.into(), user_id: 1, big: 0, real: 0.0, bytes: Vec::new(), text: None }
}

async fn raw_sql_and_cascades_give_events_with_exact_values(kind: Kind) {
    let (blog, mut random) = (blog(kind), fastrand::Rng::with_seed(1));
    let mut rows = vec![
        Sample {
            big: i64::MAX,
            real: 0.1 + 0.2,
            bytes: vec![0, 255, b'\\', b'"'],
            text: Some("a,\"b\" (c) \\ 'd' 🦀\n".into()),
            ..sample("odd")
        },
        Sample { big: i64::MIN, real: f64::INFINITY, text: Some(String::new()), ..sample("empty") },
    ];
    rows.extend((0..300).map(|n| Sample {
        real: f64::from_bits(random.u64(1..0x7ff0 << 48)),
        ..sample(&n.to_string())
    }));
    on!(blog, |conn| rows.iter().for_each(|row| assert_eq!(
        diesel::insert_into(samples::table).values(row).execute(conn),
        Ok(1)
    )));
    blog.db.run("DELETE FROM users WHERE id = 1");
    // Another column comes before the saved rows are read.
    blog.db.run("ALTER TABLE samples ADD COLUMN later INTEGER");

    let events = blog.events().await;
    let (created, removed) = events.split_at(rows.len());
    for (event, row) in created.iter().zip(&rows) {
        assert_eq!(event.data, json!(format!("{row:?}")));
    }
    assert!(
        removed.len() == rows.len()
            && removed.iter().all(|event| event.name == "sample.removed"
                && created.iter().any(|own| own.data == event.data))
    );
    assert_eq!(
        (created[0].subject.as_deref(), blog.db.count("thorn_changes")),
        (Some("samples/odd"), 0)
    );
}

async fn a_manual_send_keeps_its_place_and_the_context_is_kept(kind: Kind) {
    let (blog, item) = (blog(kind), CapturedItem { id: 1, code: 1, n: 9 });
    on!(blog, |conn| {
        let result = blog.thorn.on(conn).context(Context::new().tenant("acme")).transaction(|tx| {
            diesel::insert_into(items::table).values(&item).execute(tx.conn())?;
            CapturedItem::webhook_events().on_rise.send_from_instance(&item, tx)?;
            thorn_diesel::update(&item).set(items::n.eq(10)).execute(tx)
        });
        assert_eq!((result.unwrap(), diesel::delete(&item).execute(conn)), (1, Ok(1)));
    });
    let events = Vec::from_iter(
        blog.events()
            .await
            .into_iter()
            .map(|event| format!("{} {} {}", event.tenant, event.name, event.data)),
    );
    assert_eq!(
        events,
        [
            "acme item.written [null,[1,1,9]]",
            "acme item.rose {}",
            "acme item.written [[1,1,9],[1,1,10]]",
            "default item.written [[1,1,10],null]"
        ]
    );
}

async fn a_change_that_gives_an_error_is_parked_and_blocks_nothing(kind: Kind) {
    let blog = blog(kind);
    on!(blog, |conn| ["a", "unfit", "b"]
        .map(|key| diesel::insert_into(samples::table).values(sample(key)).execute(conn).unwrap()));
    blog.db.run("INSERT INTO items VALUES (1, 1, 1); ALTER TABLE items RENAME COLUMN n TO m");
    assert_eq!(blog.summary().await, ["sample.created samples/a", "sample.created samples/b"]);
    let parked = blog.thorn.parked_changes().unwrap();
    assert_eq!(Vec::from_iter(parked.iter().map(|change| &change.resource)), ["samples", "items"]);
    assert!(fails(&mut blog.db.command(&["doctor"]), 1).contains("the sample is unfit"));

    blog.db.run("ALTER TABLE items RENAME COLUMN m TO n");
    blog.thorn.discard_parked_change(parked[0].id).unwrap();
    assert_eq!(blog.thorn.retry_parked_changes().unwrap(), 1);
    assert_eq!(blog.summary().await, ["item.written items/1"]);
}

async fn a_change_is_saved_before_one_that_the_user_s_trigger_makes(kind: Kind) {
    let (blog, update) = (blog(kind), "UPDATE items SET n = 2 WHERE id = new.id;");
    blog.db.run(&match kind {
        Kind::Sqlite => format!("CREATE TRIGGER adjust AFTER INSERT ON items BEGIN {update} END"),
        _ => format!(
            "CREATE FUNCTION adjust() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN {update} RETURN \
             NULL; END';
            CREATE TRIGGER adjust AFTER INSERT ON items FOR EACH ROW EXECUTE FUNCTION adjust()"
        ),
    });
    blog.thorn.install_triggers().unwrap();
    blog.db.run("INSERT INTO items VALUES (1, 1, 1)");
    assert_eq!(
        Vec::from_iter(blog.events().await.iter().map(|event| event.data[1][2].clone())),
        [1, 2]
    );
}

async fn a_change_with_damaged_column_names_is_parked(kind: Kind) {
    let blog = blog(kind);
    blog.db.run("INSERT INTO items VALUES (1, 1, 1); UPDATE thorn_changes SET columns = '['");
    assert_eq!(blog.summary().await, [""; 0]);
    assert_eq!(blog.db.count("thorn_changes WHERE error LIKE '%damaged%'"), 1);
}

async fn missing_triggers_are_noticed(kind: Kind) {
    let blog = blog(kind);
    assert_eq!(blog.thorn.check_triggers().unwrap(), [""; 0]);
    blog.db.run(
        "DROP TABLE items; CREATE TABLE items (id INTEGER PRIMARY KEY, code INTEGER NOT NULL, n INTEGER NOT NULL)"
    );
    assert!(
        fails(&mut blog.db.command(&["doctor"]), 1).contains("the triggers of items are missing")
    );
    let error = on!(blog, |conn| thorn_diesel::delete(items::table)
        .execute(&mut blog.thorn.on(conn)))
    .unwrap_err();
    assert!(error.to_string().contains("install_triggers"), "{error}");

    let migration = blog.thorn.trigger_migration().unwrap();
    blog.db.run_verbatim(&migration.up);
    blog.db.run("INSERT INTO items VALUES (1, 1, 1); ALTER TABLE items ADD COLUMN more INTEGER");
    // PostgreSQL's triggers name no column.
    assert_eq!(blog.thorn.check_triggers().unwrap().len(), usize::from(kind != Kind::Postgres));
    blog.db.run(&migration.down);
    blog.db.run("DELETE FROM items");
    assert_eq!(blog.summary().await, ["item.written items/1"]);
}

/// A `Thorn` that captures the blog's tables, and delivers all events to `receiver`.
fn delivering(blog: &Blog, receiver: &Receiver) -> Thorn {
    let patient =
        settings().database_timeout(2 * PATIENCE).poll_interval(Duration::from_millis(20));
    let builder = Thorn::builder().settings(patient).model::<Sample>().model::<CapturedItem>();
    let thorn = blog.db.connect(builder);
    thorn.subscribe(Subscription::webhook("*", &receiver.url)).unwrap();
    thorn
}

fn insert(blog: &Blog, key: &str) {
    on!(blog, |conn| diesel::insert_into(samples::table).values(sample(key)).execute(conn))
        .unwrap();
}

async fn slow_payload_code_holds_nothing_else_up(kind: Kind) {
    let (blog, receiver) = (blog(kind), Receiver::accepting().await);
    let thorn = delivering(&blog, &receiver);
    let [first, second] = [1, 2].map(|number| format!("slow {kind:?} {number}"));
    [&first, &second].into_iter().for_each(|key| insert(&blog, key));
    let worker = thorn.worker().spawn();
    SLOW_CODE.is_reached(&first).await;
    // Each of these takes a poll of another process's worker, so the first change takes a while.
    let writer = blog.db.thorn(settings().notify(false));
    for count in 1..=20 {
        let subscribed = thorn.subscribe_async(Subscription::webhook("b", &receiver.url));
        tokio::time::timeout(PATIENCE, subscribed).await.unwrap().unwrap();
        writer.send(&Event::new("a"), ()).unwrap();
        receiver.has(count).await;
    }
    SLOW_CODE.open(&first);
    assert!(receiver.has(21).await[20].body.contains(&first));
    SLOW_CODE.open(&second);
    assert!(receiver.has(22).await[21].body.contains(&second));
    worker.shutdown().await.unwrap();
}

async fn several_workers_give_each_change_s_events_once_and_in_order(kind: Kind) {
    let (blog, receiver) = (blog(kind), Receiver::accepting().await);
    let workers = [(); 3].map(|()| delivering(&blog, &receiver).worker().spawn());
    blog.db.run("INSERT INTO items VALUES (1, 1, 0)");
    on!(blog, |conn| for n in 1..=100 {
        diesel::update(items::table).set(items::n.eq(n)).execute(conn).unwrap();
    });
    let written = || {
        let mut requests = receiver.requests();
        requests.retain(|request| request.event() == "item.written");
        Vec::from_iter(requests.iter().map(|request| request.json()["data"][1][2].clone()))
    };
    until("the last has come", || written().contains(&100.into()).then_some(())).await;
    for worker in workers {
        worker.shutdown().await.unwrap();
    }
    assert_eq!(written(), Vec::from_iter(0..=100));
}

async fn a_change_whose_event_cannot_be_stored_is_parked_alone(kind: Kind) {
    let blog = blog(kind);
    blog.db.refuse("INSERT", "thorn_events", "new.subject = 'samples/b'");
    ["a", "b", "c"].into_iter().for_each(|key| insert(&blog, key));
    assert_eq!(blog.summary().await, ["sample.created samples/a", "sample.created samples/c"]);
    assert!(blog.thorn.parked_changes().unwrap()[0].error.contains("refused"));
}

#[cfg(feature = "postgres")]
#[tokio::test(flavor = "multi_thread")]
async fn an_error_that_passes_parks_no_change() {
    let blog = blog(Kind::Postgres);
    blog.db.run("CREATE SEQUENCE tries");
    blog.db.refuse("INSERT", "thorn_events", "nextval('tries') = 1");
    insert(&blog, "a");
    assert_eq!(blog.summary().await, ["sample.created samples/a"]);
}

#[cfg(feature = "postgres")]
#[tokio::test(flavor = "multi_thread")]
async fn a_change_whose_code_outlasts_the_deadline_is_parked_alone() {
    let blog = blog(Kind::Postgres);
    let impatient = settings().database_timeout(Duration::from_secs(2));
    let thorn = blog.db.connect(Thorn::builder().settings(impatient).model::<Sample>());
    ["a", "b", "slow for ever", "c"].into_iter().for_each(|key| insert(&blog, key));
    thorn.worker().run_until_idle().await.unwrap();
    SLOW_CODE.open("slow for ever");
    let [parked] = thorn.parked_changes().unwrap().try_into().unwrap();
    assert!(parked.error.contains("THORN_DATABASE_TIMEOUT"), "{}", parked.error);
    assert_eq!(blog.db.count("thorn_events"), 3);
}

#[cfg(feature = "postgres")]
#[tokio::test(flavor = "multi_thread")]
async fn a_table_that_is_being_altered_holds_no_change_back() {
    let (blog, receiver) = (blog(Kind::Postgres), Receiver::accepting().await);
    let thorn = delivering(&blog, &receiver);
    insert(&blog, "a");
    blog.db
        .run("INSERT INTO items VALUES (1, 1, 1); DROP TRIGGER thorn_capture_truncate ON samples");
    let migration = blog.db.hold("ALTER TABLE samples ADD COLUMN later INTEGER");
    let installer = thorn.clone();
    let installed = tokio::spawn(async move { installer.install_triggers_async().await });
    until("it waits for the table", || (blog.db.waiting_at("thorn_install") == 1).then_some(()))
        .await;
    let worker = thorn.worker().spawn();
    // A change is read without its table, unless its events load related rows.
    let delivered = Vec::from_iter(receiver.has(2).await.iter().map(|one| one.event().to_owned()));
    assert!(delivered.contains(&"sample.created".to_owned()), "{delivered:?}");
    thorn.subscribe(Subscription::webhook("b", &receiver.url)).unwrap();
    drop(migration);
    installed.await.unwrap().unwrap();
    worker.shutdown().await.unwrap();
}

#[cfg(feature = "postgres")]
mod postgres_types {
    use super::*;

    diesel::table! {
        readings { id -> Integer, at -> Timestamptz, list -> Array<Nullable<Text>>, document -> Nullable<Jsonb>, exact -> Numeric }
    }

    #[webhook_model(
        on_create = ModelEvent::new("reading.taken"),
        on_delete = ModelEvent::new("reading.dropped"),
        capture = triggers
    )]
    #[derive(Debug, Queryable, Selectable)]
    struct Reading {
        id: i32,
        at: chrono::DateTime<chrono::Utc>,
        list: Vec<Option<String>>,
        document: Option<serde_json::Value>,
        exact: diesel::data_types::PgNumeric,
    }

    impl Reading {
        fn webhook_payload(&self) -> String {
            format!("{self:?}")
        }
    }

    #[tokio::test(flavor = "multi_thread")]
    async fn copy_truncate_partitions_and_dropped_columns_keep_values_exact() {
        let blog = Blog::with(Kind::Postgres, |builder| builder.model::<Reading>());
        blog.db.run(
            "CREATE TABLE readings (id INTEGER PRIMARY KEY, gone TEXT DEFAULT 'a,\"b', at TIMESTAMPTZ, list TEXT[], document JSONB, exact NUMERIC)
                PARTITION BY HASH (id);
            CREATE TABLE all_readings PARTITION OF readings FOR VALUES WITH (MODULUS 1, REMAINDER 0)",
        );
        blog.thorn.install_triggers().unwrap();
        blog.db.run(
            "SET datestyle = 'SQL, DMY'; SET timezone = 'Asia/Kolkata'; SET search_path = '';
            INSERT INTO public.readings (id, at, list, document, exact)
            VALUES (1, '2030-01-02T03:04:05.678901Z', ARRAY['a,b', NULL, '\"'], 'null', \
            1234567890123456789012345678.901234567890)",
        );
        let conn = &mut PgConnection::establish(&blog.db.url).unwrap();
        let copy = diesel::copy_from(readings::table).from_raw_data(readings::all_columns, |out| {
            out.write_all(b"2\t2030-01-01Z\t{}\t\\N\t0.10\n")
                .map_err(|_| diesel::result::Error::NotFound)
        });
        diesel::prelude::ExecuteCopyFromDsl::execute(copy, conn).unwrap();
        let stored = Vec::from_iter(
            readings::table
                .order(readings::id)
                .load::<Reading>(conn)
                .unwrap()
                .iter()
                .map(Reading::webhook_payload),
        );
        blog.db.run("TRUNCATE readings; ALTER TABLE readings DROP COLUMN gone");
        assert_eq!(
            Vec::from_iter(blog.events().await.into_iter().map(|event| event.data)),
            [stored.clone(), stored].concat()
        );
    }
}
