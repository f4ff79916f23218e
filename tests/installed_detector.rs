//! The detector of plain writes as Diesel's default instrumentation. That belongs to the whole
//! process, so this test is apart from the suite.

use std::sync::Mutex;

use diesel::connection::{InstrumentationEvent, SimpleConnection, set_default_instrumentation};
use diesel::prelude::*;
use diesel::r2d2::{ConnectionManager, Pool};
use diesel_async::pooled_connection::{AsyncDieselConnectionManager, deadpool};
use diesel_async::sync_connection_wrapper::SyncConnectionWrapper;
use thorn_diesel::testing::PlainWriteDetector;

use self::models::{TABLES, memos};

#[path = "suite/memos.rs"]
mod models;

#[tokio::test]
async fn it_reaches_pooled_connections_and_never_replaces_the_user_s_default() {
    static CAUGHT: Mutex<Vec<&str>> = Mutex::new(Vec::new());
    let detector = PlainWriteDetector::new(|write| CAUGHT.lock().unwrap().push(write.table));

    set_default_instrumentation(|| Some(Box::new(|_: InstrumentationEvent<'_>| {}))).unwrap();
    let refusal = detector.clone().install().unwrap_err().to_string();
    assert!(refusal.contains(".beside(yours)"), "{refusal}");
    set_default_instrumentation(|| None).unwrap();

    PlainWriteDetector::panicking().install().unwrap();
    detector.install().unwrap();
    let folder = tempfile::tempdir().unwrap();
    let url = folder.path().join("memos.db").display().to_string();
    let blocking = Pool::new(ConnectionManager::<SqliteConnection>::new(&url)).unwrap();
    let conn = &mut blocking.get().unwrap();
    conn.batch_execute(TABLES).unwrap();
    diesel::delete(memos::table).execute(conn).unwrap();

    let manager = AsyncDieselConnectionManager::<SyncConnectionWrapper<SqliteConnection>>::new(url);
    let conn = &mut deadpool::Pool::builder(manager).build().unwrap().get().await.unwrap();
    diesel_async::RunQueryDsl::execute(diesel::delete(memos::table), conn).await.unwrap();
    assert_eq!(*CAUGHT.lock().unwrap(), ["memos", "memos"]);
}
