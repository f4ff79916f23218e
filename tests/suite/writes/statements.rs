//! What each kind of statement writes, returns and fires.

use std::sync::{Arc, Mutex};

use diesel::connection::InstrumentationEvent;

use super::prelude::*;

/// Collects the statements that a connection runs from now on.
pub(super) fn watch(conn: &mut Conn) -> Arc<Mutex<Vec<String>>> {
    let statements = Arc::new(Mutex::new(Vec::new()));
    let seen = statements.clone();
    conn.set_instrumentation(move |event: InstrumentationEvent<'_>| {
        if let InstrumentationEvent::StartQuery { query, .. } = event {
            seen.lock().unwrap().push(query.to_string());
        }
    });
    statements
}

#[tokio::test(flavor = "multi_thread")]
async fn a_row_s_life_gives_its_events_in_order() {
    let blog = Blog::new(KIND);
    let conn = &mut connect(&blog).await;
    transaction!(blog.thorn.on(conn), |tx| {
        let mut article = draft!("Bear 🐻", tx)?;
        let state: String = done!(
            update(&article)
                .set(articles::state.eq("PUBLISHED"))
                .returning(articles::state)
                .get_result(tx)
        )?;
        assert_eq!(state, "PUBLISHED");
        article.state = state;
        assert_eq!(done!(thorn_diesel::save_changes(&article).get_result::<Article>(tx))?, article);
        let events = Article::webhook_events();
        assert!(done!(events.on_publish.send_from_instance(&article, tx))?.is_some());
        article.state = "DRAFT".into();
        assert!(done!(events.on_publish.send_from_instance(&article, tx))?.is_none());
        done!(events.on_feature.send(&article, json!({ "rank": 1 }), tx))?;
        done!(Event::new("user.created").send([1], tx))
    })
    .unwrap();
    let removed: Vec<Article> = done!(
        delete(articles::table)
            .returning(Article::as_returning())
            .get_results(&mut blog.thorn.on(conn))
    )
    .unwrap();
    assert_eq!(removed[0].title, "Bear 🐻");

    let events = blog.events().await;
    let names: Vec<_> =
        events.iter().map(|event| event.name.trim_start_matches("article.")).collect();
    assert_eq!(
        names,
        [
            "created",
            "changed",
            "published",
            "changed",
            "published",
            "featured",
            "user.created",
            "removed"
        ]
    );
    assert_eq!(events[0].data, json!({ "title": "Bear 🐻", "comments": [] }));
    assert_eq!(events[0].reference.as_deref(), Some("https://example.com/A.%20Love%2Flace/1/"));
    assert_eq!(
        [&events[0].sender, &events[0].subject, &events[0].series].map(Option::as_deref),
        [Some("ada"), Some("articles/1"), Some("articles/1")]
    );
    assert_eq!(
        [2, 4, 5].map(|index| events[index].data.to_string()),
        [r#"{"was":"DRAFT"}"#, r#"{"was":null}"#, r#"{"rank":1}"#]
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_bulk_update_has_an_event_for_each_row_and_one_query_for_each_relation() {
    let blog = Blog::new(KIND);
    let conn = &mut connect(&blog).await;
    let state = |n| if n < 120 { "DRAFT" } else { "PUBLISHED" };
    blog.db.run(&format!(
        "INSERT INTO articles (title, state, author_id) VALUES {}",
        Vec::from_iter((0..500).map(|n| format!("('{n}', '{}', {})", state(n), 100 + n % 2 * 100)))
            .join(", ")
    ));
    let statements = watch(conn);
    assert_eq!(
        done!(
            update(articles::table)
                .set(articles::state.eq("PUBLISHED"))
                .execute(&mut blog.thorn.on(conn))
        )
        .unwrap(),
        500
    );
    for table in ["authors", "accounts", "users", "comments"] {
        let reads = |sql: &&String| sql.replace(['"', '`'], "").contains(&format!("FROM {table} "));
        assert_eq!(statements.lock().unwrap().iter().filter(reads).count(), 1, "{table}");
    }
    let events = blog.events().await;
    let count = |name, sender| {
        events
            .iter()
            .filter(|event| event.name == name && event.sender.as_deref() == Some(sender))
            .count()
    };
    assert_eq!([count("article.changed", "ada"), count("article.changed", "grace")], [250, 250]);
    assert_eq!([count("article.published", "ada"), count("article.published", "grace")], [60, 60]);
    assert_eq!(events.len(), 620);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_delete_has_the_related_rows_as_they_were() {
    let blog = Blog::new(KIND);
    let conn = &mut connect(&blog).await;
    blog.db.run(
        "INSERT INTO articles (title, author_id) VALUES ('a', 200), ('b', NULL); INSERT INTO \
         comments (article_id, body) VALUES (1, 'x'), (1, 'y')",
    );
    assert_eq!(done!(delete(articles::table).execute(&mut blog.thorn.on(conn))).unwrap(), 2);
    let mut events = blog.events().await;
    events.sort_by_key(|event| event.subject.clone());
    // Without trigger capture, the cascade has no events.
    assert_eq!((events.len(), blog.db.count("comments")), (2, 0));
    assert_eq!(events[0].data, json!({ "title": "a", "comments": ["x", "y"] }));
    assert_eq!(
        (events[0].sender.as_deref(), events[0].reference.as_deref()),
        (Some("grace"), Some("https://example.com/Hopper/1/"))
    );
    assert_eq!((&events[1].sender, &events[1].reference), (&None, &None));
}

#[tokio::test(flavor = "multi_thread")]
async fn composite_keys_renamed_columns_enums_and_nulls_work() {
    use crate::blog::stock::dsl::*;
    let blog = Blog::new(KIND);
    let conn = &mut connect(&blog).await;
    let hooked = &mut blog.thorn.on(conn);
    let rows = [(1, "fresh"), (2, "stale")]
        .map(|(number, how)| (warehouse.eq("oslo"), sku.eq(number), amount.eq(3), grade.eq(how)));
    done!(insert_into(stock).values(&rows).execute(hooked)).unwrap();
    done!(update(stock).set((amount.eq(None::<i32>), note.eq("gone"))).execute(hooked)).unwrap();
    done!(
        update(stock.find(("oslo", 1)))
            .set((sku.eq(7), grade.eq("stale"), amount.eq(0)))
            .execute(hooked)
    )
    .unwrap();
    let events = blog.events().await;
    let mut seen: Vec<_> = events
        .iter()
        .map(|event| {
            format!("{} {} {:?}", event.name, event.subject.as_ref().unwrap(), event.sender)
        })
        .collect();
    seen[1..3].sort();
    let expected = [
        r#"stock.spoiled stock/oslo,2 Some("3")"#,
        "stock.emptied stock/oslo,1 None",
        "stock.emptied stock/oslo,2 None",
        r#"stock.spoiled stock/oslo,7 Some("0")"#,
    ];
    assert_eq!(seen, expected);
    assert!(events.iter().all(|event| event.tenant == "oslo" && event.data == json!({})));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_write_reads_no_more_than_its_events_need() {
    let blog = Blog::new(KIND);
    let conn = &mut connect(&blog).await;
    blog.db.run("INSERT INTO articles (title) VALUES ('a')");
    let statements = watch(conn);
    // An async SQLite connection is first given its busy timeout, and async PostgreSQL may prepare.
    let taken = || {
        Vec::from_iter(
            statements.lock().unwrap().drain(..).filter(|sql| !sql.starts_with("PRAGMA")),
        )
    };
    done!(
        insert_into(comments::table)
            .values((comments::article_id.eq(1), comments::body.eq("x")))
            .execute(&mut blog.thorn.on(conn))
    )
    .unwrap();
    done!(update(comments::table).set(comments::body.eq("y")).execute(&mut blog.thorn.on(conn)))
        .unwrap();
    assert_eq!(taken().len(), 2);

    done!(update(tags::table.find(1)).set(tags::name.eq("z")).execute(&mut blog.thorn.on(conn)))
        .unwrap();
    let selects =
        taken().iter().filter(|sql| sql.contains("SELECT") && sql.contains("tags")).count();
    // With no RETURNING, the keys are locked first and the new rows are read afterwards.
    assert_eq!(selects, if KIND == Kind::Mysql { 2 } else { 0 });
    assert_eq!(blog.summary().await, ["tag.changed tags/1"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn an_upsert_with_generated_keys_tells_created_from_changed() {
    let blog = Blog::new(KIND);
    let conn = &mut connect(&blog).await;
    blog.db.run("INSERT INTO articles (title) VALUES ('old')");
    let rows =
        ["old", "new"].map(|title| (articles::title.eq(title), articles::state.eq("PUBLISHED")));
    let upsert = insert_into(articles::table)
        .values(&rows)
        .on_conflict(conflict!(articles::title))
        .do_update()
        .set(articles::state.eq("PUBLISHED"));
    let titles: Vec<String> =
        done!(upsert.returning(articles::title).get_results(&mut blog.thorn.on(conn))).unwrap();
    assert_eq!(titles, ["old", "new"]);
    done!(
        insert_into(articles::table)
            .values(&rows)
            .on_conflict_do_nothing()
            .execute(&mut blog.thorn.on(conn))
    )
    .unwrap();
    let events = blog.events().await;
    assert_eq!(
        Vec::from_iter(events.iter().map(|event| &event.name)),
        ["article.changed", "article.published", "article.created"]
    );
    assert_eq!(events[1].data, json!({ "was": "DRAFT" }));
}

#[tokio::test(flavor = "multi_thread")]
async fn an_upsert_or_a_replace_of_a_row_that_exists_changes_it() {
    let blog = Blog::new(KIND);
    let conn = &mut connect(&blog).await;
    blog.db.run("INSERT INTO items VALUES (1, 1, 1)");
    let row = |n| Item { id: 1, code: 1, n };
    let changes = async || Vec::from_iter(blog.events().await.into_iter().map(|event| event.data));
    let upsert = insert_into(items::table).values(row(2)).on_conflict(conflict!(items::id));
    done!(upsert.do_update().set(items::n.eq(2)).execute(&mut blog.thorn.on(conn))).unwrap();
    assert_eq!(blog.db.count("items WHERE n = 2"), 1);
    assert_eq!(changes().await, [json!([[1, 1, 1], [1, 1, 2]])]);
    with_replace! {
        let replace = thorn_diesel::replace_into(items::table).values(row(3));
        done!(replace.execute(&mut blog.thorn.on(conn))).unwrap();
        assert_eq!(blog.db.count("items WHERE n = 3"), 1);
        assert_eq!(changes().await, [json!([[1, 1, 2], [1, 1, 3]])]);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn no_row_is_diesel_s_not_found() {
    let blog = Blog::new(KIND);
    let conn = &mut connect(&blog).await;
    let missing = done!(
        update(articles::table.find(9))
            .set(articles::title.eq("x"))
            .get_result::<Article>(&mut blog.thorn.on(conn))
    );
    assert!(matches!(missing, Err(Error::Diesel(diesel::result::Error::NotFound))));
    assert_eq!(missing.optional().unwrap(), None);
    assert_eq!(
        done!(
            insert_into(items::table).values(Vec::<Item>::new()).execute(&mut blog.thorn.on(conn))
        )
        .unwrap(),
        0
    );
    assert!(blog.events().await.is_empty());
}

#[tokio::test(flavor = "multi_thread")]
async fn a_statement_may_have_more_values_than_the_database_can_bind() {
    let blog = Blog::new(KIND);
    let conn = &mut connect(&blog).await;
    // On the one connection that must insert row by row, fewer show the same.
    let count = if std::any::type_name::<Conn>().contains("Mysql") { 2_000 } else { 34_000 };
    let rows = Vec::from_iter((0..count).map(|id| Item { id, code: id, n: 0 }));
    transaction!(blog.thorn.on(conn), |tx| {
        assert_eq!(done!(insert_into(items::table).values(&rows).execute(tx))?, rows.len());
        assert_eq!(
            done!(update(items::table).set(items::n.eq(items::n + 1)).execute(tx))?,
            rows.len()
        );
        Ok::<_, Error>(())
    })
    .unwrap();
    assert_eq!(
        (blog.db.count("items WHERE n = 1"), blog.db.count("thorn_events")),
        (count.into(), i64::from(2 * count))
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_row_that_another_s_cascade_deletes_first_still_has_its_event() {
    let blog = Blog::new(KIND);
    let conn = &mut connect(&blog).await;
    blog.db.run(
        "DROP TABLE comments; CREATE TABLE comments (id INTEGER, article_id INTEGER, body TEXT); DROP TABLE articles;
        CREATE TABLE articles (id INTEGER PRIMARY KEY, title VARCHAR(9) NOT NULL DEFAULT '', state VARCHAR(9) NOT NULL DEFAULT '', author_id INTEGER,
            parent INTEGER, FOREIGN KEY (parent) REFERENCES articles (id) ON DELETE CASCADE);
        INSERT INTO articles (id) VALUES (1)",
    );
    blog.db.run(&format!(
        "INSERT INTO articles (id, parent) VALUES {}",
        Vec::from_iter((2..=1000).map(|id| format!("({id}, 1)"))).join(", ")
    ));
    done!(delete(articles::table).execute(&mut blog.thorn.on(conn))).unwrap();
    assert_eq!((blog.db.count("articles"), blog.db.count("thorn_events")), (0, 1000));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_key_that_is_not_unique_never_reaches_other_rows() {
    let blog = Blog::new(KIND);
    let conn = &mut connect(&blog).await;
    blog.db.run(
        "DROP TABLE items; CREATE TABLE items (id INTEGER, code INTEGER, n INTEGER); INSERT INTO items VALUES (1, 1, 0), (1, 2, 0)"
    );
    let result = done!(
        update(items::table.filter(items::code.eq(1)))
            .set(items::n.eq(1))
            .execute(&mut blog.thorn.on(conn))
    );
    // SQLite need not go by the key.
    assert_eq!(
        (matches!(result, Err(Error::Unhookable { .. })), blog.db.count("items WHERE n = 1")),
        (KIND != Kind::Sqlite, (KIND == Kind::Sqlite).into())
    );
}
