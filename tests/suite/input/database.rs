//! How the command finds its database: in `.env`, and in a variable however it is spelt.

use std::process::Command;

use super::log_of;
use crate::support::process::{fails, utf16};
use crate::support::{Db, Kind, on_every_database};

on_every_database!(the_database_in_dot_env_is_used_and_named_however_the_file_was_saved);

fn without_variable(db: &Db, arguments: &[&str]) -> Command {
    let mut command = db.command(arguments);
    command.env_remove("DATABASE_URL");
    command
}

fn files_in(db: &Db) -> Vec<String> {
    let entries = std::fs::read_dir(&db.folder).unwrap();
    let names = entries.map(|entry| entry.unwrap().file_name().into_string().unwrap());
    names.filter(|name| !name.ends_with("-wal") && !name.ends_with("-shm")).collect()
}

async fn the_database_in_dot_env_is_used_and_named_however_the_file_was_saved(kind: Kind) {
    let db = Db::new(kind);
    db.cli(&["migrate"]);
    let url = &db.url;
    let clean = format!("# The application's\nDATABASE_URL={url}\n");
    let saved: [Vec<u8>; 9] = [
        clean.clone().into(),
        format!("\u{feff}DATABASE_URL={url} ").into(),
        clean.replace('\n', "\r").into(),
        utf16(&clean),
        format!("DATABASE_URL={url}\t# for Diesel").into(),
        format!("export DATABASE_URL = \"{url}\" # for Diesel\r\n").into(),
        format!("OWN_BASE={url}\nDATABASE_URL=${{OWN_BASE}}").into(),
        format!("TITLE=O'Brien and sons\nDATABASE_URL='{url}'").into(),
        [b"# caf\xe9\n", clean.as_bytes()].concat(),
    ];
    let name = url.rsplit('/').next().unwrap();
    for content in &saved {
        db.write(".env", content);
        let log = log_of(&mut without_variable(&db, &["send", "a"]));
        assert!(log.contains(name) && log.contains(".env"), "{log}");
    }
    let inner = db.folder.path().join("src");
    std::fs::create_dir(&inner).unwrap();
    log_of(without_variable(&db, &["send", "a"]).current_dir(inner));
    assert_eq!(db.count("thorn_events"), 10);
    assert!(!files_in(&db).contains(&"thorn.db".to_owned()));
}

