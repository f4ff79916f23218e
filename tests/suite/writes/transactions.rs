//! Only what commits is sent, and no row commits without its event.

use thorn_diesel::Isolation;

use super::prelude::*;

#[tokio::test(flavor = "multi_thread")]
async fn a_rollback_at_any_level_drops_its_events() {
    let blog = Blog::new(KIND);
    let conn = &mut connect(&blog).await;
    transaction!(blog.thorn.on(conn), |tx| draft!("w1", tx).and(undo::<()>())).unwrap_err();
    transaction!(blog.thorn.on(conn), |tx| transaction!(tx, |inner| draft!("w3", inner))
        .and(undo::<()>()))
    .unwrap_err();
    assert_eq!((blog.events().await.len(), blog.db.count("articles")), (0, 0));

    transaction!(blog.thorn.on(conn), |tx| {
        draft!("A", tx)?;
        transaction!(tx, |inner| draft!("B", inner).and(undo::<()>())).unwrap_err();
        // A duplicate fails, and the savepoint lets PostgreSQL go on.
        transaction!(tx, |inner| draft!("A", inner)).unwrap_err();
        transaction!(tx, |inner| draft!("C", inner))
    })
    .unwrap();
    assert_eq!(
        Vec::from_iter(blog.events().await.iter().map(|event| event.data["title"].clone())),
        ["A", "C"]
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_hooked_connection_joins_diesel_s_transaction() {
    let blog = Blog::new(KIND);
    let conn = &mut connect(&blog).await;
    diesel_transaction!(conn, draft!("lost", &mut blog.thorn.on(conn)).and(undo::<()>()))
        .unwrap_err();
    diesel_transaction!(conn, {
        draft!("unfit", &mut blog.thorn.on(conn)).unwrap_err();
        transaction!(blog.thorn.on(conn), |tx| draft!("kept", tx))
    })
    .unwrap();
    assert_eq!(
        Vec::from_iter(blog.events().await.iter().map(|event| event.data["title"].clone())),
        ["kept"]
    );
    assert_eq!(blog.db.count("articles"), 1);
}

#[tokio::test(flavor = "multi_thread")]
async fn an_event_that_cannot_be_built_fails_its_write() {
    let blog = Blog::new(KIND);
    let conn = &mut connect(&blog).await;
    for (title, cause) in [("unfit", "the title is unfit"), ("huge", "THORN_MAX_PAYLOAD")] {
        let error = draft!(title, &mut blog.thorn.on(conn)).unwrap_err().to_string();
        assert!(error.contains("article.created") && error.contains(cause), "{error}");
    }
    let no_route = Thorn::builder()
        .reverser(Routes::new("https://example.com").unwrap())
        .connect(&blog.db.url)
        .unwrap();
    let error = draft!("fine", &mut no_route.on(conn)).unwrap_err().to_string();
    assert!(error.contains("article.created") && error.contains("no route"), "{error}");

    let swallowed = transaction!(blog.thorn.on(conn), |tx| {
        draft!("unfit", tx).unwrap_err();
        Ok::<_, Error>(())
    });
    assert!(matches!(swallowed, Err(Error::Aborted(_))), "{swallowed:?}");
    assert_eq!((blog.events().await.len(), blog.db.count("articles")), (0, 0));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_batch_that_fails_half_way_leaves_nothing() {
    let blog = Blog::new(KIND);
    let conn = &mut connect(&blog).await;
    blog.db.run("INSERT INTO items VALUES (1, 1, 0), (2, 2, 0)");
    let clashing = [Item { id: 1, code: 7, n: 1 }, Item { id: 2, code: 7, n: 1 }];
    transaction!(blog.thorn.on(conn), |tx| {
        done!(update(items::table).set(&clashing).execute(tx)).unwrap_err();
        draft!("after", tx)
    })
    .unwrap();
    assert_eq!(blog.db.count("items WHERE n = 0"), 2);
    assert_eq!(blog.summary().await, ["article.created articles/1"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn an_isolation_level_holds_for_its_transaction() {
    let blog = Blog::new(KIND);
    let conn = &mut connect(&blog).await;
    // No other connection can write meanwhile on SQLite.
    let levels = if KIND == Kind::Sqlite {
        &[(Isolation::Serializable, 0)][..]
    } else {
        &[(Isolation::RepeatableRead, 0), (Isolation::ReadCommitted, 1)]
    };
    for (number, (level, appear)) in levels.iter().enumerate() {
        let appeared = transaction!(blog.thorn.on(conn).isolation(*level), |tx| {
            let before: i64 = done!(users::table.count().get_result(tx.conn()))?;
            if KIND != Kind::Sqlite {
                blog.db.run(&format!("INSERT INTO users VALUES (5{number}, 'new')"));
            }
            Ok::<_, Error>(done!(users::table.count().get_result::<i64>(tx.conn()))? - before)
        });
        assert_eq!(appeared.unwrap(), *appear, "{level:?}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn writing_before_migrating_says_what_to_do() {
    let blog = Blog::new(KIND);
    blog.db.run(&thorn_diesel::Migration::for_url(&blog.db.url).unwrap().down);
    let conn = &mut connect(&blog).await;
    let error = draft!("a", &mut blog.thorn.on(conn)).unwrap_err().to_string();
    assert!(error.contains("thorn.migrate()"), "{error}");
    assert_eq!(blog.db.count("articles"), 0);
}
