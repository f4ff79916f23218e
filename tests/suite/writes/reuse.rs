//! Statements that are run twice, cloned, or given lists and selects in each of Diesel's ways.

use super::prelude::*;

/// Each event of an item, as its old and new `[id, code, n]`.
async fn changes(blog: &Blog) -> Vec<String> {
    blog.events().await.iter().map(|event| event.data.to_string()).collect()
}

#[tokio::test(flavor = "multi_thread")]
async fn a_statement_can_be_run_twice() {
    let blog = Blog::new(KIND);
    let conn = &mut connect(&blog).await;
    let hooked = &mut blog.thorn.on(conn);
    let item = Item { id: 1, code: 1, n: 0 };
    let insert = insert_into(items::table).values(&item);
    let raise = update(items::table).filter(items::id.eq(1)).set(items::n.eq(items::n + 1));
    let remove = delete(items::table.filter(items::n.eq(1))).returning(items::id);
    for _ in 0..2 {
        done!(insert.clone().execute(hooked)).unwrap();
        done!(raise.clone().execute(hooked)).unwrap();
        assert_eq!(done!(remove.clone().get_result::<i32>(hooked)).unwrap(), 1);
    }
    let life = ["[null,[1,1,0]]", "[[1,1,0],[1,1,1]]", "[[1,1,1],null]"];
    assert_eq!(changes(&blog).await, life.repeat(2));
}

#[tokio::test(flavor = "multi_thread")]
async fn the_clones_of_a_boxed_statement_take_filters_of_their_own() {
    let blog = Blog::new(KIND);
    let conn = &mut connect(&blog).await;
    let hooked = &mut blog.thorn.on(conn);
    blog.db.run("INSERT INTO items VALUES (1, 1, 0), (2, 2, 0), (3, 3, 0)");
    let mut raise = update(items::table).set(items::n.eq(items::n + 1)).into_boxed_clone();
    raise = raise.filter(items::id.gt(1));
    assert_eq!(done!(raise.clone().filter(items::id.lt(3)).execute(hooked)).unwrap(), 1);
    assert_eq!(done!(raise.execute(hooked)).unwrap(), 2);
    let remove = delete(items::table.find(9)).or_filter(items::n.eq(2)).into_boxed_clone();
    assert_eq!(done!(remove.clone().execute(hooked)).unwrap(), 1);
    assert_eq!(done!(remove.or_filter(items::n.eq(0)).execute(hooked)).unwrap(), 1);
    assert_eq!((changes(&blog).await.len(), blog.db.count("items WHERE id = 3 AND n = 1")), (5, 1));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_batch_update_can_own_its_rows() {
    let blog = Blog::new(KIND);
    let conn = &mut connect(&blog).await;
    let hooked = &mut blog.thorn.on(conn);
    blog.db.run("INSERT INTO items VALUES (1, 1, 0), (2, 2, 0), (3, 3, 0)");
    let rows = |n| [1, 2].map(|id| Item { id, code: id, n });
    let all = || update(items::table);
    assert_eq!(done!(all().set(rows(1).to_vec()).execute(hooked)).unwrap(), 2);
    assert_eq!(changes(&blog).await, ["[[1,1,0],[1,1,1]]", "[[2,2,0],[2,2,1]]"]);
    assert_eq!(done!(all().set(rows(2)).get_results::<Item>(hooked)).unwrap(), rows(2));
    done!(all().set(Box::new(rows(3))).execute(hooked)).unwrap();
    done!(all().set(Box::<[Item]>::from(rows(4))).execute(hooked)).unwrap();
    assert_eq!((changes(&blog).await.len(), blog.db.count("items WHERE n = 4")), (6, 2));
    let none = done!(all().set(Vec::<Item>::new()).execute(hooked));
    assert_eq!(none.optional_empty_changeset().unwrap(), None);
}

#[tokio::test(flavor = "multi_thread")]
async fn an_insert_can_borrow_its_table_or_select() {
    diesel::table! { spares { id -> Integer, code -> Integer, n -> Integer } }

    let blog = Blog::new(KIND);
    let conn = &mut connect(&blog).await;
    let hooked = &mut blog.thorn.on(conn);
    blog.db.run("CREATE TABLE spares (id INTEGER, code INTEGER, n INTEGER); INSERT INTO spares VALUES (1, 2, 3)");
    let table = &spares::table;
    done!(insert_into(items::table).values(table).execute(hooked)).unwrap();
    let next =
        spares::table.select((spares::id + 1, spares::code + 1, spares::n)).into_boxed_clone();
    done!(insert_into(items::table).values(&next).execute(hooked)).unwrap();
    assert_eq!(changes(&blog).await, ["[null,[1,2,3]]", "[null,[2,3,3]]"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_read_of_the_first_row_asks_for_one() {
    let blog = Blog::new(KIND);
    let conn = &mut connect(&blog).await;
    blog.db.run("INSERT INTO items VALUES (1, 1, 0), (2, 2, 0)");
    let statements = super::statements::watch(conn);
    let hooked = &mut blog.thorn.on(conn);
    let newest = thorn_diesel::read(items::table.order(items::id.desc()));
    assert_eq!(done!(newest.first::<Item, _>(hooked)).unwrap().id, 2);
    assert!(statements.lock().unwrap().last().unwrap().contains("LIMIT"));
    assert_eq!(done!(newest.get_results::<Item, _>(hooked)).unwrap().len(), 2);
    let none = thorn_diesel::read(items::table.find(9).select(Item::as_select()).into_boxed());
    assert_eq!(done!(none.first(hooked)).optional().unwrap(), None);
}
