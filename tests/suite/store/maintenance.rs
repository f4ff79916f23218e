//! Migrations and clean-up.

use thorn_diesel::Migration;

use super::*;
use crate::support::{Answer, on_every_database};

on_every_database!(
    many_processes_can_migrate_at_once,
    the_exported_migration_makes_and_drops_the_same_tables,
    a_migration_that_fails_gives_its_cause_and_can_be_run_again,
    a_newer_format_is_refused,
    tables_stop_growing_and_pending_work_stays,
    events_that_are_dated_in_the_future_do_not_stop_the_purge,
    a_deleted_subscription_takes_its_backlog_along,
    secrets_are_encrypted_at_rest_and_keys_can_change,
);

async fn many_processes_can_migrate_at_once(kind: Kind) {
    let db = Db::new(kind);
    let all = [(); 6].map(|()| Thorn::builder().connect(&db.url).unwrap());
    assert!(
        all[0].worker().run_until_idle().await.unwrap_err().to_string().contains("thorn migrate")
    );
    std::thread::scope(|scope| {
        all.iter().for_each(|thorn| drop(scope.spawn(|| thorn.migrate().unwrap())))
    });
    assert_eq!(db.count("thorn_meta"), 1);
}

async fn the_exported_migration_makes_and_drops_the_same_tables(kind: Kind) {
    let (db, receiver) = (Db::new(kind), Receiver::accepting().await);
    let Migration { up, down, .. } = Migration::for_url(&db.url).unwrap();
    [&up, &down, &up, &up].into_iter().for_each(|sql| db.run(sql));
    let thorn = Thorn::builder().settings(settings()).connect(&db.url).unwrap();
    thorn.subscribe(Subscription::webhook("*", &receiver.url)).unwrap();
    thorn.send(&Event::new("a"), ()).unwrap();
    thorn.worker().run_until_idle().await.unwrap();
    assert_eq!(receiver.count(), 1);
    db.run(&down);
    let objects = match kind {
        Kind::Sqlite => "sqlite_master",
        Kind::Postgres => "pg_class WHERE relname LIKE 'thorn%'",
        Kind::Mysql => "information_schema.tables WHERE table_schema = database()",
    };
    assert_eq!(db.count(objects), 0);
}

async fn a_migration_that_fails_gives_its_cause_and_can_be_run_again(kind: Kind) {
    let db = Db::new(kind);
    // The migration takes this for its own table, and then misses a column.
    db.run("CREATE TABLE thorn_events (id INTEGER)");
    let thorn = Thorn::builder().connect(&db.url).unwrap();
    let error = thorn.migrate().unwrap_err().to_string();
    assert!(error.contains("column") && !error.contains("thorn migrate"), "{error}");
    db.run("DROP TABLE thorn_events; DROP TABLE IF EXISTS thorn_meta");
    // Another process must not wait for a lock that the failed one has kept.
    db.cli(&["migrate"]);
    thorn.send(&Event::new("a"), ()).unwrap();
}

#[cfg(any(feature = "postgres", feature = "mysql"))]
mod on_servers {
    use super::a_user_who_may_not_create_tables_is_told_so;

    crate::support::on_databases!(["postgres" postgres: Postgres, "mysql" mysql: Mysql] {
        a_user_who_may_not_create_tables_is_told_so,
    });
}

#[cfg(any(feature = "postgres", feature = "mysql"))]
async fn a_user_who_may_not_create_tables_is_told_so(kind: Kind) {
    let db = Db::new(kind);
    let mut url = url::Url::parse(&db.url).unwrap();
    // MySQL allows a user's name 32 characters.
    let user = format!("u{}", &url.path()[url.path().len() - 24..]);
    db.run(&match kind {
        Kind::Postgres => format!(
            "CREATE USER {user} PASSWORD 'hush'; REVOKE CREATE ON SCHEMA public FROM PUBLIC"
        ),
        _ => format!("CREATE USER {user} IDENTIFIED BY 'hush'; GRANT SELECT ON * TO {user}"),
    });
    url.set_username(&user).and(url.set_password(Some("hush"))).unwrap();
    let migrated = db.command(&["migrate", "--database-url", url.as_str()]).output().unwrap();
    db.run(&format!("DROP USER {user}"));
    let error = String::from_utf8_lossy(&migrated.stderr);
    assert_eq!(migrated.status.code(), Some(1));
    assert!(error.contains("cannot migrate") && error.contains("denied"), "{error}");
}

