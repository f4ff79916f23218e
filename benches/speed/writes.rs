//! What a hooked update of one row costs.

use std::time::Duration;

use diesel::connection::{InstrumentationEvent, SimpleConnection};
use diesel::prelude::*;
use diesel_async::AsyncPgConnection;
use thorn_diesel::prelude::*;

use crate::by_hand;
use crate::database::{Db, Kind};
use crate::model::*;
use crate::report::Report;
use crate::rounds::rate;

/// The length of a round. It is short, so that both sides meet the machine in the same mood.
const SPAN: Duration = Duration::from_millis(100);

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

pub fn sqlite(db: &Db) -> SqliteConnection {
    let mut conn = SqliteConnection::establish(&db.url).unwrap();
    conn.batch_execute("PRAGMA busy_timeout = 60000").unwrap();
    conn
}

pub fn hooked_on_postgres(db: &Db, thorn: &Thorn, writer: i32) -> impl FnMut() + use<> {
    hooked!(thorn, postgres(db), posts, writer)
}

/// A closure that does one update by hand each time that it is called.
fn by_hand<C>(
    mut conn: C,
    writer: i32,
    update: fn(&mut C, i32, &str) -> QueryResult<usize>,
) -> impl FnMut() {
    let mut turns = Turns::of(writer);
    move || {
        let (id, state) = turns.next();
        assert_eq!(update(&mut conn, id, state), Ok(1));
    }
}

pub fn timed(mut work: impl FnMut()) -> impl FnMut() -> f64 {
    move || rate(SPAN, &mut work)
}

pub fn single(report: &Report) {
    let (db, thorn) = database(Kind::Postgres, 1000);
    let ours = timed(hooked_on_postgres(&db, &thorn, 0));
    let theirs = timed(by_hand(postgres(&db), 1, by_hand::one_on_postgres));
    report.compare("Update one row, PostgreSQL", ours, "by hand", theirs);

    let (db, thorn) = database(Kind::Sqlite, 1000);
    let ours = timed(hooked!(thorn, sqlite(&db), posts, 0));
    let theirs = timed(by_hand(sqlite(&db), 1, by_hand::one_on_sqlite));
    report.compare("Update one row, SQLite", ours, "by hand", theirs);

    let ((started, statements), mut conn) = (std::sync::mpsc::channel(), sqlite(&db));
    conn.set_instrumentation(move |event: InstrumentationEvent<'_>| {
        _ = started.send(matches!(event, InstrumentationEvent::StartQuery { .. }))
    });
    thorn_diesel::delete(posts::table.find(0)).execute(&mut thorn.on(&mut conn)).unwrap();
    let extra = statements.try_iter().filter(|is_start| *is_start).count() - 1;
    report.figure("A write on which no event can fire", &format!("{extra} extra statements"));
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

pub fn writers(report: &Report) {
    let (db, thorn) = database(Kind::Postgres, 6000);
    let mut ours = together([0, 1, 2, 3].map(|writer| hooked_on_postgres(&db, &thorn, writer)));
    let plain = together([4, 5, 6, 7].map(|writer| plain!(postgres(&db), posts, writer)));
    let with_outbox = |writer| by_hand(postgres(&db), writer, by_hand::one_on_postgres);
    report.compare("4 writers, PostgreSQL", &mut ours, "plain Diesel", plain);
    report.compare("The same", &mut ours, "by hand", together([8, 9, 10, 11].map(with_outbox)));
}

pub fn variants(report: &Report) {
    let with_triggers = |kind| {
        let (db, thorn) = database(kind, 1000);
        db.connect(Thorn::builder().model::<CapturedPost>()).install_triggers().unwrap();
        (db, thorn)
    };
    let (db, thorn) = with_triggers(Kind::Postgres);
    let captured = timed(plain!(postgres(&db), captured_posts, 0));
    let mut hooked = timed(hooked_on_postgres(&db, &thorn, 0));
    let work = "Update one row with trigger capture, PostgreSQL";
    report.compare(work, captured, "hooked", &mut hooked);
    let waiting = timed(hooked_with_diesel_async(&db, &thorn, 1));
    let work = "Update one row with diesel-async, PostgreSQL";
    report.compare(work, waiting, "blocking", &mut hooked);

    let (db, thorn) = with_triggers(Kind::Sqlite);
    let captured = timed(plain!(sqlite(&db), captured_posts, 0));
    let hooked = timed(hooked!(thorn, sqlite(&db), posts, 0));
    report.compare("Update one row with trigger capture, SQLite", captured, "hooked", hooked);

    let (db, thorn) = database(Kind::Mysql, 1000);
    let mariadb = || MysqlConnection::establish(&db.url).unwrap();
    let ours = timed(hooked!(thorn, mariadb(), posts, 0));
    let plain = timed(plain!(mariadb(), posts, 1));
    report.compare("Update one row, MariaDB", ours, "plain Diesel", plain);
}

fn hooked_with_diesel_async(db: &Db, thorn: &Thorn, writer: i32) -> impl FnMut() {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    let connecting = <AsyncPgConnection as diesel_async::AsyncConnection>::establish(&db.url);
    let mut conn = runtime.block_on(connecting).unwrap();
    let mut turns = Turns::of(writer);
    move || {
        let (id, state) = turns.next();
        let update = thorn_diesel::update(posts::table.find(id)).set(posts::state.eq(state));
        runtime.block_on(update.execute(&mut thorn.on(&mut conn))).unwrap();
    }
}
