//! The store's pool, which needs some back end to be tested on.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Mutex, mpsc};
use std::time::{Duration, Instant};

use diesel::{Connection, SqliteConnection};

use crate::connection::{Session, load_value, wait};
use crate::sql::Sql;
use crate::store::{Checkout, Connector, MAX_ABANDONED_THREADS, Pool};

/// A pool of one connection to a new file, whose calls are given up after a moment.
fn impatient_pool(folder: &tempfile::TempDir) -> (Pool, Connector, Box<dyn Session>) {
    let url = folder.path().join("test.db").display().to_string();
    let mut own: Box<dyn Session> = Box::new(SqliteConnection::establish(&url).unwrap());
    wait(own.batch("PRAGMA busy_timeout = 60000; CREATE TABLE marks (n INTEGER)")).unwrap();
    let mut database = super::database(&url).unwrap();
    database.lock_wait = Duration::ZERO;
    let connector = Connector {
        database: Some(Arc::new(database)),
        clock: Default::default(),
        timeout: Some(Duration::from_millis(100)),
        prepares: false,
        abandoned: Arc::default(),
        threads: Arc::default(),
    };
    (Pool::new(connector.clone(), 1), connector, own)
}

#[test]
fn an_abandoned_call_does_not_commit() {
    let folder = tempfile::tempdir().unwrap();
    let (pool, _, mut own) = impatient_pool(&folder);
    let (release, released) = mpsc::channel::<()>();
    let call = pool.run(Checkout::Untested, async move |conn| {
        conn.transaction(async |conn| {
            conn.session.batch("INSERT INTO marks VALUES (1)").await?;
            let _ = released.recv();
            Ok(())
        })
        .await
    });
    assert!(wait(call).unwrap_err().to_string().contains("THORN_DATABASE_TIMEOUT"));
    drop(release);
    // Taking the write lock waits for the abandoned transaction to end.
    wait(own.batch("BEGIN IMMEDIATE")).unwrap();
    let count = Sql::new("SELECT count(*) FROM marks");
    assert_eq!(wait(load_value::<i64>(&mut *own, &count)), Ok(0));
}

#[test]
fn stuck_threads_are_replaced_up_to_a_limit() {
    let folder = tempfile::tempdir().unwrap();
    let (pool, connector, _) = impatient_pool(&folder);
    let stuck = &connector.abandoned.threads;
    stuck.store(MAX_ABANDONED_THREADS - 2, SeqCst);
    let gate = Arc::new(Mutex::new(()));
    let closed = gate.lock().unwrap();
    let call = || {
        let gate = gate.clone();
        wait(pool.run(Checkout::Untested, async move |_| Ok(gate.lock().is_ok())))
    };
    while call().unwrap_err().to_string().contains("no answer") {}
    assert_eq!(stuck.load(SeqCst), MAX_ABANDONED_THREADS);
    assert!(call().unwrap_err().to_string().contains("still wait"));
    drop(closed);
    let began = Instant::now();
    while call().is_err() {
        assert!(began.elapsed() < Duration::from_secs(60), "the pool never recovered");
    }
}
