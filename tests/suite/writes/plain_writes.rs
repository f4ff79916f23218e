//! The detector of plain Diesel writes.

use std::sync::{Arc, Mutex};

use diesel::connection::InstrumentationEvent;
use futures_util::FutureExt;
use thorn_diesel::testing::{PlainWrite, PlainWriteDetector};

use super::prelude::*;
use crate::memos::{Memo, TABLES, drafts, memos};

async fn memo_tables() -> (Blog, Conn) {
    let blog = Blog::new(KIND);
    blog.db.run(TABLES);
    let conn = connect(&blog).await;
    (blog, conn)
}

fn collecting() -> (PlainWriteDetector, Arc<Mutex<Vec<PlainWrite>>>) {
    let caught = Arc::new(Mutex::new(Vec::new()));
    let all = caught.clone();
    (PlainWriteDetector::new(move |write| all.lock().unwrap().push(write.clone())), caught)
}

#[tokio::test(flavor = "multi_thread")]
async fn each_plain_write_is_caught_with_its_table_and_without_its_values() {
    let ((_blog, mut conn), (detector, caught)) = (memo_tables().await, collecting());
    let conn = &mut conn;
    conn.set_instrumentation(detector);
    let secret = || memos::body.eq("hunter2 -- binds: hunter2");
    done!(diesel::insert_into(memos::table).values((memos::id.eq(1), secret())).execute(conn))
        .unwrap();
    done!(diesel::update(memos::table.find(1)).set(secret()).execute(conn)).unwrap();
    done!(diesel::sql_query("update memo_rows\n set body = 'hunter2'").execute(conn)).unwrap();
    done!(diesel::delete(memos::table).execute(conn)).unwrap();

    let caught = caught.lock().unwrap();
    let verbs = Vec::from_iter(caught.iter().map(|write| (write.table, &write.statement[..6])));
    assert_eq!(verbs, ["INSERT", "UPDATE", "update", "DELETE"].map(|verb| ("memos", verb)));
    assert_eq!(caught[2].statement, "update memo_rows set body = …");
    assert!(!format!("{caught:?}").contains("hunter2"), "{caught:?}");
}

#[tokio::test(flavor = "multi_thread")]
async fn hooked_statements_reads_scripts_and_other_tables_are_not_caught() {
    let ((blog, mut conn), (detector, caught)) = (memo_tables().await, collecting());
    let conn = &mut conn;
    let events = Arc::new(Mutex::new(0));
    let count = events.clone();
    conn.set_instrumentation(
        detector.beside(move |_: InstrumentationEvent<'_>| *count.lock().unwrap() += 1),
    );
    let row = || (memos::id.eq(1), memos::body.eq("a"));
    transaction!(blog.thorn.on(conn), |tx| {
        done!(insert_into(memos::table).values(row()).get_result::<Memo>(tx))?;
        let upsert = insert_into(memos::table).values(row()).on_conflict(conflict!(memos::id));
        done!(upsert.do_update().set(memos::body.eq("b")).execute(tx))?;
        done!(update(memos::table).set(memos::id.eq(2)).execute(tx))
    })
    .unwrap();
    // No event wants a delete, so this one is sent as Diesel would send it.
    done!(delete(memos::table).execute(&mut blog.thorn.on(conn))).unwrap();
    done!(memos::table.load::<Memo>(conn)).unwrap();
    done!(conn.batch_execute("INSERT INTO memo_rows VALUES (7, 'a fixture')")).unwrap();
    done!(diesel::insert_into(drafts::table).values(drafts::id.eq(1)).execute(conn)).unwrap();
    done!(diesel::update(accounts::table).set(accounts::user_id.eq(1)).execute(conn)).unwrap();
    assert_eq!(*caught.lock().unwrap(), []);
    assert!(*events.lock().unwrap() > 8);

    transaction!(blog.thorn.on(conn), |tx| {
        Ok::<_, Error>(done!(diesel::delete(memos::table).execute(tx.conn()))?)
    })
    .unwrap();
    assert_eq!(caught.lock().unwrap().len(), 1);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_panicking_detector_stops_the_write() {
    let (blog, mut conn) = memo_tables().await;
    conn.set_instrumentation(PlainWriteDetector::panicking());
    let insert = diesel::insert_into(memos::table).values((memos::id.eq(1), memos::body.eq("a")));
    let write = std::panic::AssertUnwindSafe(async { done!(insert.execute(&mut conn)) });
    let message = match write.catch_unwind().await {
        Ok(result) => result.unwrap_err().to_string(),
        Err(panic) => *panic.downcast().unwrap(),
    };
    assert!(message.contains("a plain Diesel write to memos has no events"), "{message}");
    assert_eq!(blog.db.count("memo_rows"), 0);
}
