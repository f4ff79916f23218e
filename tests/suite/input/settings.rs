//! Settings in variables, in `.env` and in `thorn.toml`.

use super::log_of;
use crate::configured::settings_from;
use crate::support::process::fails;
use crate::support::{Db, Receiver};

const KEY: &str = "0123456789abcdef0123456789abcdef";

#[tokio::test(flavor = "multi_thread")]
async fn an_empty_variable_leaves_a_setting_as_it_is() {
    let (db, receiver) = (Db::migrated(), Receiver::accepting().await);
    let subscribe = ["subscribe", "*", &receiver.url, "--secret", "in-the-clear"];
    for file in ["thorn.toml", ".env"] {
        let spell = |key: &str| match file {
            ".env" => format!("THORN_{}", key.to_uppercase()),
            _ => key.to_owned(),
        };
        db.write(file, format!("{} = '127.0.0.1'", spell("block_networks")));
        for empty in ["", " ", "\"\"", ","] {
            let error = fails(db.command(&subscribe).env("THORN_BLOCK_NETWORKS", empty), 1);
            assert!(error.contains("blocks 127.0.0.1"), "{error}");
        }
        db.write(file, format!("{} = '{KEY}'", spell("encryption_key")));
        log_of(db.command(&subscribe).env("THORN_ENCRYPTION_KEY", "").env("THORN_RETRY", ""));
        assert_eq!(db.count("thorn_subscriptions WHERE secrets NOT LIKE '%in-the-clear%'"), 1);

        db.write(file, format!("{} = '127.0.0.1'", spell("allow_networks")));
        let error = fails(db.command(&subscribe).env("THORN_ALLOW_NETWORKS", ""), 1);
        assert!(error.contains("loopback"), "{error}");
        db.write(file, "");
    }
}

#[test]
fn values_are_read_as_the_manual_writes_them() {
    let read = |toml: &str| format!("{:?}", settings_from(toml));
    assert_eq!(
        read("retention = '31 days'\nhandler_timeout = '6 Minutes'\nmax_payload = '2 MiB'"),
        read("retention = 2678400\nhandler_timeout = 360\nmax_payload = 2097152"),
    );
    assert_eq!(read("retry_schedule = '1 min, 1h 30m'"), read("retry_schedule = [60, 5400]"));
}

#[tokio::test(flavor = "multi_thread")]
async fn only_a_variable_that_is_near_a_setting_is_an_error() {
    let db = Db::migrated();
    for foreign in ["THORN_VERSION", "THORN_PORT", "THORN_DATABASE_NAME", "THORN_ENV"] {
        assert!(log_of(db.command(&["doctor"]).env(foreign, "1")).contains(foreign));
    }
    for (near, meant) in [
        ("THORN_BLOCKED_NETWORKS", "THORN_BLOCK_NETWORKS"),
        ("THORN_MAX_RETRY", "THORN_RETRY_MAX"),
        ("THORN_ENCRYPTION_KEY_FILE", "THORN_ENCRYPTION_KEY"),
        ("THORN_SUBSCRIPTIONS", "thorn.toml"),
    ] {
        let error = fails(db.command(&["migrate"]).env(near, "1"), 1);
        assert!(error.split_once(near).is_some_and(|(_, rest)| rest.contains(meant)), "{error}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn quotes_that_reach_a_variable_are_dropped_or_reported() {
    let db = Db::migrated();
    let send = ["send", "a", "--data", "[1, 2, 3]"];
    let error = fails(db.command(&send).env("THORN_MAX_PAYLOAD", "\"5 B\""), 1);
    assert!(error.contains("the limit is 5"), "{error}");
    let log = log_of(db.command(&send).env("THORN_ADMIN_TOKEN", "'hush'"));
    assert!(log.contains("THORN_ADMIN_TOKEN") && log.contains("quotes") && !log.contains("hush"));
}
