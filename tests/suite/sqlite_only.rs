//! Traps in what only SQLite needs: the trial before a `REPLACE` or an upsert, and triggers that change a
//! row after it was written.

use diesel::connection::SimpleConnection;
use diesel::prelude::*;
use thorn_diesel::prelude::*;

use crate::blog::{Blog, Item, items};
use crate::support::Kind;

fn blog(tables: &str) -> (Blog, SqliteConnection) {
    let blog = Blog::new(Kind::Sqlite);
    let mut conn = SqliteConnection::establish(&blog.db.url).unwrap();
    conn.batch_execute(&format!(
        "PRAGMA foreign_keys = ON; INSERT INTO items VALUES (1, 1, 0); {tables}"
    ))
    .unwrap();
    (blog, conn)
}

#[tokio::test(flavor = "multi_thread")]
async fn a_row_that_others_refer_to_can_be_replaced_and_no_violation_is_forgotten() {
    let (blog, mut conn) = blog(
        "CREATE TABLE pins (item INTEGER REFERENCES items); INSERT INTO pins VALUES (1);
        CREATE TABLE wishes (item INTEGER REFERENCES items DEFERRABLE INITIALLY DEFERRED)",
    );
    for (wish, commits) in [(1, true), (9, false)] {
        let result = blog.thorn.transaction(&mut conn, |tx| {
            tx.conn().batch_execute(&format!("INSERT INTO wishes VALUES ({wish})"))?;
            thorn_diesel::replace_into(items::table)
                .values(Item { id: 1, code: 1, n: wish })
                .execute(tx)
        });
        assert_eq!(result.is_ok(), commits, "{result:?}");
    }
    assert_eq!(blog.summary().await, ["item.written items/1"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn an_upsert_leaves_guarded_columns_alone_and_fails_if_a_trigger_hides_the_old_row() {
    let (blog, mut conn) = blog(
        "CREATE TRIGGER guard BEFORE UPDATE OF id ON items BEGIN SELECT RAISE(ABORT, 'fixed'); END",
    );
    let upsert = |conn: &mut SqliteConnection| {
        let insert = thorn_diesel::insert_into(items::table).values(Item { id: 2, code: 1, n: 0 });
        insert
            .on_conflict(items::code)
            .do_update()
            .set(items::n.eq(items::n + 1))
            .execute(&mut blog.thorn.on(conn))
    };
    upsert(&mut conn).unwrap();
    conn.batch_execute(
        "CREATE TRIGGER skip BEFORE UPDATE ON items WHEN old.n = new.n BEGIN SELECT RAISE(IGNORE); END"
    ).unwrap();
    assert!(matches!(upsert(&mut conn), Err(thorn_diesel::Error::Unhookable { .. })));
    assert_eq!(
        Vec::from_iter(blog.events().await.iter().map(|event| event.data.to_string())),
        ["[[1,1,0],[1,1,1]]"]
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_row_that_a_trigger_moves_to_another_key_is_not_reported_as_deleted() {
    let (blog, mut conn) = blog(
        "INSERT INTO articles (title, author_id) VALUES ('a', 100);
        CREATE TRIGGER keep BEFORE DELETE ON articles
        BEGIN UPDATE articles SET id = -id WHERE id = old.id; SELECT RAISE(IGNORE); END",
    );
    let delete = thorn_diesel::delete(crate::blog::articles::table);
    let result = delete.execute(&mut blog.thorn.on(&mut conn));
    assert!(matches!(result, Err(thorn_diesel::Error::Unhookable { .. })), "{result:?}");
    assert_eq!((blog.db.count("articles WHERE id = 1"), blog.summary().await.len()), (1, 0));
}

#[test]
fn an_update_s_event_has_the_time_that_diesel_s_trigger_stored() {
    diesel::table! { pages { id -> Integer, body -> Text, updated_at -> Text } }

    #[webhook_model(on_change = ModelEvent::new("page.changed"), sender_field = updated_at)]
    #[derive(Queryable, Selectable)]
    struct Page {
        id: i32,
        updated_at: String,
    }

    let (thorn, events) = Thorn::builder().recording().unwrap();
    let conn = &mut SqliteConnection::establish(":memory:").unwrap();
    conn.batch_execute(
        "CREATE TABLE pages (id INTEGER PRIMARY KEY, body TEXT, updated_at TEXT);
        INSERT INTO pages VALUES (1, '', 'long ago'); SELECT diesel_manage_updated_at('pages')",
    )
    .unwrap();
    let update = thorn_diesel::update(pages::table).set(pages::body.eq("new"));
    assert_eq!(update.execute(&mut thorn.on(conn)).unwrap(), 1);
    let stored: String = pages::table.select(pages::updated_at).first(conn).unwrap();
    assert_ne!(stored, "long ago");
    assert_eq!(events.assert_sent("page.changed").sender, Some(stored));
}

#[tokio::test(flavor = "multi_thread")]
async fn every_kind_of_write_has_the_row_as_its_triggers_left_it() {
    let (blog, mut conn) = blog(
        "CREATE TEMP TRIGGER born AFTER INSERT ON items BEGIN UPDATE items SET n = -1 WHERE id = new.id; END;
        CREATE TRIGGER aged AFTER UPDATE OF code ON items WHEN old.code <> new.code
        BEGIN UPDATE items SET n = n - 1 WHERE id = new.id; END",
    );
    let hooked = &mut blog.thorn.on(&mut conn);
    let changes =
        async || Vec::from_iter(blog.events().await.iter().map(|event| event.data.to_string()));
    let item = |id, code| Item { id, code, n: 0 };
    let insert = || thorn_diesel::insert_into(items::table);

    insert().values(item(2, 2)).execute(hooked).unwrap();
    assert_eq!(changes().await, ["[null,[2,2,-1]]"]);

    let next_code = items::code.eq(items::code + 10);
    thorn_diesel::update(items::table).set(next_code).execute(hooked).unwrap();
    assert_eq!(changes().await, ["[[1,1,0],[1,11,-1]]", "[[2,2,-1],[2,12,-2]]"]);

    let next_key = items::id.eq(items::id + 10);
    thorn_diesel::update(items::table).set((next_key, next_code)).execute(hooked).unwrap();
    assert_eq!(changes().await, ["[[1,11,-1],[11,21,-2]]", "[[2,12,-2],[12,22,-3]]"]);

    let upsert = insert().values([item(3, 3), item(3, 3)]).on_conflict(items::id).do_update();
    upsert.set(items::code.eq(4)).execute(hooked).unwrap();
    assert_eq!(changes().await, ["[null,[3,3,-1]]", "[[3,3,-1],[3,4,-2]]"]);

    thorn_diesel::replace_into(items::table).values(item(3, 5)).execute(hooked).unwrap();
    assert_eq!(changes().await, ["[[3,4,-2],[3,5,-1]]"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_row_that_its_trigger_deletes_is_reported_as_it_was_written() {
    let (blog, mut conn) = blog(
        "CREATE TRIGGER gone AFTER INSERT ON items BEGIN DELETE FROM items WHERE id = new.id; END",
    );
    let insert = thorn_diesel::insert_into(items::table).values(Item { id: 2, code: 2, n: 0 });
    insert.execute(&mut blog.thorn.on(&mut conn)).unwrap();
    assert_eq!(blog.events().await[0].data.to_string(), "[null,[2,2,0]]");
}
