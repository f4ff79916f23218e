//! On PostgreSQL, a transaction's events wait in memory, and are stored together.

use super::writes::prelude::*;
use crate::support::round_trips::RoundTrips;

macro_rules! raise {
    ($on:expr) => {
        done!(update(items::table.find(1)).set(items::n.eq(items::n - 1)).execute($on))
    };
}

fn blog_with_an_item() -> Blog {
    let blog = Blog::new(KIND);
    blog.db.run("INSERT INTO items VALUES (1, 1, 0)");
    blog
}

#[tokio::test(flavor = "multi_thread")]
async fn a_transaction_takes_a_round_trip_for_each_write_and_three_more() {
    let blog = blog_with_an_item();
    let trips = RoundTrips::to(&blog.db.url);
    let conn = &mut connect_to(&trips.url).await;
    let mut events = 0;
    for writes in [1, 5, 50] {
        // The first time, statements are prepared.
        for _ in 0..2 {
            trips.take();
            transaction!(blog.thorn.on(conn), |tx| {
                for _ in 0..writes {
                    raise!(tx)?;
                }
                Ok::<_, Error>(())
            })
            .unwrap();
            events += writes;
        }
        assert_eq!(trips.take(), writes + 3);
    }
    assert_eq!(blog.events().await.len(), events);
}

#[tokio::test(flavor = "multi_thread")]
async fn many_events_or_large_ones_are_stored_before_the_commit() {
    let blog = Blog::new(KIND);
    let trips = RoundTrips::to(&blog.db.url);
    let conn = &mut connect_to(&trips.url).await;
    for (count, padding) in [(600, 0), (7, 100_000)] {
        let padding = "x".repeat(padding);
        transaction!(blog.thorn.on(conn), |tx| {
            trips.take();
            for n in 0..count {
                done!(Event::new("a").send((n, &padding), tx))?;
            }
            assert!((2..=8).contains(&trips.take()));
            Ok::<_, Error>(())
        })
        .unwrap();
        let numbers = Vec::from_iter(blog.events().await.iter().map(|event| event.data[0].clone()));
        assert_eq!(numbers, Vec::from_iter(0..count));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn events_follow_their_rows_if_plain_sql_ends_the_transaction() {
    let blog = blog_with_an_item();
    let conn = &mut connect(&blog).await;
    for (ending, fails) in [("ROLLBACK", false), ("COMMIT", false), ("COMMIT; BEGIN", true)] {
        blog.db.run("UPDATE items SET n = 0");
        let _ = transaction!(blog.thorn.on(conn), |tx| {
            raise!(tx)?;
            done!(tx.conn().batch_execute(ending))?;
            if fails { undo() } else { Ok(()) }
        });
        let expected = usize::from(ending != "ROLLBACK");
        let rows = blog.db.count("items WHERE n <> 0") as usize;
        assert_eq!((rows, blog.events().await.len()), (expected, expected), "{ending}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_serialization_failure_in_storing_the_events_keeps_its_kind() {
    use diesel::result::DatabaseErrorKind::SerializationFailure;
    use diesel::result::Error::DatabaseError;

    let blog = blog_with_an_item();
    blog.db.run(
        "CREATE FUNCTION refuse() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
            RAISE serialization_failure;
        END $$;
        CREATE TRIGGER refuse BEFORE INSERT ON thorn_events FOR EACH ROW EXECUTE FUNCTION refuse()",
    );
    let conn = &mut connect(&blog).await;
    let result = transaction!(blog.thorn.on(conn), |tx| {
        raise!(tx)?;
        Ok::<_, Error>(done!(tx.conn().batch_execute("SELECT 1"))?)
    });
    assert!(
        matches!(result, Err(Error::Diesel(DatabaseError(SerializationFailure, _)))),
        "{result:?}"
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn nothing_commits_if_the_events_cannot_be_stored() {
    let blog = blog_with_an_item();
    blog.db.run(&thorn_diesel::Migration::for_url(&blog.db.url).unwrap().down);
    let conn = &mut connect(&blog).await;
    for lends in [false, true] {
        let result = transaction!(blog.thorn.on(conn), |tx| {
            raise!(tx)?;
            if lends {
                let _ = done!(tx.conn().batch_execute("SELECT 1"));
            }
            Ok::<_, Error>(())
        });
        let error = result.unwrap_err().to_string();
        assert!(error.contains("thorn.migrate()"), "{error}");
        assert_eq!(blog.db.count("items WHERE n = 0"), 1);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_savepoint_in_plain_sql_recovers_from_a_failed_write() {
    let blog = blog_with_an_item();
    let conn = &mut connect(&blog).await;
    transaction!(blog.thorn.on(conn), |tx| {
        draft!("kept", tx)?;
        done!(tx.conn().batch_execute("SAVEPOINT own"))?;
        draft!("undone", tx)?;
        draft!("kept", tx).unwrap_err();
        done!(tx.conn().batch_execute("ROLLBACK TO own"))?;
        raise!(tx)
    })
    .unwrap();
    assert_eq!(blog.summary().await, ["article.created articles/1", "item.written items/1"]);
}

diesel::table! { gauges { id -> Integer, a -> Integer, b -> Integer, c -> Integer } }

#[webhook_model(on_create = ModelEvent::new("gauge.created"))]
#[derive(diesel::Queryable, diesel::Selectable, diesel::Insertable)]
struct Gauge {
    id: i32,
    a: i32,
    b: i32,
    c: i32,
}

impl Gauge {
    fn webhook_payload(&self) -> Result<i32, &'static str> {
        if self.id == 2500 { Err("unfit") } else { Ok(self.id) }
    }
}

/// The insert has more values than one statement can bind, and so a savepoint of its own. Its first
/// events are stored there, and the buffered one before them.
#[tokio::test(flavor = "multi_thread")]
async fn a_statement_that_is_undone_half_way_leaves_the_earlier_events() {
    let blog = blog_with_an_item();
    blog.db.run("CREATE TABLE gauges (id INTEGER PRIMARY KEY, a INTEGER, b INTEGER, c INTEGER)");
    let conn = &mut connect(&blog).await;
    let gauges = Vec::from_iter((0..8200).map(|id| Gauge { id, a: 0, b: 0, c: 0 }));
    transaction!(blog.thorn.on(conn), |tx| {
        raise!(tx)?;
        done!(insert_into(gauges::table).values(&gauges).execute(tx)).unwrap_err();
        Ok::<_, Error>(())
    })
    .unwrap();
    assert_eq!(blog.db.count("gauges"), 0);
    assert_eq!(blog.summary().await, ["item.written items/1"]);
}
