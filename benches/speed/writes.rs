//! What a hooked write costs.

use std::time::{Duration, Instant, UNIX_EPOCH};

use diesel::connection::{InstrumentationEvent, SimpleConnection};
use diesel::prelude::*;
use diesel::sql_types::{Array, BigInt, Binary, Integer, Text};
use thorn_diesel::prelude::*;

use crate::database::{Db, Kind, connected};
use crate::model::*;
use crate::report::{Report, interleave, median, rate};

const ROUNDS: usize = 15;
const SPAN: Duration = Duration::from_millis(200);

/// The rows of one writer, which it flips in turn between the two states.
pub struct Turns {
    first: i32,
    done: i32,
}

impl Turns {
    const ROWS: i32 = 500;

    pub fn of(writer: i32) -> Self {
        Self { first: writer * Self::ROWS, done: 0 }
    }

    pub fn next(&mut self) -> (i32, &'static str) {
        self.done += 1;
        (
            self.first + (self.done - 1) % Self::ROWS,
            if (self.done - 1) / Self::ROWS % 2 == 0 { "PUBLISHED" } else { "DRAFT" },
        )
    }
}

/// A closure that does one hooked update each time that it is called.
macro_rules! hooked {
    ($thorn:expr, $conn:expr, $table:ident, $writer:expr) => {{
        let (mut conn, mut turns, thorn) = ($conn, Turns::of($writer), $thorn.clone());
        move || {
            let (id, state) = turns.next();
            assert_eq!(
                thorn_diesel::update($table::table.find(id))
                    .set($table::state.eq(state))
                    .execute(&mut thorn.on(&mut conn))
                    .unwrap(),
                1
            );
        }
    }};
}

macro_rules! plain {
    ($conn:expr, $table:ident, $writer:expr) => {{
        let (mut conn, mut turns) = ($conn, Turns::of($writer));
        move || {
            let (id, state) = turns.next();
            assert_eq!(
                diesel::update($table::table.find(id))
                    .set($table::state.eq(state))
                    .execute(&mut conn),
                Ok(1)
            );
        }
    }};
}

pub fn postgres(db: &Db) -> PgConnection {
    PgConnection::establish(&db.url).unwrap()
}

fn sqlite(db: &Db) -> SqliteConnection {
    let mut conn = SqliteConnection::establish(&db.url).unwrap();
    conn.batch_execute("PRAGMA busy_timeout = 60000").unwrap();
    conn
}

pub fn hooked_on_postgres(db: &Db, thorn: &Thorn, writer: i32) -> impl FnMut() + use<> {
    hooked!(thorn, postgres(db), posts, writer)
}

#[derive(Insertable)]
#[diesel(table_name = outbox, treat_none_as_default_value = false)]
struct Message {
    uuid: Vec<u8>,
    name: &'static str,
    subject: String,
    payload: String,
    created_at: i64,
}

/// What Thorn would store, if the state has changed.
fn message(was: &str, post: &Post) -> Option<Message> {
    let name = if post.state == "DRAFT" { "post.withdrawn" } else { "post.published" };
    (was != post.state).then(|| Message {
        uuid: uuid::Uuid::now_v7().into(),
        name,
        subject: format!("posts/{}", post.id),
        payload: format!(
            r#"{{"event":"{name}","ref":null,"sender":null,"data":{}}}"#,
            post.webhook_payload()
        ),
        created_at: UNIX_EPOCH.elapsed().unwrap().as_micros() as i64,
    })
}

#[derive(QueryableByName)]
struct Changed {
    #[diesel(sql_type = Text)]
    was: String,
    #[diesel(sql_type = Integer)]
    id: i32,
    #[diesel(sql_type = Text)]
    title: String,
    #[diesel(sql_type = Text)]
    state: String,
}

/// Both rows in one round trip. Diesel cannot prepare it once, as it is `sql_query`.
fn update_on_postgres(
    conn: &mut PgConnection,
    ids: std::ops::RangeInclusive<i32>,
    state: &str,
) -> QueryResult<Vec<Message>> {
    let sql = "UPDATE posts SET state = $1 FROM (SELECT id, state FROM posts WHERE id BETWEEN \
               $2 AND $3 FOR NO KEY UPDATE) old \
               WHERE posts.id = old.id RETURNING old.state AS was, posts.*";
    let rows = diesel::sql_query(sql)
        .bind::<Text, _>(state)
        .bind::<Integer, _>(ids.start())
        .bind::<Integer, _>(ids.end())
        .load(conn)?;
    Ok(rows
        .into_iter()
        .filter_map(|Changed { was, id, title, state }| message(&was, &Post { id, title, state }))
        .collect())
}

