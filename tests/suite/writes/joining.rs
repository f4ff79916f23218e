//! Code that is given a plain connection writes in its caller's transaction, and in no other.

use std::panic::AssertUnwindSafe;

use futures_util::FutureExt;
use thorn_diesel::testing::Recorder;
use thorn_diesel::{Context, Route};

use super::listeners::{Calls, heard};
use super::prelude::*;

fn acme() -> Context {
    Context::new().tenant("acme").user("ada")
}

fn unrouted() -> Builder {
    Thorn::builder().reverser(|_: &Route<'_>| Ok(String::new()))
}

/// Each event's title and tenant.
fn titles(events: Vec<Received>) -> Vec<String> {
    let line =
        |event: &Received| format!("{} {}", event.data["title"].as_str().unwrap(), event.tenant);
    events.iter().map(line).collect()
}

fn recording() -> (Thorn, Recorder) {
    unrouted().recording().unwrap()
}

#[tokio::test(flavor = "multi_thread")]
async fn a_plain_connection_shares_its_transaction_s_context_and_listeners() {
    let (blog, calls) = heard();
    let conn = &mut connect(&blog).await;
    let clone = blog.thorn.clone();
    transaction!(blog.thorn.on(conn).context(acme()), |tx| {
        draft!("a", tx)?;
        draft!("b", &mut blog.thorn.on(tx.conn()))?;
        transaction!(clone.on(tx.conn()), |inner| {
            assert_eq!(*inner.context(), acme());
            draft!("c", &mut blog.thorn.on(inner.conn()))
        })?;
        let hooked = &mut blog.thorn.on(tx.conn());
        done!(Event::new("user.created").send(json!({ "title": "sent" }), hooked))?;
        assert_eq!(calls.take(), [""; 0]);
        Ok::<_, Error>(())
    })
    .unwrap();
    assert_eq!(
        calls.take(),
        [
            "before create articles ->a ->b ->c",
            "after create articles ->a ->b ->c",
            "eager user.created"
        ]
    );
    assert_eq!(titles(blog.events().await), ["a acme", "b acme", "c acme", "sent acme"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn joined_code_can_add_to_the_context_for_its_own_writes() {
    let calls = Calls::default();
    let notes = calls.clone();
    let listener = AfterResourceChanged::of::<Article>().call(move |impact| {
        let Context { user, tenant, .. } = impact.context.clone();
        notes.note(format!(
            "{} {} {}",
            user.unwrap(),
            tenant.unwrap(),
            impact.impacted_records.len()
        ))
    });
    let blog = Blog::with(KIND, |builder| builder.listen(listener));
    let conn = &mut connect(&blog).await;
    transaction!(blog.thorn.on(conn).context(acme()), |tx| {
        draft!("a", tx)?;
        draft!("b", &mut blog.thorn.on(tx.conn()).context(Context::new().user("bot")))?;
        draft!("c", &mut blog.thorn.on(tx.conn()).context(Context::new().tenant("initech")))?;
        draft!("d", tx)
    })
    .unwrap();
    assert_eq!(calls.take(), ["ada acme 2", "bot acme 1", "ada initech 1"]);
    assert_eq!(titles(blog.events().await), ["a acme", "b acme", "c initech", "d acme"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_captured_change_has_the_context_of_the_level_that_made_it() {
    let blog = captured_blog(|builder| builder);
    let conn = &mut connect(&blog).await;
    let initech = || Context::new().tenant("initech");
    transaction!(blog.thorn.on(conn).context(acme()), |tx| {
        plain_item!(1, tx.conn())?;
        transaction!(blog.thorn.on(tx.conn()).context(initech()), |inner| plain_item!(
            2,
            inner.conn()
        ))?;
        plain_item!(3, tx.conn())?;
        transaction!(blog.thorn.on(tx.conn()).context(initech()), |_inner| undo::<()>())
            .unwrap_err();
        plain_item!(4, tx.conn())
    })
    .unwrap();
    plain_item!(5, conn).unwrap();
    transaction!(blog.thorn.on(conn).context(acme()), |_tx| undo::<()>()).unwrap_err();
    plain_item!(6, conn).unwrap();
    assert_eq!(
        Vec::from_iter(blog.events().await.into_iter().map(|event| event.tenant)),
        ["acme", "initech", "acme", "acme", "default", "default"]
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_rollback_forgets_what_joined_code_wrote() {
    let blog = Blog::new(KIND);
    let conn = &mut connect(&blog).await;
    let (thorn, events) = recording();
    transaction!(thorn.on(conn), |tx| draft!("lost", &mut thorn.on(tx.conn())).and(undo::<()>()))
        .unwrap_err();
    transaction!(thorn.on(conn), |tx| {
        transaction!(tx, |inner| draft!("lost", &mut thorn.on(inner.conn())).and(undo::<()>()))
            .unwrap_err();
        transaction!(thorn.on(tx.conn()), |inner| draft!("lost", inner).and(undo::<()>()))
            .unwrap_err();
        // Each statement is still atomic, so the transaction can go on.
        draft!("unfit", &mut thorn.on(tx.conn())).unwrap_err();
        draft!("kept", &mut thorn.on(tx.conn()))
    })
    .unwrap();
    assert_eq!(titles(events.take()), ["kept default"]);
    assert_eq!(blog.db.count("articles"), 1);
}

#[tokio::test(flavor = "multi_thread")]
async fn diesel_s_savepoints_inside_the_transaction_are_followed() {
    let blog = Blog::new(KIND);
    let conn = &mut connect(&blog).await;
    let (thorn, events) = recording();
    // The second round finds the first one's last mark on the connection.
    for _ in 0..2 {
        transaction!(thorn.on(conn), |tx| {
            let conn = tx.conn();
            diesel_transaction!(conn, draft!("lost", &mut thorn.on(conn)).and(undo::<()>()))
                .unwrap_err();
            diesel_transaction!(conn, draft!("a", &mut thorn.on(conn)))?;
            diesel_transaction!(conn, {
                let hooked = &mut thorn.on(conn);
                done!(Event::new("lost").send(json!({ "title": "lost" }), hooked)).and(undo::<()>())
            })
            .unwrap_err();
            draft!("b", tx)?;
            let conn = tx.conn();
            diesel_transaction!(conn, {
                transaction!(thorn.on(conn), |inner| {
                    draft!("lost", inner)?;
                    let conn = inner.conn();
                    diesel_transaction!(conn, draft!("lost too", &mut thorn.on(conn)))
                })
                .and(undo::<()>())
            })
            .unwrap_err();
            diesel_transaction!(conn, {
                draft!("c", &mut thorn.on(conn))?;
                diesel_transaction!(conn, draft!("lost", &mut thorn.on(conn)).and(undo::<()>()))
                    .unwrap_err();
                Ok::<_, Error>(())
            })
        })
        .unwrap();
        assert_eq!(titles(events.take()), ["a default", "b default", "c default"]);
        assert_eq!(blog.db.count("articles"), 3);
        blog.db.run("DELETE FROM articles");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn an_error_that_is_ignored_after_a_joined_write_is_noticed() {
    let (blog, calls) = heard();
    let conn = &mut connect(&blog).await;
    let swallowed = transaction!(blog.thorn.on(conn), |tx| {
        let conn = tx.conn();
        draft!("a", &mut blog.thorn.on(conn))?;
        done!(conn.batch_execute("INSERT INTO users VALUES (1, 'again')")).unwrap_err();
        Ok::<_, Error>(())
    });
    // Only PostgreSQL gives a transaction up after an error.
    let commits = KIND != Kind::Postgres;
    assert_eq!((swallowed.is_ok(), !calls.take().is_empty()), (commits, commits));
}

#[tokio::test(flavor = "multi_thread")]
async fn code_that_a_listener_calls_joins_too() {
    static THORN: std::sync::OnceLock<Thorn> = std::sync::OnceLock::new();
    let follow_up = listener_with!(ResourceChanged::of::<Item>(), |_impact, tx| {
        draft!("follow-up", &mut THORN.get().unwrap().on(tx.conn())).map(drop)
    });
    let calls = Calls::default();
    let after =
        AfterResourceChanged::any().for_resources(["articles"]).call(calls.listener("after"));
    let (thorn, events) = unrouted().listen(follow_up).listen(after).recording().unwrap();
    let thorn = THORN.get_or_init(|| thorn);
    let blog = Blog::new(KIND);
    let conn = &mut connect(&blog).await;
    let hooked = &mut thorn.on(conn).context(acme());
    done!(insert_into(items::table).values(Item { id: 1, code: 1, n: 0 }).execute(hooked)).unwrap();
    events.assert_names(&["item.written", "article.created"]);
    assert_eq!(events.assert_sent("article.created").tenant, "acme");
    assert_eq!(calls.take(), ["after create articles ->follow-up"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn another_thorn_shares_the_context_and_keeps_its_own_events() {
    let blog = Blog::new(KIND);
    let conn = &mut connect(&blog).await;
    let (first, first_events) = recording();
    let (second, second_events) = recording();
    transaction!(first.on(conn).context(acme()), |tx| {
        let conn = tx.conn();
        diesel_transaction!(conn, draft!("a", &mut first.on(conn)))?;
        transaction!(second.on(conn), |inner| {
            let conn = inner.conn();
            diesel_transaction!(conn, draft!("b", &mut second.on(conn)))?;
            draft!("c", &mut first.on(conn))
        })?;
        transaction!(second.on(conn), |inner| draft!("lost", &mut first.on(inner.conn()))
            .and(undo::<()>()))
        .unwrap_err();
        Ok::<_, Error>(())
    })
    .unwrap();
    assert_eq!(titles(first_events.take()), ["a acme", "c acme"]);
    assert_eq!(titles(second_events.take()), ["b acme"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn another_connection_does_not_join_even_in_the_same_place() {
    let blog = Blog::new(KIND);
    let conn = &mut connect(&blog).await;
    let elsewhere = Blog::new(KIND);
    let other = &mut connect(&elsewhere).await;
    let (thorn, events) = recording();
    transaction!(thorn.on(conn).context(acme()), |tx| {
        draft!("lost", tx)?;
        diesel_transaction!(other, draft!("a", &mut thorn.on(other)))?;
        std::mem::swap(tx.conn(), other);
        draft!("b", &mut thorn.on(tx.conn()))?;
        std::mem::swap(tx.conn(), other);
        undo::<()>()
    })
    .unwrap_err();
    assert_eq!(titles(events.take()), ["a default", "b default"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_transaction_that_has_ended_is_not_joined() {
    let blog = Blog::new(KIND);
    let mut conn = connect(&blog).await;
    let (thorn, events) = recording();
    let hooked = &mut thorn.on(&mut conn).context(acme());
    transaction!(hooked, |tx| draft!("a", &mut thorn.on(tx.conn()))).unwrap();
    let panicking =
        async { transaction!(hooked, |tx| draft!("explosive", &mut thorn.on(tx.conn()))) };
    AssertUnwindSafe(panicking).catch_unwind().await.unwrap_err();

    // As in a pool, the next connection takes the place of the last.
    conn = connect(&blog).await;
    let conn = &mut conn;
    diesel_transaction!(conn, draft!("b", &mut thorn.on(conn))).unwrap();
    assert_eq!(titles(events.take()), ["a acme", "b default"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn an_account_that_cannot_follow_diesel_s_savepoint_has_its_listeners_called_at_once() {
    // The others need no privilege for it.
    if KIND != Kind::Mysql {
        return;
    }
    let calls = Calls::default();
    let before = ResourceChanged::any().for_resources(["articles"]).call(calls.listener("before"));
    let after = AfterResourceChanged::of::<Item>().call(|_| Ok::<_, String>(()));
    let blog = Blog::with(KIND, |builder| builder.listen(before).listen(after));
    let mut url = url::Url::parse(&blog.db.url).unwrap();
    // MySQL allows a user's name 32 characters.
    let user = format!("u{}", &url.path()[url.path().len() - 24..]);
    blog.db.run(&format!(
        "CREATE USER {user} IDENTIFIED BY 'hush'; GRANT SELECT, INSERT, UPDATE, DELETE ON * TO {user}"
    ));
    url.set_username(&user).and(url.set_password(Some("hush"))).unwrap();
    let conn = &mut connect_to(url.as_str()).await;
    transaction!(blog.thorn.on(conn).context(acme()), |tx| {
        draft!("a", tx)?;
        let conn = tx.conn();
        diesel_transaction!(conn, draft!("b", &mut blog.thorn.on(conn)))?;
        let item = insert_into(items::table).values(Item { id: 1, code: 1, n: 0 });
        let unseen = diesel_transaction!(conn, done!(item.execute(&mut blog.thorn.on(conn))));
        assert!(matches!(unseen, Err(Error::UnknownCommit(_))), "{unseen:?}");
        Ok::<_, Error>(())
    })
    .unwrap();
    blog.db.run(&format!("DROP USER {user}"));
    assert_eq!(calls.take(), ["before create articles ->b", "before create articles ->a"]);
    assert_eq!(titles(blog.events().await), ["a acme", "b acme"]);
}
