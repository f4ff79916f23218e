//! Seeded random writes, against an in-memory model and against plain Diesel.

use diesel::IntoSql;
use diesel::sql_types::Integer;

use super::prelude::*;
use crate::oracle::{Oracle, Row, Step, Write};

/// Defines `$run`, which makes one random transaction of hooked statements on one model.
macro_rules! random_writes {
    ($run:ident, $items:path, $model:ident) => {
        async fn $run(thorn: &Thorn, conn: &mut Conn, oracle: &mut Oracle) {
            use $items as items;
            let item = |[id, code, n]: Row| $model { id, code, n };
            let seed = oracle.seed;
            macro_rules! write_one {
                ($write:expr, $tx:expr) => {{
                    let (write, tx): (Write, _) = ($write, $tx);
                    match write.clone() {
                        Write::Insert(rows) => done!(insert_into(items::table).values(Vec::from_iter(rows.into_iter().map(item))).execute(tx)),
                        Write::Skip(rows) => done!(insert_into(items::table).values(Vec::from_iter(rows.into_iter().map(item))).on_conflict_do_nothing().execute(tx)),
                        Write::Upsert(rows) => {
                            let insert = insert_into(items::table).values(Vec::from_iter(rows.into_iter().map(item)));
                            done!(insert.on_conflict(conflict!(items::code)).do_update().set(items::n.eq(items::n + 2)).execute(tx))
                        }
                        Write::Select(base) => {
                            let select = users::table.select((users::id + base, users::id + base, 5.into_sql::<Integer>()));
                            done!(insert_into(items::table).values(select).execute(tx))
                        }
                        Write::Add { below, amount } => done!(update(items::table.filter(items::code.lt(below))).set(items::n.eq(items::n + amount)).execute(tx)),
                        Write::Rekey { below, by } => done!(update(items::table).filter(items::code.lt(below)).set(items::id.eq(items::id + by)).execute(tx)),
                        Write::Batch(rows) => done!(update(items::table).set(&Vec::from_iter(rows.into_iter().map(item))).execute(tx)),
                        Write::Save(row) => done!(thorn_diesel::save_changes(&item(row)).execute(tx)),
                        Write::Delete(codes) => {
                            done!(codes.iter().fold(delete(items::table).into_boxed(), |delete, code| delete.or_filter(items::code.eq(*code))).execute(tx))
                        }
                        #[allow(unused_variables, unused_mut, unused_assignments, clippy::unnecessary_literal_unwrap)]
                        Write::Ignore(rows) | Write::Replace(rows) => {
                            let (rows, mut result) = (Vec::from_iter(rows.into_iter().map(item)), None::<Result<usize, Error>>);
                            with_replace!(result = Some(match &write {
                                Write::Ignore(_) => done!(thorn_diesel::insert_or_ignore_into(items::table).values(rows).execute(tx)),
                                _ => done!(thorn_diesel::replace_into(items::table).values(rows).execute(tx)),
                            }););
                            result.unwrap()
                        }
                    }
                    .unwrap_or_else(|error| panic!("seed {seed}, {write:?}: {error}"))
                }};
            }
            let end = |commits| if commits { Ok(()) } else { Err(Error::from(diesel::result::Error::RollbackTransaction)) };
            let (steps, commits) = oracle.transaction();
            let result = transaction!(thorn.on(conn), |tx| {
                for Step { writes, in_savepoint, kept } in steps {
                    if !in_savepoint {
                        for write in writes {
                            write_one!(write, &mut *tx);
                        }
                        continue;
                    }
                    let _ = transaction!(tx, |inner| {
                        for write in writes {
                            write_one!(write, &mut *inner);
                        }
                        end(kept)
                    });
                }
                end(commits)
            });
            assert_eq!(result.is_ok(), commits, "seed {seed}: {result:?}");
        }
    };
}

random_writes!(hooked, crate::blog::items, Item);
random_writes!(by_triggers, crate::blog::captured::items, CapturedItem);
random_writes!(after_renaming, crate::blog::renamed::items, RenamedItem);

async fn check(blog: &Blog, oracle: Oracle, mut events: Vec<Received>) {
    let rows: Vec<Item> =
        done!(items::table.order(items::id).load(&mut connect(blog).await)).unwrap();
    events.extend(blog.events().await);
    oracle.check(rows.iter().map(|row| [row.id, row.code, row.n]).collect(), events);
}

#[tokio::test(flavor = "multi_thread")]
async fn random_writes_give_the_events_of_the_model() {
    for seed in 0..3 {
        let (blog, mut oracle) = (Blog::new(KIND), Oracle::new(seed, KIND != Kind::Postgres));
        let conn = &mut connect(&blog).await;
        for _ in 0..25 {
            hooked(&blog.thorn, conn, &mut oracle).await;
        }
        check(&blog, oracle, Vec::new()).await;
    }
}

/// How the application is deployed. It goes through these in turn.
#[derive(Clone, Copy, PartialEq)]
enum Stage {
    Hooked,
    /// The next release captures the table, and both run.
    TurningOn,
    Captured,
    /// A release after that has renamed a column.
    Renamed,
    RenamedBack,
    /// Only the first release runs again, and the triggers are still there.
    RolledBack,
}

