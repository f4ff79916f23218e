//! Each released storage format still opens, and its pending work is finished.
//!
//! A fixture in `tests/formats/` is never made again. For a new format, add what it can store to
//! `write_fixture`, and run its test with `TEST_WRITE_FORMAT` set to its number. That needs `pg_dump`,
//! `mariadb-dump` and `python3`.

use std::path::PathBuf;
use std::process::Command;

use thorn_diesel::{
    Context, Erasure, EventType, Format, Handler, Received, Retry, SubscriptionQuery,
};
use thorn_server::{Caller, Tokens};

use super::*;
use crate::blog::CapturedItem;
use crate::support::process::{repository, succeeds};
use crate::support::{Answer, on_every_database};

on_every_database!(
    format_1_opens_and_its_pending_work_is_finished,
    format_2_opens_and_its_pending_work_is_finished,
    an_upgrade_shuts_out_the_workers_of_format_1_but_not_its_writers,
    the_released_migrations_have_not_changed,
    the_exported_migration_upgrades_format_1,
);

const OLD_SECRET: &str = "whsec_b2xkIGZpeHR1cmUgc2VjcmV0";
const NEW_SECRET: &str = "whsec_bmV3IGZpeHR1cmUgc2VjcmV0";
const CENTURY: Duration = Duration::from_secs(100 * 365 * 86_400);

fn fixture(format: &str, kind: Kind) -> PathBuf {
    repository().join(format!("tests/formats/{format}-{kind:?}.sql").to_lowercase())
}

/// The stored URLs have no port of today's receiver, so it stands in as their proxy.
fn application(receiver: &Receiver) -> Builder {
    let lasting = settings()
        .retention(CENTURY)
        .disable_after(CENTURY)
        .encryption_key(["a key for fixtures, and for nothing else".into()]);
    let handler = Handler::blocking("audit", |event: Received| {
        (event.context.uri.as_deref() == Some("/jobs")).then_some(()).ok_or("no context")
    });
    let builder = Thorn::builder().settings(lasting.proxy(&receiver.url));
    builder.handler(handler.on("job.queued")).model::<CapturedItem>()
}

/// Leaves one of each: delivered, failed, due for a retry, waiting in its series, not fanned out,
/// and saved by a trigger.
async fn write_fixture(kind: Kind, format: &str) {
    let receiver = Receiver::new(|request, _| {
        Answer::Status(if request.event() == "job.done" { 200 } else { 400 })
    })
    .await;
    let service = Service::built(kind, application(&receiver));
    let subscription = Subscription::webhook("*", "http://127.0.0.1/hook?key=k")
        .format(Format::Notification)
        .header("X-Key", "k");
    let id = service.thorn.subscribe(subscription.name("jobs").secret(OLD_SECRET)).unwrap().id;
    service.thorn.rotate_secret(id, NEW_SECRET.into(), CENTURY).unwrap();
    Tokens::new(service.thorn.clone()).create(Caller::service("jobs")).await.unwrap();
    service.send(Event::new("job.done").series("s"), 1);
    service.send(Event::new("job.lost").retry(Retry::never()), 2);
    service.send(Event::new("job.late").series("s").retry(Retry::schedule([MINUTE])), 3);
    service.send(Event::new("job.next").series("s"), 4);
    service.work().await;
    add_what_came_with_format_2(&service).await;
    service.send(Event::new("job.queued").series("s").context(Context::new().uri("/jobs")), "é");
    service.db.run(
        "CREATE TABLE items (id INTEGER PRIMARY KEY, code INTEGER NOT NULL, n INTEGER NOT NULL)",
    );
    service.thorn.install_triggers().unwrap();
    service.db.run("INSERT INTO items VALUES (1, 2, 3)");
    let url = &service.db.url;
    let dump = match kind {
        Kind::Sqlite => succeeds(Command::new("python3").args([
            "-c",
            "import sqlite3, sys; print(*sqlite3.connect(sys.argv[1]).iterdump(), sep='\\n')",
            url,
        ])),
        Kind::Postgres => succeeds(Command::new("pg_dump").args(["--inserts", "--no-owner", url])),
        Kind::Mysql => succeeds(Command::new("mariadb-dump").args([
            "--compact",
            "--hex-blob",
            "--skip-triggers",
            url.rsplit('/').next().unwrap(),
        ])),
    };
    let lines = dump.lines().filter(|line| {
        !line.is_empty() && !["--", "\\", "/*"].iter().any(|start| line.starts_with(start))
    });
    let mut statements = String::from_iter(lines.map(|line| format!("{line}\n")));
    // Only the command-line client can read the triggers in a dump of MySQL.
    if kind == Kind::Mysql {
        statements += &service.thorn.trigger_migration().unwrap().up;
    }
    std::fs::write(fixture(format, kind), statements).unwrap();
}