#[tokio::test(flavor = "multi_thread")]
async fn the_flag_wins_over_variables_and_variables_over_dot_env() {
    let db = Db::new(Kind::Sqlite);
    db.write(".env", "DATABASE_URL=file.db\nTHORN_DATABASE_URL=own-file.db");
    for (variables, flag, made) in [
        (&[][..], &[][..], "own-file.db"),
        (&[("DATABASE_URL", "a.db"), ("THORN_DATABASE_URL", "")], &[], "a.db"),
        (&[("DATABASE_URL", "a.db"), ("THORN_DATABASE_URL", "b.db")], &[], "b.db"),
        (&[("THORN_DATABASE_URL", "b.db")], &["--database-url", "c.db"], "c.db"),
    ] {
        assert!(!files_in(&db).contains(&made.to_owned()));
        log_of(without_variable(&db, &["migrate"]).envs(variables.iter().copied()).args(flag));
        assert!(files_in(&db).contains(&made.to_owned()), "{made}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_line_of_dot_env_that_cannot_be_read_whole_is_named_without_its_value() {
    let db = Db::new(Kind::Sqlite);
    let faults: [(&[u8], _); 7] = [
        (b"DATABASE_URL='hush.db", "single quotes"),
        (b"DATABASE_URL: hush.db", "NAME=value"),
        (b"DATABASE_URL=$PATH_hush.db", "is not set"),
        (b"DATABASE_URL=a$hush.db", "is not set"),
        (b"DATABASE_URL=C:\\new\\\\hush.db", "single quotes"),
        (b"THORN_SOURCE=hush\xe9", "not UTF-8"),
        (b"THORN_RETRY=hush", "line 1"),
    ];
    for (line, words) in faults {
        db.write(".env", [b"THORN_RETRY=true\r\n", line].concat());
        let error = fails(&mut without_variable(&db, &["migrate"]), 1);
        assert!(error.contains(".env, line 2") && error.contains(words), "{error}");
        assert!(!error.contains("hush"), "{error}");
    }
    assert_eq!(files_in(&db), [".env"]);

    // Neither the application's lines nor a database that is not used can stop the command.
    db.write(".env", "thorn_block_networks=127.0.0.1\nOWN=\0\nDATABASE_URL=${NOT_SET}");
    let log = log_of(&mut without_variable(&db, &["migrate", "--database-url", "a.db"]));
    assert!(log.contains("write it in capitals"), "{log}");
}

#[tokio::test(flavor = "multi_thread")]
async fn an_sqlite_url_is_understood_and_never_taken_for_a_name() {
    let db = Db::new(Kind::Sqlite);
    for url in ["sqlite:a.db", "\"a.db\"", "'sqlite://a.db'", "a.db\r", " SQLite3:a.db?mode=rwc"] {
        log_of(db.command(&["migrate"]).env("DATABASE_URL", url));
        assert_eq!(files_in(&db), ["a.db"], "{url:?}");
    }
    for url in [
        "u:hush@127.0.0.1/app",
        "127.0.0.1:1/app",
        "postgres:/hush",
        "Server=h;Password=hush",
        "Data Source=hush.db",
        "hush.db;",
        "${hush}",
        "DATABASE_URL=hush.db",
        "\"hush.db",
    ] {
        let error = fails(db.command(&["migrate"]).env("DATABASE_URL", url), 1);
        assert!(error.contains("invalid database URL") && !error.contains("hush"), "{error}");
    }
    assert_eq!(files_in(&db), ["a.db"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_file_that_was_made_under_an_odd_name_is_still_opened() {
    let db = Db::new(Kind::Sqlite);
    log_of(db.command(&["migrate"]).env("DATABASE_URL", "./sqlite:a.db"));
    log_of(db.command(&["send", "a"]).env("DATABASE_URL", "sqlite:a.db"));
    assert_eq!(files_in(&db), ["sqlite:a.db"]);

    db.write("u:hush@h", "");
    assert!(!log_of(db.command(&["migrate"]).env("DATABASE_URL", "u:hush@h")).contains("hush"));
    let pairs = "host=127.0.0.1 port=1";
    db.write(pairs, "");
    fails(db.command(&["migrate"]).env("DATABASE_URL", pairs), 1);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_command_that_makes_no_tables_makes_no_file() {
    let db = Db::new(Kind::Sqlite);
    for command in ["deliveries", "doctor"] {
        let error = fails(&mut without_variable(&db, &[command]), 1);
        assert!(error.contains("thorn.db") && error.contains("DATABASE_URL"), "{error}");
    }
    assert_eq!(files_in(&db), [""; 0]);
}

#[cfg(feature = "postgres")]
#[tokio::test(flavor = "multi_thread")]
async fn a_server_s_url_is_understood_and_named_without_its_password() {
    let db = Db::new(Kind::Postgres);
    let url = url::Url::parse(&db.url).unwrap();
    let name = url.path().trim_start_matches('/');
    let password = url.password().unwrap_or("hush");
    let (host, port) = (url.host_str().unwrap(), url.port().unwrap_or(5432));
    let user = url.username();
    let pairs = format!("host={host} port={port} user={user} password={password} dbname={name}");
    let whole = format!("postgres://{user}:{password}@{host}:{port}/{name}");
    for given in [format!("{pairs}\r"), format!("\"{whole}\""), format!("{whole}\r")] {
        let log = log_of(db.command(&["migrate"]).env("DATABASE_URL", given));
        assert!(log.contains(name) && !log.contains("hush"), "{log}");
    }
    db.write(".env", format!("DATABASE_URL={pairs}"));
    log_of(&mut without_variable(&db, &["send", "a"]));
    assert_eq!((db.count("thorn_events"), files_in(&db)), (1, vec![".env".to_owned()]));
}
