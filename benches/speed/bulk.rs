//! What a hooked update of a whole table costs, in time and in memory.

use std::time::Instant;

use diesel::prelude::*;
use thorn_diesel::prelude::*;

use crate::by_hand;
use crate::database::{Db, Kind, connected};
use crate::model::{database, posts};
use crate::report::{Report, with_commas};
use crate::roles::Role;
use crate::writes::{postgres, sqlite};

pub fn update(report: &Report) {
    let rows = 10_000 * report.scale;
    let (db, _) = database(Kind::Postgres, rows);
    let mut conn = postgres(&db);
    compare(report, &db, "PostgreSQL", rows, |state| by_hand::all_on_postgres(&mut conn, state));

    let (db, _) = database(Kind::Sqlite, rows);
    let mut conn = sqlite(&db);
    compare(report, &db, "SQLite", rows, |state| by_hand::all_on_sqlite(&mut conn, state));

    let (db, _) = database(Kind::Postgres, 10 * rows);
    let mebibytes: f64 = Role::start(["as-bulk-writer", &db.url], &[]).line().parse().unwrap();
    let work = format!("Memory to update {} rows, PostgreSQL", with_commas(10 * rows));
    report.figure(&work, &format!("{mebibytes:.0} MiB"));
}

/// Thorn works on a database of its own, which is like `theirs`.
fn compare(
    report: &Report,
    theirs: &Db,
    name: &str,
    rows: i32,
    mut by_hand: impl FnMut(&'static str) -> QueryResult<usize>,
) {
    let (db, thorn) = database(theirs.kind, rows);
    let work = format!("Update {} rows, {name}", with_commas(rows));
    connected!(db.kind, &db.url, |conn| {
        let hooked = |state| {
            let update = thorn_diesel::update(posts::table).set(posts::state.eq(state));
            update.execute(&mut thorn.on(conn)).unwrap()
        };
        let baseline = flipping(theirs, rows, |state| by_hand(state).unwrap());
        report.compare(&work, flipping(&db, rows, hooked), "by hand", baseline);
    });
}

/// Rows a second, for work that flips the state of every row.
fn flipping(
    db: &Db,
    rows: i32,
    mut work: impl FnMut(&'static str) -> usize,
) -> impl FnMut() -> f64 {
    let mut states = ["PUBLISHED", "DRAFT"].into_iter().cycle();
    move || {
        // Otherwise each round would read the dead rows of all before it, which favours the slower side.
        if db.kind == Kind::Postgres {
            db.run("VACUUM posts");
        }
        let began = Instant::now();
        assert_eq!(work(states.next().unwrap()), rows as usize);
        f64::from(rows) / began.elapsed().as_secs_f64()
    }
}
