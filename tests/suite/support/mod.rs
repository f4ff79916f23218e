//! What the tests stand on: databases, receivers, processes and waiting.

pub mod database;
pub mod log;
pub mod names;
pub mod process;
pub mod proxy;
pub mod receiver;
#[cfg(feature = "postgres")]
pub mod round_trips;
pub mod tls;

use std::time::{Duration, Instant};

use thorn_diesel::Settings;

pub use self::database::{Db, Kind};
pub use self::receiver::{Answer, Receiver};

/// Only a test that is about to fail waits this long.
pub const PATIENCE: Duration = Duration::from_secs(90);

/// Waits until `look` gives something.
pub async fn until<T>(what: &str, mut look: impl FnMut() -> Option<T>) -> T {
    let began = Instant::now();
    loop {
        if let Some(found) = look() {
            return found;
        }
        assert!(began.elapsed() < PATIENCE, "gave up waiting until {what}");
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
}

/// Settings that reach loopback receivers, and that a busy machine does not time out.
pub fn settings() -> Settings {
    let loopback = || ["127.0.0.0/8".parse().unwrap()];
    Settings::default()
        .allow_networks(loopback())
        .owner_allow_networks(loopback())
        .event_timeout(PATIENCE)
}

/// Runs each named `async fn(Kind)` as a test on each database.
macro_rules! on_every_database {
    ($($test:ident),* $(,)?) => {
        $crate::support::on_databases!([sqlite: Sqlite, "postgres" postgres: Postgres, "mysql" mysql: Mysql] {$($test),*});
    };
}
pub(crate) use on_every_database;

macro_rules! on_databases {
    ([$($($feature:literal)? $module:ident: $kind:ident),*] $tests:tt) => {
        $($(#[cfg(feature = $feature)])? mod $module { $crate::support::on_databases!(@one $kind $tests); })*
    };
    (@one $kind:ident {$($test:ident),* $(,)?}) => {$(
        #[tokio::test(flavor = "multi_thread")]
        async fn $test() {
            super::$test($crate::support::Kind::$kind).await;
        }
    )*};
}
pub(crate) use on_databases;