fn sale(name: &str) -> Event {
    Event::new(format!("sale.{name}")).tenant("shop")
}

/// A cancelled delivery, an erased event, a type in the catalog, a token that expires, and an event
/// with an idempotency key that goes by an earlier version of its subscription.
async fn add_what_came_with_format_2(service: &Service) {
    let Service { thorn, .. } = service;
    let shop = Subscription::webhook("sale.*", "http://127.0.0.1/shop").tenant("shop");
    let shop = thorn.subscribe(shop).unwrap();
    service.send(sale("cancelled"), 5);
    service.send(sale("erased").subject("ada").retry(Retry::never()), "private");
    service.work().await;
    let to_cancel = thorn.deliveries(DeliveryQuery::new().event("sale.cancelled")).unwrap();
    thorn.cancel(to_cancel[0].id).unwrap();
    thorn.erase(Erasure::of_subject("ada").tenant("shop")).unwrap();
    thorn.declare_event_type(EventType::new("sale.audited").internal()).unwrap();
    Tokens::new(thorn.clone()).create_expiring(Caller::owner("ada"), CENTURY / 2).await.unwrap();
    service.send(sale("pinned").idempotency_key("once"), 6);
    service.change(&shop, Subscription::changes().pattern("refund.*"));
}

async fn format_1_opens_and_its_pending_work_is_finished(kind: Kind) {
    // It had no triggers on MySQL.
    let captured = usize::from(kind != Kind::Mysql);
    let (service, _) = finish_pending_work(in_format("1", kind), captured).await;
    assert_eq!(service.count(DeliveryState::Delivered), 6 + captured);
}

async fn format_2_opens_and_its_pending_work_is_finished(kind: Kind) {
    if std::env::var("TEST_WRITE_FORMAT").as_deref() == Ok("2") {
        write_fixture(kind, "2").await;
    }
    let (service, receiver) = finish_pending_work(in_format("2", kind), 1).await;
    let Service { thorn, .. } = &service;
    let faults = thorn.check_triggers().unwrap();
    assert!(faults.iter().all(|fault| fault.contains("no trigger for a TRUNCATE")), "{faults:?}");
    let shop = &thorn.subscriptions(SubscriptionQuery::new().tenant("shop")).unwrap()[0];
    service.change(shop, Subscription::changes().pattern("sale.*"));
    service.send(sale("pinned").idempotency_key("once"), 7);
    assert_eq!(service.replay(shop, Replay::new()), [0, 0, 0], "what is erased stays so");
    service.work().await;
    let sales = receiver.requests().into_iter().filter(|request| request.path.ends_with("/shop"));
    assert_eq!(Vec::from_iter(sales.map(|request| request.body)), ["6"]);

    let states = [DeliveryState::Delivered, DeliveryState::Failed, DeliveryState::Cancelled];
    assert_eq!(states.map(|state| service.count(state)), [8, 1, 1]);
    let catalog = thorn.catalog().unwrap();
    assert!(catalog.types().iter().any(|one| one.name == "sale.audited" && one.internal));
    let tokens = Tokens::new(thorn.clone()).list().await.unwrap();
    assert!(tokens.iter().any(|token| token.caller == Caller::owner("ada")));
}

