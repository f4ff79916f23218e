//! Listeners that hear the plain writes to a captured model.

use thorn_diesel::{Context, Dispatcher, Impact, Listener};

use super::listeners::Calls;
use super::prelude::*;
use crate::support::settings;

/// Notes each call as its action, and each record's id with its old and new `n`.
fn note(
    calls: &Calls,
    tag: &'static str,
) -> impl Fn(&Impact<CapturedItem>) -> Result<(), String> + use<> {
    let calls = calls.clone();
    move |impact| {
        let mut line = format!("{tag} {}", impact.action);
        for record in &impact.impacted_records {
            let rows = Vec::from_iter(record.old.iter().chain(&record.new));
            let values = Vec::from_iter(rows.iter().map(|row| row.n.to_string()));
            line += &format!(" {}:{}", rows[0].id, values.join(">"));
        }
        line.extend(impact.user_id.iter().map(|user| format!(" by {user}")));
        calls.note(line)
    }
}

fn before(calls: &Calls) -> Listener {
    ResourceChanged::of::<CapturedItem>().with_captured_writes().call(note(calls, "before"))
}

fn after(calls: &Calls) -> Listener {
    AfterResourceChanged::of::<CapturedItem>().with_captured_writes().call(note(calls, "after"))
}

fn veto() -> Listener {
    let created = ResourceChanged::any().for_actions([Action::Create]).with_captured_writes();
    created.call(|impact| match impact.impacted_records.len() {
        1 => Ok(()),
        count => Err(format!("{count} at once")),
    })
}

macro_rules! sql {
    ($text:expr, $conn:expr) => {
        done!($conn.batch_execute($text)).map_err(Error::from)
    };
}

macro_rules! hooked_item {
    ($id:expr, $tx:expr) => {
        done!(
            insert_into(captured::items::table)
                .values(CapturedItem { id: $id, code: $id, n: 0 })
                .execute($tx)
        )
    };
}