/// Migrations run on a blocking connection.
fn migrate(blog: &Blog, sql: &str) {
    crate::support::database::connected!(KIND, &blog.db.url, |conn| {
        let run = diesel::connection::SimpleConnection::batch_execute;
        blog.thorn.around_migration(conn, |conn| run(conn, sql).map_err(Error::from)).unwrap()
    });
}

#[tokio::test(flavor = "multi_thread")]
async fn random_writes_give_the_same_events_through_triggers_migrations_and_releases() {
    use Stage::*;
    for seed in 3..6 {
        let mut blog = Blog::with(KIND, |builder| builder.model::<Item>());
        let first = blog.thorn.clone();
        let second = blog.release(|builder| builder.model::<CapturedItem>());
        let third = blog.release(|builder| builder.model::<RenamedItem>());
        let mut oracle = Oracle::new(seed, KIND == Kind::Mysql);
        let (mut random, mut events) = (fastrand::Rng::with_seed(seed), Vec::new());
        let mut has_spare_column = false;
        for stage in [Hooked, TurningOn, Captured, Renamed, RenamedBack, RolledBack, Hooked] {
            blog.thorn = match stage {
                Hooked | RolledBack => first.clone(),
                TurningOn | Captured | RenamedBack => second.clone(),
                Renamed => third.clone(),
            };
            match stage {
                Hooked => first.remove_triggers("items").unwrap(),
                TurningOn => second.install_triggers().unwrap(),
                Renamed => migrate(&blog, "ALTER TABLE items RENAME COLUMN n TO amount"),
                RenamedBack => migrate(&blog, "ALTER TABLE items RENAME COLUMN amount TO n"),
                Captured | RolledBack => {}
            }
            let conn = &mut connect(&blog).await;
            for _ in 0..random.u8(4..8) {
                if random.u8(..5) == 0 {
                    let change =
                        if has_spare_column { "DROP spare" } else { "ADD spare INT DEFAULT 7" };
                    migrate(&blog, &format!("ALTER TABLE items {change}"));
                    has_spare_column = !has_spare_column;
                }
                if matches!(stage, Hooked | RolledBack) || stage == TurningOn && random.bool() {
                    // A hooked model's event does not wait for the changes that are still saved.
                    if blog.db.count("thorn_changes WHERE columns NOT LIKE '%hooked%'") > 0 {
                        events.extend(blog.events().await);
                    }
                    hooked(&first, conn, &mut oracle).await;
                } else if stage == Renamed {
                    after_renaming(&third, conn, &mut oracle).await;
                } else {
                    by_triggers(&second, conn, &mut oracle).await;
                }
            }
        }
        check(&blog, oracle, events).await;
        assert_eq!(blog.db.count("thorn_changes"), 0, "seed {seed}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn hooked_statements_write_the_rows_that_diesel_writes() {
    /// One random statement through `$api`, as its count or its failure.
    macro_rules! statement {
        ($api:ident, $on:expr, $seed:expr) => {{
            let mut random = fastrand::Rng::with_seed($seed);
            let [a, b, c, d] = [(); 4].map(|()| random.i32(0..12));
            let target = items::table.filter(items::n.ge(a / 2).or(items::code.eq(b)));
            match random.u8(0..9) {
                0..=3 => done!(
                    $api::insert_into(items::table)
                        .values(Item { id: a, code: b, n: c })
                        .execute($on)
                )
                .ok(),
                4 => done!(
                    $api::update(target)
                        .filter(items::id.lt(c))
                        .set(items::n.eq(items::n + items::code - d))
                        .execute($on)
                )
                .ok(),
                5 => done!(
                    $api::update(items::table.find(a))
                        .set((items::id.eq(b), items::code.eq(c)))
                        .execute($on)
                )
                .ok(),
                6 => done!(
                    $api::update(
                        items::table.filter(items::id.eq_any(users::table.select(users::id + a)))
                    )
                    .set(items::n.eq(b))
                    .execute($on)
                )
                .ok(),
                7 => done!(
                    $api::delete(target)
                        .filter(items::id.lt(c / 2))
                        .or_filter(items::code.eq(d))
                        .filter(items::n.ne(c))
                        .execute($on)
                )
                .ok(),
                _ => done!($api::delete(items::table.find(a)).execute($on)).ok(),
            }
        }};
    }
    let (ours, theirs) = (Blog::new(KIND), Blog::new(KIND));
    let (hooked, plain) = (&mut connect(&ours).await, &mut connect(&theirs).await);
    for seed in 0..200 {
        assert_eq!(
            statement!(thorn_diesel, &mut ours.thorn.on(hooked), seed),
            statement!(diesel, plain, seed),
            "seed {seed}"
        );
        let all = items::table.order(items::id);
        assert_eq!(done!(all.load::<Item>(hooked)), done!(all.load::<Item>(plain)), "seed {seed}");
    }
    assert!(ours.db.count("thorn_events") > 100);
}