/// Reads the old row, updates, and inserts, all in Diesel's DSL.
macro_rules! by_hand {
    ($conn:expr, $writer:expr, $transaction:ident $(, $lock:ident)?) => {{
        let (mut conn, mut turns) = ($conn, Turns::of($writer));
        move || {
            let (id, state) = turns.next();
            let written = conn.$transaction(|conn| {
                let was: String = posts::table.find(id).select(posts::state)$(.$lock())?.get_result(conn)?;
                let post = diesel::update(posts::table.find(id)).set(posts::state.eq(state)).get_result(conn)?;
                diesel::insert_into(outbox::table).values(message(&was, &post).unwrap()).execute(conn)
            });
            assert_eq!(written, Ok(1));
        }
    }};
}

fn in_one_trip(db: &Db, writer: i32) -> impl FnMut() + use<> {
    let (mut conn, mut turns) = (postgres(db), Turns::of(writer));
    move || {
        let (id, state) = turns.next();
        let written = conn.transaction(|conn| {
            diesel::insert_into(outbox::table)
                .values(&update_on_postgres(conn, id..=id, state)?[0])
                .execute(conn)
        });
        assert_eq!(written, Ok(1));
    }
}

pub fn timed(mut work: impl FnMut()) -> impl FnMut() -> f64 {
    move || rate(SPAN, &mut work)
}

pub fn single(report: &mut Report) {
    let (db, thorn) = database(Kind::Postgres, 2000);
    let [ours, dsl, raw] = interleave(
        ROUNDS,
        [
            &mut timed(hooked_on_postgres(&db, &thorn, 0)),
            &mut timed(by_hand!(postgres(&db), 1, transaction, for_no_key_update)),
            &mut timed(in_one_trip(&db, 2)),
        ],
    );
    report.ratio(
        "Update one row, PostgreSQL",
        &ours,
        "by hand",
        if median(&dsl) > median(&raw) { &dsl } else { &raw },
        Some(0.95),
    );

    let (db, thorn) = database(Kind::Sqlite, 2000);
    let [ours, theirs] = interleave(
        ROUNDS,
        [
            &mut timed(hooked!(thorn, sqlite(&db), posts, 0)),
            &mut timed(by_hand!(sqlite(&db), 1, immediate_transaction)),
        ],
    );
    report.ratio("Update one row, SQLite", &ours, "by hand", &theirs, Some(0.95));

    let ((started, statements), mut conn) = (std::sync::mpsc::channel(), sqlite(&db));
    conn.set_instrumentation(move |event: InstrumentationEvent<'_>| {
        _ = started.send(matches!(event, InstrumentationEvent::StartQuery { .. }))
    });
    thorn_diesel::delete(posts::table.find(0)).execute(&mut thorn.on(&mut conn)).unwrap();
    let extra = statements.try_iter().filter(|is_start| *is_start).count() - 1;
    report.figure(
        "A write on which no event can fire",
        &format!("{extra} extra statements"),
        Some(("none", extra == 0)),
    );
}

fn together(mut writers: [impl FnMut() + Send; 4]) -> impl FnMut() -> f64 {
    move || {
        std::thread::scope(|scope| {
            writers
                .each_mut()
                .map(|work| scope.spawn(|| rate(2 * SPAN, work)))
                .map(|writer| writer.join().unwrap())
                .iter()
                .sum()
        })
    }
}

pub fn writers(report: &mut Report) {
    let (db, thorn) = database(Kind::Postgres, 6000);
    let [ours, plain, by_hand] = interleave(
        9,
        [
            &mut together([0, 1, 2, 3].map(|writer| hooked_on_postgres(&db, &thorn, writer))),
            &mut together([4, 5, 6, 7].map(|writer| plain!(postgres(&db), posts, writer))),
            &mut together(
                [8, 9, 10, 11]
                    .map(|writer| by_hand!(postgres(&db), writer, transaction, for_no_key_update)),
            ),
        ],
    );
    report.ratio("4 writers, PostgreSQL", &ours, "plain Diesel", &plain, Some(0.75));
    report.ratio("The same", &ours, "by hand", &by_hand, None);
}

const BULK: i32 = 10_000;