/// Checks what every format can store, among it so many `captured` changes.
async fn finish_pending_work(db: Db, captured: usize) -> (Service, Receiver) {
    let (clock, receiver) = (Clock::new(), Receiver::accepting().await);
    // Past the fixture's time, whatever this machine's clock says.
    clock.advance(CENTURY / 4);
    let service =
        Service { thorn: db.connect(application(&receiver).clock(clock.clone())), clock, db };
    service.work().await;
    let id = service.thorn.subscriptions(SubscriptionQuery::new().name("jobs")).unwrap()[0].id;
    assert_eq!(service.thorn.replay_failed(id, std::time::UNIX_EPOCH).unwrap(), 1);
    service.work().await;

    let (jobs, others): (Vec<_>, Vec<_>) =
        receiver.requests().into_iter().partition(|request| request.event().starts_with("job"));
    let seen = Vec::from_iter(jobs.iter().map(|request| {
        format!(
            "{} {}",
            request.json()["event"]["data"].as_str().unwrap(),
            request.json()["event"]["seriesSeqCount"]
        )
    }));
    assert_eq!(seen, ["3 2", "4 3", "\"é\" 4", "2 -1"]);
    assert!(jobs.iter().all(|job| job.is_signed_by(OLD_SECRET)
        && job.is_signed_by(NEW_SECRET)
        && job.headers["x-key"] == "k"
        && job.path.ends_with("?key=k")));
    let items = others.iter().filter(|item| item.body.contains("[null,[1,2,3]]"));
    assert_eq!(items.count(), captured);
    let tokens = Tokens::new(service.thorn.clone()).list().await.unwrap();
    assert!(tokens.iter().any(|token| token.caller == Caller::service("jobs")));
    (service, receiver)
}

/// A fixture shows that a format opens. This shows that the migrations still make that same format.
async fn the_released_migrations_have_not_changed(kind: Kind) {
    let (url, expected) = match kind {
        Kind::Sqlite => ("thorn.db", 270_811_006),
        Kind::Postgres => ("postgres://host/db", 4_010_603_319),
        Kind::Mysql => ("mysql://host/db", 731_347_815),
    };
    let up = thorn_diesel::Migration::for_url(url).unwrap().up;
    let released = up.split("-- Storage format 3").next().unwrap();
    let code = released.lines().filter(|line| !line.starts_with("--")).flat_map(str::bytes);
    let checksum = code.fold(0_u32, |sum, byte| sum.wrapping_mul(31).wrapping_add(byte.into()));
    assert_eq!(checksum, expected, "put the change into a migration to a new format");
}

mod with_triggers {
    use super::*;

    crate::support::on_databases!([sqlite: Sqlite, "postgres" postgres: Postgres] {
        the_triggers_of_format_1_work_until_they_are_replaced,
    });

    async fn the_triggers_of_format_1_work_until_they_are_replaced(kind: Kind) {
        let db = in_format("1", kind);
        let thorn = db.connect(application(&Receiver::accepting().await));
        assert_eq!(thorn.check_triggers().unwrap(), [""; 0]);
        db.run("UPDATE items SET n = 4");
        thorn.install_triggers().unwrap();
        db.run("DELETE FROM items");
        let in_old_form = db.count("thorn_changes WHERE columns LIKE '[%'");
        assert_eq!((in_old_form, db.count("thorn_changes")), (2, 3));

        thorn.worker().run_until_idle().await.unwrap();
        assert_eq!(db.count("thorn_events WHERE name = 'item.written'"), 3);
        assert_eq!(thorn.check_triggers().unwrap(), [""; 0]);
    }
}

fn in_format(format: &str, kind: Kind) -> Db {
    let db = Db::new(kind);
    db.run_verbatim(&std::fs::read_to_string(fixture(format, kind)).unwrap());
    db
}

/// What a writer of format 1 sends.
fn insert_event(kind: Kind, digit: u8) -> String {
    let table = if kind == Kind::Sqlite { "thorn_outbox" } else { "thorn_events" };
    let hex = digit.to_string().repeat(32);
    let uuid = if kind == Kind::Postgres { format!("'\\x{hex}'") } else { format!("x'{hex}'") };
    format!(
        "INSERT INTO {table} (flags, uuid, name, tenant, source, payload, created_at) \
         VALUES (0, {uuid}, 'old.writer', 'default', 'thorn', '{digit}', 4000000000000000)"
    )
}

async fn an_upgrade_shuts_out_the_workers_of_format_1_but_not_its_writers(kind: Kind) {
    let (db, receiver) = (in_format("1", kind), Receiver::accepting().await);
    let all = [(); 4].map(|()| application(&receiver).connect(&db.url).unwrap());
    std::thread::scope(|scope| {
        all.iter().for_each(|thorn| drop(scope.spawn(|| thorn.migrate().unwrap())))
    });
    // They lock this row before they fan out or change a subscription, and fail without it.
    assert_eq!((db.count("thorn_meta WHERE id = 1"), db.count("thorn_meta")), (0, 1));
    db.run(&insert_event(kind, 1));
    all[0].worker().run_until_idle().await.unwrap();
    assert!(receiver.events().contains(&"old.writer".to_owned()));
}