#[cfg(feature = "mysql")]
#[tokio::test(flavor = "multi_thread")]
async fn a_mysql_url_that_names_no_database_cannot_be_migrated() {
    let db = Db::new(Kind::Mysql);
    let (server, _) = db.url.rsplit_once('/').unwrap();
    let error =
        crate::support::process::fails(&mut db.command(&["migrate", "--database-url", server]), 1);
    assert!(error.contains("No database selected"), "{error}");
}

async fn a_newer_format_is_refused(kind: Kind) {
    let service = Service::new(kind);
    service.db.run("UPDATE thorn_meta SET format = format + 1");
    let errors = [
        Thorn::builder().connect(&service.db.url).unwrap_err(),
        service.thorn.migrate().unwrap_err(),
        service.thorn.worker().run().await.unwrap_err().into(),
    ];
    assert!(errors.iter().all(|error| error.to_string().contains("upgrade Thorn")), "{errors:?}");
}

async fn tables_stop_growing_and_pending_work_stays(kind: Kind) {
    let service = Service::with(kind, settings().retry(false));
    let receiver = Receiver::new(|_, n| Answer::Status(if n % 50 == 0 { 400 } else { 200 })).await;
    let paused =
        service.thorn.subscribe(Subscription::webhook("kept", &receiver.url).paused(true)).unwrap();
    service.send(Event::new("kept"), "kept");
    let tables = ["events", "deliveries", "attempts", "series", "subscriptions", "targets"];
    for period in 0..3 {
        let passing = service.subscribe("passing", &receiver);
        service.send_many(600, |n| Event::new("passing").series(format!("{period} {n}")));
        service.work().await;
        service.thorn.unsubscribe(passing.id).unwrap();
        service.work_after(29 * DAY).await;
        assert_eq!(service.db.count("thorn_deliveries"), 601);
        service.work_after(2 * DAY).await;
        assert_eq!(
            tables.map(|table| service.db.count(&format!("thorn_{table}"))),
            [1, 1, 0, 0, 1, 1]
        );
    }
    service.thorn.update_subscription(paused.id, Subscription::changes().paused(false)).unwrap();
    service.work().await;
    assert_eq!(receiver.bodies().last().unwrap(), r#""kept""#);
}

async fn events_that_are_dated_in_the_future_do_not_stop_the_purge(kind: Kind) {
    let service = Service::new(kind);
    let ahead = Clock::new();
    ahead.advance(999 * DAY);
    let misdating = service.db.connect(Thorn::builder().clock(ahead));
    for count in [1, 1100] {
        crate::support::database::connected!(kind, &service.db.url, |conn| misdating
            .transaction(conn, |tx| (0..count)
                .try_for_each(|n| Event::new("a").send(n, tx).map(drop)))
            .unwrap());
        service.send_many(3, |_| Event::new("b"));
    }
    service.work().await;
    service.work_after(31 * DAY).await;
    let left =
        ["a", "b"].map(|name| service.db.count(&format!("thorn_events WHERE name = '{name}'")));
    assert_eq!(left, [1101, 0]);
}

async fn a_deleted_subscription_takes_its_backlog_along(kind: Kind) {
    let (service, receiver) = (Service::new(kind), Receiver::accepting().await);
    let doomed =
        service.thorn.subscribe(Subscription::webhook("a", &receiver.url).paused(true)).unwrap();
    service.subscribe("b", &receiver);
    service.send_many(3000, |n| Event::new("a").series(n % 10));
    service.work().await;
    service.thorn.unsubscribe(doomed.id).unwrap();
    assert_eq!(service.count(DeliveryState::Pending), 0);
    service.send(Event::new("b"), ());
    service.work().await;
    assert_eq!(
        (receiver.events(), service.db.count("thorn_deliveries")),
        (vec!["b".to_owned()], 1)
    );
}

async fn secrets_are_encrypted_at_rest_and_keys_can_change(kind: Kind) {
    let keys =
        |keys: &[&str]| settings().encryption_key(keys.iter().map(|key| key.repeat(32).into()));
    let (service, receiver) = (Service::with(kind, keys(&["a"])), Receiver::accepting().await);
    let url = format!("{}?token=hush", receiver.url.replace("//", "//user:hush@"));
    let info = service
        .thorn
        .subscribe(Subscription::webhook("*", url).secret("hush").header("X-Key", "hush"))
        .unwrap();
    assert_eq!(
        service
            .db
            .count("thorn_subscriptions WHERE secrets LIKE '%hush%' OR options LIKE '%hush%'"),
        0
    );
    assert_eq!(
        service.db.count("thorn_targets WHERE address LIKE '%hush%' OR label LIKE '%hush%'"),
        0
    );

    service.send(Event::new("a"), ());
    service.db.thorn(keys(&["b"])).worker().run_until_idle().await.unwrap();
    assert!(service.only_delivery().last_error.unwrap().contains("THORN_ENCRYPTION_KEY"));
    let listed = service.db.thorn(keys(&["b"])).subscriptions(Default::default()).unwrap();
    assert!(listed[0].targets[0].disabled.as_ref().unwrap().contains("THORN_ENCRYPTION_KEY"));
    service
        .db
        .thorn(keys(&["b", "a"]))
        .update_subscription(info.id, Subscription::changes())
        .unwrap();
    service.clock.advance(2 * MINUTE);
    service
        .db
        .connect(Thorn::builder().settings(keys(&["b"])).clock(service.clock.clone()))
        .worker()
        .run_until_idle()
        .await
        .unwrap();
    let request = &receiver.requests()[0];
    assert_eq!(
        [&request.path, &request.headers["x-key"], &request.headers["authorization"]],
        ["/hook?token=hush", "hush", "Basic dXNlcjpodXNo"]
    );
    let delivery = service.only_delivery();
    assert!(
        !format!(
            "{info:?} {delivery:?} {:?} {:?}",
            service.thorn.attempts(delivery.id),
            service.thorn
        )
        .contains("hush")
    );
}

/// The open transaction does what a fan-out does, to an event that has waited for longer than it is kept.
#[cfg(feature = "mysql")]
#[tokio::test(flavor = "multi_thread")]
async fn the_purge_spares_an_old_event_that_is_fanned_out_meanwhile() {
    let (service, receiver) = (Service::new(Kind::Mysql), Receiver::accepting().await);
    service.change(&service.subscribe("other", &receiver), Subscription::changes().paused(true));
    service.send(Event::new("finished"), ());
    service.work().await;
    service.send(Event::new("waiting"), ());
    let db = &service.db;
    let event = db.number("SELECT max(id) AS n FROM thorn_events");
    let mut fan_out =
        db.hold(&format!("UPDATE thorn_events SET fanned_out = 1 WHERE id = {event}"));

    service.clock.advance(DAY * 31);
    let worker = service.thorn.worker().spawn();
    let has_purged = || db.count("thorn_events WHERE name = 'finished'") == 0;
    until("the purge has come to both events", || {
        (has_purged() || db.waiting_at("DELETE thorn_events") > 0).then_some(())
    })
    .await;
    let finish = format!(
        "INSERT INTO thorn_deliveries (event_id, target_id, state, due_at, size)
            SELECT {event}, id, 0, 0, 4 FROM thorn_targets;
        COMMIT"
    );
    fan_out.batch_execute(&finish).unwrap();
    until("the purge has committed", || has_purged().then_some(())).await;
    worker.shutdown().await.unwrap();
    assert_eq!(db.count("thorn_events WHERE name = 'waiting'"), 1);
}