/// Rows a second, for work that flips every row of its own database.
fn flipping(mut work: impl FnMut(&'static str) -> usize) -> impl FnMut() -> f64 {
    let mut states = ["PUBLISHED", "DRAFT"].into_iter().cycle();
    move || {
        let began = Instant::now();
        assert_eq!(work(states.next().unwrap()), BULK as usize);
        f64::from(BULK) / began.elapsed().as_secs_f64()
    }
}

fn bulk_on_postgres(conn: &mut PgConnection, state: &str) -> QueryResult<usize> {
    let all = update_on_postgres(conn, 0..=BULK, state)?;
    diesel::sql_query(
        "INSERT INTO outbox (uuid, name, subject, payload, created_at) SELECT * FROM unnest($1, \
         $2, $3, $4, $5)",
    )
    .bind::<Array<Binary>, _>(Vec::from_iter(all.iter().map(|message| &message.uuid)))
    .bind::<Array<Text>, _>(Vec::from_iter(all.iter().map(|message| message.name)))
    .bind::<Array<Text>, _>(Vec::from_iter(all.iter().map(|message| &message.subject)))
    .bind::<Array<Text>, _>(Vec::from_iter(all.iter().map(|message| &message.payload)))
    .bind::<Array<BigInt>, _>(Vec::from_iter(all.iter().map(|message| message.created_at)))
    .execute(conn)
}

fn bulk_on_sqlite(conn: &mut SqliteConnection, state: &str) -> QueryResult<usize> {
    let was: std::collections::HashMap<i32, String> =
        posts::table.select((posts::id, posts::state)).load(conn)?.into_iter().collect();
    let changed: Vec<Post> =
        diesel::update(posts::table).set(posts::state.eq(state)).get_results(conn)?;
    let all = Vec::from_iter(changed.iter().filter_map(|post| message(&was[&post.id], post)));
    all.chunks(1000)
        .map(|batch| diesel::insert_into(outbox::table).values(batch).execute(conn))
        .sum()
}

pub fn bulk(report: &mut Report) {
    for (kind, name) in [(Kind::Postgres, "PostgreSQL"), (Kind::Sqlite, "SQLite")] {
        let ((db, thorn), (other, _)) = (database(kind, BULK), database(kind, BULK));
        let mut theirs: Box<dyn FnMut(&'static str) -> usize> = match kind {
            Kind::Postgres => {
                let mut conn = postgres(&other);
                Box::new(move |state| {
                    conn.transaction(|conn| bulk_on_postgres(conn, state)).unwrap()
                })
            }
            _ => {
                let mut conn = sqlite(&other);
                Box::new(move |state| {
                    conn.immediate_transaction(|conn| bulk_on_sqlite(conn, state)).unwrap()
                })
            }
        };
        let [ours, theirs] = connected!(kind, &db.url, |conn| {
            let ours = |state| {
                thorn_diesel::update(posts::table)
                    .set(posts::state.eq(state))
                    .execute(&mut thorn.on(conn))
                    .unwrap()
            };
            interleave(9, [&mut flipping(ours), &mut flipping(&mut theirs)])
        });
        report.ratio(&format!("Update 10,000 rows, {name}"), &ours, "by hand", &theirs, Some(0.9));
    }

    let (db, _) = database(Kind::Postgres, 100_000);
    let mebibytes: f64 =
        crate::roles::Role::start(["as-bulk-writer", &db.url], &[]).line().parse().unwrap();
    report.figure(
        "Memory to update 100,000 rows, PostgreSQL",
        &format!("{mebibytes:.0} MiB"),
        None,
    );
}

pub fn variants(report: &mut Report) {
    for (kind, name) in [(Kind::Postgres, "PostgreSQL"), (Kind::Sqlite, "SQLite")] {
        let (db, thorn) = database(kind, 1000);
        db.connect(Thorn::builder().model::<CapturedPost>()).install_triggers().unwrap();
        let [captured, hooked] = match kind {
            Kind::Postgres => interleave(
                7,
                [
                    &mut timed(plain!(postgres(&db), captured_posts, 0)),
                    &mut timed(hooked_on_postgres(&db, &thorn, 0)),
                ],
            ),
            _ => interleave(
                7,
                [
                    &mut timed(plain!(sqlite(&db), captured_posts, 0)),
                    &mut timed(hooked!(thorn, sqlite(&db), posts, 0)),
                ],
            ),
        };
        report.ratio(
            &format!("Update one row with trigger capture, {name}"),
            &captured,
            "hooked",
            &hooked,
            None,
        );
    }

    let ((db, thorn), runtime) = (
        database(Kind::Postgres, 1000),
        tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap(),
    );
    let (mut conn, mut turns) = (
        runtime
            .block_on(
                <diesel_async::AsyncPgConnection as diesel_async::AsyncConnection>::establish(
                    &db.url,
                ),
            )
            .unwrap(),
        Turns::of(1),
    );
    let waiting = || {
        let (id, state) = turns.next();
        runtime
            .block_on(
                thorn_diesel::update(posts::table.find(id))
                    .set(posts::state.eq(state))
                    .execute(&mut thorn.on(&mut conn)),
            )
            .unwrap();
    };
    let [waiting, blocking] =
        interleave(7, [&mut timed(waiting), &mut timed(hooked_on_postgres(&db, &thorn, 0))]);
    report.ratio(
        "Update one row with diesel-async, PostgreSQL",
        &waiting,
        "blocking",
        &blocking,
        None,
    );

    let (db, thorn) = database(Kind::Mysql, 1500);
    let mariadb = || MysqlConnection::establish(&db.url).unwrap();
    let [ours, plain] = interleave(
        7,
        [&mut timed(hooked!(thorn, mariadb(), posts, 0)), &mut timed(plain!(mariadb(), posts, 1))],
    );
    report.ratio("Update one row, MariaDB", &ours, "plain Diesel", &plain, None);
}