async fn the_exported_migration_upgrades_format_1(kind: Kind) {
    let (db, receiver) = (in_format("1", kind), Receiver::accepting().await);
    let counters = "SELECT revision * 1000 + last_id AS n FROM thorn_meta";
    let before = db.number(counters);
    let up = thorn_diesel::Migration::for_url(&db.url).unwrap().up;
    (0..2).for_each(|_| db.run(&up));
    // Not even a run that is cut short may let the workers of format 1 in again.
    db.run(up.split("-- Storage format 2").next().unwrap());
    assert_eq!((db.count("thorn_meta"), db.number(counters)), (1, before));
    let thorn = application(&receiver).connect(&db.url).unwrap();
    db.run(&insert_event(kind, 1));
    thorn.worker().run_until_idle().await.unwrap();
    assert!(receiver.events().contains(&"old.writer".to_owned()));
}

#[cfg(feature = "postgres")]
#[tokio::test(flavor = "multi_thread")]
async fn indexes_are_built_without_blocking_writers_and_again_after_an_interruption() {
    use crate::support::process::Process;

    let kind = Kind::Postgres;
    let db = in_format("1", kind);
    let mut open_writer = db.hold(&insert_event(kind, 1));
    let mut interrupted = Process::start(&mut db.command(&["migrate"]));
    until("the build waits", || (db.waiting_at("CREATE INDEX") == 1).then_some(())).await;
    db.run(&format!("SET lock_timeout = '60s'; {}", insert_event(kind, 2)));
    db.run(
        "SELECT pg_cancel_backend(pid) FROM pg_stat_activity \
         WHERE datname = current_database() AND query LIKE 'CREATE INDEX%'",
    );
    assert_eq!(interrupted.exit_code().await, Some(1));
    let invalid = "pg_index WHERE NOT indisvalid";
    assert_eq!((db.count(invalid), db.count("thorn_meta WHERE format = 1")), (1, 1));
    open_writer.batch_execute("COMMIT").unwrap();
    db.cli(&["migrate"]);
    assert_eq!((db.count(invalid), db.count("thorn_events WHERE name = 'old.writer'")), (0, 2));
}

#[cfg(feature = "mysql")]
#[tokio::test(flavor = "multi_thread")]
async fn on_mysql_an_open_transaction_delays_the_upgrade_but_not_other_writers() {
    let kind = Kind::Mysql;
    let db = in_format("1", kind);
    // An index of this name on another table must not pass for the one to build.
    db.run("CREATE TABLE backup (id INTEGER, INDEX thorn_events_tenant (id))");
    let mut open_writer = db.hold(&insert_event(kind, 1));
    let mut migration = crate::support::process::Process::start(&mut db.command(&["migrate"]));
    until("the build waits", || (db.waiting_at("CREATE INDEX") == 1).then_some(())).await;
    db.run(&format!("SET lock_wait_timeout = 30; {}", insert_event(kind, 2)));
    open_writer.batch_execute("COMMIT").unwrap();
    assert_eq!(migration.exit_code().await, Some(0));
    assert_eq!(db.count("thorn_meta WHERE format = 2"), 1);
    db.run("SELECT id FROM thorn_events FORCE INDEX (thorn_events_tenant)");
}

#[cfg(feature = "postgres")]
#[tokio::test(flavor = "multi_thread")]
async fn a_database_that_cannot_hold_all_text_is_refused_unless_it_has_the_tables() {
    let db = Db::in_windows_1252();
    let refusal = crate::support::process::fails(&mut db.command(&["migrate"]), 1);
    assert!(refusal.contains("WIN1252") && refusal.contains("UTF8"), "{refusal}");
    assert_eq!(db.count("pg_class WHERE relname LIKE 'thorn%'"), 0);
    db.run_verbatim(&std::fs::read_to_string(fixture("1", Kind::Postgres)).unwrap());
    let upgraded = db.command(&["migrate"]).output().unwrap();
    assert!(
        upgraded.status.success() && String::from_utf8_lossy(&upgraded.stderr).contains("WIN1252")
    );
}