#[tokio::test(flavor = "multi_thread")]
async fn plain_and_hooked_writes_are_each_heard_once() {
    let calls = Calls::default();
    let hooked_only = ResourceChanged::of::<CapturedItem>().call(note(&calls, "hooked"));
    let listen =
        |builder: Builder| builder.listen(before(&calls)).listen(hooked_only).listen(after(&calls));
    let blog = captured_blog(listen);
    let conn = &mut connect(&blog).await;
    transaction!(blog.thorn.on(conn), |tx| {
        plain_item!(1, tx.conn())?;
        hooked_item!(2, tx)?;
        hooked_item!(3, &mut blog.thorn.on(tx.conn()))?;
        sql!("UPDATE items SET n = 4 WHERE id = 1; DELETE FROM items WHERE id = 2", tx.conn())
    })
    .unwrap();
    assert_eq!(
        calls.take(),
        [
            "before create 1:0 2:0 3:0",
            "hooked create 2:0 3:0",
            "before update 1:0>4",
            "before delete 2:0",
            "after create 1:0 2:0 3:0",
            "after update 1:0>4",
            "after delete 2:0",
        ]
    );

    hooked_item!(4, &mut blog.thorn.on(conn)).unwrap();
    assert_eq!(calls.take(), ["before create 4:0", "hooked create 4:0", "after create 4:0"]);
    assert_eq!(blog.events().await.len(), 6);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_veto_undoes_plain_writes() {
    let blog = captured_blog(|builder| builder.listen(veto()));
    let conn = &mut connect(&blog).await;
    let rows = Vec::from_iter((1..=1200).map(|id| format!("({id}, {id}, 0)")));
    let insert = format!("INSERT INTO items VALUES {}", rows.join(", "));
    let error = transaction!(blog.thorn.on(conn), |tx| sql!(&insert, tx.conn())).unwrap_err();
    assert_eq!(error.listener_error(), Some(&"1200 at once".to_owned()));
    transaction!(blog.thorn.on(conn), |tx| plain_item!(7, tx.conn())).unwrap();
    assert_eq!(
        (blog.db.count("items"), blog.summary().await),
        (1, vec!["item.written items/7".into()])
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn what_a_savepoint_rolled_back_or_muted_is_not_heard() {
    let calls = Calls::default();
    let blog = captured_blog(|builder| builder.listen(after(&calls)));
    let conn = &mut connect(&blog).await;
    transaction!(blog.thorn.on(conn).muted(), |tx| plain_item!(10, tx.conn())).unwrap();
    transaction!(blog.thorn.on(conn), |tx| plain_item!(11, tx.conn()).and(undo::<()>()))
        .unwrap_err();
    transaction!(blog.thorn.on(conn), |tx| {
        transaction!(tx, |inner| plain_item!(12, inner.conn()).and(undo::<()>())).unwrap_err();
        let conn = tx.conn();
        diesel_transaction!(conn, plain_item!(13, conn).and(undo::<()>())).unwrap_err();
        diesel_transaction!(conn, plain_item!(1, conn))?;
        transaction!(blog.thorn.on(conn).muted(), |inner| plain_item!(14, inner.conn()))?;
        plain_item!(2, conn)
    })
    .unwrap();
    assert_eq!(calls.take(), ["after create 1:0 2:0"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn only_the_transaction_s_own_changes_are_heard() {
    let calls = Calls::default();
    let blog = captured_blog(|builder| builder.listen(before(&calls)));
    let conn = &mut connect(&blog).await;
    let other = &mut connect(&blog).await;
    plain_item!(1, conn).unwrap();
    let hooked = &mut blog.thorn.on(conn).isolation(thorn_diesel::Isolation::ReadCommitted);
    transaction!(hooked, |tx| {
        plain_item!(2, tx.conn())?;
        // No other connection can write meanwhile on SQLite.
        if KIND == Kind::Sqlite {
            return Ok(0);
        }
        transaction!(blog.thorn.on(other), |tx| plain_item!(3, tx.conn()))?;
        assert_eq!(calls.take(), ["before create 3:0"]);
        plain_item!(4, other)
    })
    .unwrap();
    assert_eq!(calls.take(), ["before create 2:0"]);

    // SQLite uses the ids of the changes again once a worker has taken them.
    blog.events().await;
    transaction!(hooked, |tx| plain_item!(5, tx.conn())).unwrap();
    assert_eq!(calls.take(), ["before create 5:0"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn listening_does_not_fix_the_snapshot_early() {
    let blog = captured_blog(|builder| builder.listen(veto()));
    // No other connection can write meanwhile on SQLite.
    if KIND == Kind::Sqlite {
        return;
    }
    let conn = &mut connect(&blog).await;
    let users = transaction!(blog.thorn.on(conn), |tx| {
        blog.db.run("INSERT INTO users VALUES (3, 'new')");
        Ok::<i64, Error>(done!(users::table.count().get_result(tx.conn()))?)
    });
    assert_eq!(users.unwrap(), 3);
}

#[tokio::test(flavor = "multi_thread")]
async fn each_write_is_heard_and_sent_with_its_own_context() {
    let calls = Calls::default();
    let blog = captured_blog(|builder| builder.listen(after(&calls)));
    let conn = &mut connect(&blog).await;
    let separate = blog.db.connect(Thorn::builder().model::<CapturedItem>());
    let user = |name| Context::new().user(name).tenant(name);
    transaction!(blog.thorn.on(conn).context(user("ada")), |tx| {
        plain_item!(1, tx.conn())?;
        transaction!(blog.thorn.on(tx.conn()).context(user("bot")), |inner| plain_item!(
            2,
            inner.conn()
        ))?;
        transaction!(separate.on(tx.conn()).context(user("cron")), |inner| plain_item!(
            3,
            inner.conn()
        ))?;
        plain_item!(4, tx.conn())
    })
    .unwrap();
    assert_eq!(
        calls.take(),
        ["after create 1:0 4:0 by ada", "after create 2:0 by bot", "after create 3:0 by cron"]
    );
    // A worker builds the events of several transactions at once, if their contexts are alike.
    for (id, name) in [(5, "ada"), (6, "ada"), (7, "bot"), (8, "bot"), (9, "ada")] {
        transaction!(blog.thorn.on(conn).context(user(name)), |tx| plain_item!(id, tx.conn()))
            .unwrap();
    }
    let mut sent = blog.events().await;
    sent.sort_by_key(|event| event.subject.clone());
    assert_eq!(
        Vec::from_iter(sent.into_iter().map(|event| event.tenant)),
        ["ada", "bot", "cron", "ada", "ada", "ada", "bot", "bot", "ada"]
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_listener_s_plain_writes_are_heard_up_to_a_depth() {
    let calls = Calls::default();
    let listening = ResourceChanged::of::<CapturedItem>().with_captured_writes();
    let count_up = listener_with!(listening, |_impact, tx| sql!(
        "UPDATE items SET n = n + 1 WHERE n < code",
        tx.conn()
    ));
    let blog = captured_blog(|builder| builder.listen(count_up).listen(after(&calls)));
    let conn = &mut connect(&blog).await;
    transaction!(blog.thorn.on(conn), |tx| plain_item!(2, tx.conn())).unwrap();
    assert_eq!(calls.take(), ["after create 2:0", "after update 2:0>1 2:1>2"]);
    let error = transaction!(blog.thorn.on(conn), |tx| plain_item!(99, tx.conn())).unwrap_err();
    assert!(error.to_string().contains("after 8 rounds"), "{error}");
    assert_eq!(blog.db.count("items"), 1);
}

#[tokio::test(flavor = "multi_thread")]
async fn the_plain_writes_of_a_single_statement_s_listener_are_heard() {
    let restock = listener_with!(ResourceChanged::of::<Article>(), |_impact, tx| {
        plain_item!(1, tx.conn())?;
        plain_item!(2, tx.conn()).map(drop)
    });
    let blog = captured_blog(|builder| builder.listen(restock).listen(veto()));
    let conn = &mut connect(&blog).await;
    assert_eq!(draft!("a", &mut blog.thorn.on(conn)).unwrap_err().to_string(), "2 at once");
    assert_eq!((blog.db.count("articles"), blog.db.count("items")), (0, 0));
}

#[tokio::test(flavor = "multi_thread")]
async fn nothing_commits_unheard_once_the_triggers_are_gone() {
    let blog = captured_blog(|builder| builder.listen(veto()));
    let conn = &mut connect(&blog).await;
    transaction!(blog.thorn.on(conn), |tx| plain_item!(1, tx.conn())).unwrap();
    blog.db.run("DROP TABLE items; CREATE TABLE items (id INTEGER PRIMARY KEY, code INTEGER NOT NULL, n INTEGER NOT NULL)");
    let error = transaction!(blog.thorn.on(conn), |tx| sql!(
        "INSERT INTO items VALUES (2, 2, 0), (3, 3, 0)",
        tx.conn()
    ))
    .unwrap_err();
    assert!(error.to_string().contains("install_triggers"), "{error}");
    assert_eq!(blog.db.count("items"), 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_veto_holds_with_sending_turned_off_and_inside_diesel_s_transaction() {
    let calls = Calls::default();
    let silent = |builder: Builder| builder.settings(settings().dispatcher(Dispatcher::Disabled));
    let blog = captured_blog(|builder| silent(builder).listen(veto()));
    let conn = &mut connect(&blog).await;
    let both = "INSERT INTO items VALUES (1, 1, 0), (2, 2, 0)";
    let waiting = blog.db.connect(Thorn::builder().model::<CapturedItem>().listen(after(&calls)));
    diesel_transaction!(conn, {
        plain_item!(3, conn)?;
        let vetoed = transaction!(blog.thorn.on(conn), |tx| sql!(both, tx.conn()));
        assert_eq!(vetoed.unwrap_err().to_string(), "2 at once");
        let unseen = transaction!(waiting.on(conn), |tx| sql!(both, tx.conn()));
        assert!(matches!(unseen, Err(Error::UnknownCommit(_))), "{unseen:?}");
        Ok::<_, Error>(())
    })
    .unwrap();
    assert_eq!((blog.db.count("items"), calls.take().len()), (1, 0));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_recording_thorn_s_listener_hears_hooked_statements() {
    let calls = Calls::default();
    let (thorn, _) =
        Thorn::builder().model::<CapturedItem>().listen(before(&calls)).recording().unwrap();
    let blog = Blog::new(KIND);
    let conn = &mut connect(&blog).await;
    transaction!(thorn.on(conn), |tx| hooked_item!(1, tx)).unwrap();
    assert_eq!(calls.take(), ["before create 1:0"]);
}

#[test]
fn a_listener_that_could_hear_no_captured_write_is_refused() {
    let of_hooked =
        ResourceChanged::of::<Item>().with_captured_writes().call(|_| Ok::<_, String>(()));
    let unregistered = Thorn::builder().listen(veto());
    for builder in [unregistered, Thorn::builder().model::<CapturedItem>().listen(of_hooked)] {
        let error = builder.recording().unwrap_err().to_string();
        assert!(error.contains("`.model::<..>()`"), "{error}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_backlog_is_not_read_through() {
    // Only PostgreSQL counts what a transaction reads of one table. The others are told the index.
    if KIND != Kind::Postgres {
        return;
    }
    const ROWS_READ: &str = "(SELECT seq_tup_read + idx_tup_fetch FROM pg_stat_xact_user_tables \
        WHERE relname = 'thorn_changes')";
    let calls = Calls::default();
    let listening = ResourceChanged::of::<CapturedItem>().with_captured_writes();
    let count = listener_with!(listening, |_impact, tx| {
        let read = diesel::select(diesel::dsl::sql::<diesel::sql_types::BigInt>(ROWS_READ));
        let read: i64 = done!(read.get_result(tx.conn()))?;
        assert!((1..100).contains(&read), "{read} rows were read");
        Ok::<_, Error>(())
    });
    let blog = captured_blog(|builder| builder.listen(count).listen(after(&calls)));
    let conn = &mut connect(&blog).await;
    // A statement that had been prepared would by now have a plan for a small table.
    blog.db.run("ANALYZE thorn_changes");
    for _ in 0..8 {
        transaction!(blog.thorn.on(conn), |_tx| Ok::<_, Error>(())).unwrap();
    }
    blog.db.run("INSERT INTO items SELECT id, id, 0 FROM generate_series(2, 3000) id");
    transaction!(blog.thorn.on(conn), |tx| plain_item!(1, tx.conn())).unwrap();
    assert_eq!(calls.take(), ["after create 1:0"]);
}
