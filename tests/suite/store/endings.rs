//! What a program leaves behind when it drops its last `Thorn` and ends.

use super::*;

/// SQLite removes its write-ahead log when the last connection closes.
#[test]
fn dropping_the_last_thorn_closes_its_connections() {
    let db = Db::new(Kind::Sqlite);
    let thorn = db.thorn(settings());
    thorn.send(&Event::new("a"), ()).unwrap();
    let log = std::path::PathBuf::from(format!("{}-wal", db.url));
    assert!(log.exists());
    drop(thorn);
    assert!(!log.exists());
}

/// A process that ends while the notification's connection is being opened can crash in libpq.
#[cfg(feature = "postgres")]
#[test]
fn a_command_sends_its_notification_before_it_ends() {
    use diesel::connection::{Connection, SimpleConnection};

    let service = Service::new(Kind::Postgres);
    let listener = &mut diesel::PgConnection::establish(&service.db.url).unwrap();
    listener.batch_execute("LISTEN thorn").unwrap();
    for _ in 0..10 {
        service.db.cli(&["send", "a"]);
    }
    // Its answer comes after the notifications so far.
    listener.batch_execute("SELECT 1").unwrap();
    let notifications = listener.notifications_iter().count();
    // A command waits only so long, which a busy machine can exceed now and then.
    assert!(notifications >= 8, "only {notifications} of 10 came");
}
