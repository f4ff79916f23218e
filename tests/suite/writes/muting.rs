//! A muted transaction gives no model events, and muting ends with it.

use thorn_diesel::Context;

use super::listeners::heard;
use super::prelude::*;

#[tokio::test(flavor = "multi_thread")]
async fn muted_hooked_writes_give_no_event_and_call_no_listener() {
    let (blog, calls) = heard();
    let conn = &mut connect(&blog).await;
    transaction!(blog.thorn.on(conn).muted(), |tx| {
        let article = draft!("a", tx)?;
        let link = ArticleTag { article_id: article.id, tag_id: 1 };
        done!(insert_into(article_tags::table).values(link).execute(tx))?;
        transaction!(tx, |inner| draft!("b", inner))?;
        draft!("unfit", &mut blog.thorn.on(tx.conn()).context(Context::new().user("ada")))?;
        done!(delete(&article).execute(tx))
    })
    .unwrap();
    draft!("c", &mut blog.thorn.on(conn).muted()).unwrap();
    assert_eq!((blog.db.count("articles"), blog.db.count("article_tags")), (3, 1));
    assert_eq!((blog.summary().await, calls.take()), (vec![], vec![]));

    transaction!(blog.thorn.on(conn), |tx| {
        transaction!(blog.thorn.on(tx.conn()).muted(), |inner| draft!("d", inner))?;
        draft!("e", tx)
    })
    .unwrap();
    assert_eq!(blog.summary().await, ["article.created articles/6"]);
    assert_eq!(calls.take(), ["before create articles ->e", "after create articles ->e"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn what_is_sent_by_hand_or_read_is_not_muted() {
    let (blog, calls) = heard();
    let conn = &mut connect(&blog).await;
    transaction!(blog.thorn.on(conn).context(Context::new().tenant("acme")).muted(), |tx| {
        let article = draft!("a", tx)?;
        let featured = Article::webhook_events().get("article.featured").unwrap();
        done!(featured.send(&article, (), tx))?;
        done!(Event::new("user.imported").send((), tx))?;
        done!(thorn_diesel::read(articles::table).load::<Article, _>(tx))
    })
    .unwrap();
    assert_eq!(
        Vec::from_iter(
            blog.events().await.into_iter().map(|event| event.name + " " + &event.tenant)
        ),
        ["article.featured acme", "user.imported acme"]
    );
    assert_eq!(calls.take(), ["read read articles ->a", "eager user.imported"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn muted_captured_writes_give_no_event() {
    let blog = captured_blog(|builder| builder);
    let conn = &mut connect(&blog).await;
    // A script for a backfill has no reason to register the models.
    let script = Thorn::builder().connect(&blog.db.url).unwrap();
    for (thorn, id) in [(&blog.thorn, 10), (&script, 20)] {
        transaction!(thorn.on(conn).muted(), |tx| {
            plain_item!(id, tx.conn())?;
            let hooked = &mut blog.thorn.on(tx.conn()).context(Context::new().user("ada"));
            transaction!(hooked, |inner| plain_item!(id + 1, inner.conn()))?;
            done!(update(captured::items::table).set(captured::items::n.eq(9)).execute(tx))
        })
        .unwrap();
        let one = captured::items::table.find(id);
        done!(delete(one).execute(&mut thorn.on(conn).muted())).unwrap();
    }
    let by_hand = CapturedItem::webhook_events().get("item.rose").unwrap();
    let item = CapturedItem { id: 11, code: 11, n: 9 };
    transaction!(blog.thorn.on(conn).muted(), |tx| done!(by_hand.send(&item, (), tx))).unwrap();
    assert_eq!(blog.summary().await, ["item.rose items/11"]);
    assert_eq!((blog.db.count("items WHERE n = 9"), blog.db.count("thorn_changes")), (2, 0));
}

#[tokio::test(flavor = "multi_thread")]
async fn muting_ends_with_its_transaction_or_savepoint() {
    let blog = captured_blog(|builder| builder);
    let conn = &mut connect(&blog).await;
    let thorn = &blog.thorn;
    transaction!(thorn.on(conn).muted(), |tx| plain_item!(101, tx.conn())).unwrap();
    plain_item!(1, conn).unwrap();
    transaction!(thorn.on(conn).muted(), |_tx| undo::<()>()).unwrap_err();
    plain_item!(2, conn).unwrap();
    transaction!(thorn.on(conn).muted(), |tx| plain_item!(1, tx.conn())).unwrap_err();
    plain_item!(3, conn).unwrap();
    diesel_transaction!(conn, {
        transaction!(thorn.on(conn).muted(), |tx| plain_item!(102, tx.conn()))?;
        plain_item!(4, conn)?;
        transaction!(thorn.on(conn).muted(), |_tx| undo::<()>()).unwrap_err();
        plain_item!(5, conn)
    })
    .unwrap();
    transaction!(thorn.on(conn).context(Context::new().tenant("acme")), |tx| {
        transaction!(thorn.on(tx.conn()).muted(), |inner| plain_item!(103, inner.conn()))?;
        plain_item!(6, tx.conn())?;
        transaction!(thorn.on(tx.conn()).muted(), |inner| plain_item!(1, inner.conn()))
            .unwrap_err();
        plain_item!(7, tx.conn())
    })
    .unwrap();
    let events = blog.events().await;
    assert_eq!(
        Vec::from_iter(events.iter().map(|event| event.data[1][0].clone())),
        [1, 2, 3, 4, 5, 6, 7]
    );
    assert_eq!(events.iter().filter(|event| event.tenant == "acme").count(), 2);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_muted_change_that_earlier_triggers_saved_gives_no_event() {
    let blog = captured_blog(|builder| builder);
    blog.db.run("INSERT INTO items VALUES (1, 1, 0); UPDATE thorn_changes SET context = 'muted'");
    blog.db.run("INSERT INTO items VALUES (2, 2, 0)");
    assert_eq!(blog.summary().await, ["item.written items/2"]);
    assert_eq!(blog.db.count("thorn_changes"), 0);
}
