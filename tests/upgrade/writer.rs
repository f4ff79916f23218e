//! An application of an earlier release, which goes on running while `scripts/check-upgrade` migrates.
//!
//! It runs a worker, and raises a counter and prints its value until there is a file called `stop`.

use std::path::Path;
use std::time::Duration;

use diesel::connection::SimpleConnection;
use diesel::prelude::*;
use thorn_diesel::prelude::*;

diesel::table! { counters { id -> Integer, n -> Integer } }

#[webhook_model(on_change = ModelEvent::new("counter.raised").payload(|change| change.row.n))]
#[derive(Queryable, Selectable)]
struct Counter {
    id: i32,
    n: i32,
}

macro_rules! count_up {
    ($thorn:expr, $conn:expr, $setup:expr) => {{
        let conn = &mut $conn;
        conn.batch_execute($setup)?;
        conn.batch_execute("CREATE TABLE counters (id INTEGER PRIMARY KEY, n INTEGER NOT NULL)")?;
        conn.batch_execute("INSERT INTO counters VALUES (1, 0)")?;
        while !Path::new("stop").exists() {
            let raise = thorn_diesel::update(counters::table).set(counters::n.eq(counters::n + 1));
            let counter: Counter = raise.get_result(&mut $thorn.on(conn))?;
            println!("{}", counter.n);
            std::thread::sleep(Duration::from_millis(10));
        }
    }};
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let url = std::env::var("DATABASE_URL")?;
    let thorn = Thorn::builder().settings(Settings::from_env()?).connect(&url)?;
    let worker = thorn.worker().spawn();
    if url.starts_with("postgres") {
        count_up!(thorn, PgConnection::establish(&url)?, "SET lock_timeout = '10s'");
    } else if url.starts_with("mysql") {
        count_up!(thorn, MysqlConnection::establish(&url)?, "SET lock_wait_timeout = 10");
    } else {
        count_up!(thorn, SqliteConnection::establish(&url)?, "PRAGMA busy_timeout = 10000");
    }
    // By now it has been shut out, which it may report.
    let _ = worker.shutdown().await;
    Ok(())
}
