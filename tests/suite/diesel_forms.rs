//! Forms of Diesel's that need no run on each type of connection.

use diesel::debug_query;
use diesel::prelude::*;
use diesel::sqlite::Sqlite;
use thorn_diesel::prelude::*;

use crate::blog::{Blog, Item, items, stock};
use crate::support::database::connected;
use crate::support::{Kind, on_every_database};

on_every_database!(an_insert_can_borrow_a_boxed_select);

/// Builds each statement with Diesel's function and with Thorn's.
macro_rules! assert_shown_alike {
    ($backend:ty: $($function:ident $target:tt $(.$method:ident $arguments:tt)*;)*) => {$(
        assert_eq!(
            debug_query::<$backend, _>(&thorn_diesel::$function $target $(.$method $arguments)*).to_string(),
            debug_query::<$backend, _>(&diesel::$function $target $(.$method $arguments)*).to_string(),
        );
    )*};
}

const ITEM: Item = Item { id: 1, code: 2, n: 3 };

#[test]
fn debug_query_shows_what_diesel_would_on_sqlite() {
    use diesel::query_dsl::methods::FilterDsl;

    assert_shown_alike! { Sqlite:
        insert_into(items::table).values(&ITEM);
        insert_into(items::table).default_values();
        insert_or_ignore_into(items::table).values(ITEM);
        replace_into(items::table).values(items::table.find(1));
        insert_into(items::table).values(ITEM).on_conflict(items::id).do_update().set(items::n.eq(4)).filter(items::n.lt(4));
        update(&ITEM).set(ITEM).returning(items::n);
        update(items::table).set(items::n.eq(1)).into_boxed().filter(items::id.eq(2));
        delete(items::table).filter(items::id.eq(2)).into_boxed_clone();
        delete(items::table);
    }
    let query = items::table.find(1);
    let shown = debug_query::<Sqlite, _>(&thorn_diesel::read(query)).to_string();
    assert_eq!(shown, debug_query::<Sqlite, _>(&query).to_string());
}

#[cfg(feature = "postgres")]
#[test]
fn debug_query_shows_what_diesel_would_on_postgres() {
    assert_shown_alike! { diesel::pg::Pg:
        insert_into(items::table).values(vec![ITEM, ITEM]).on_conflict_do_nothing().returning(items::id);
        update(items::table.find(1)).set(items::n.eq(items::n + 1));
    }
}

#[cfg(feature = "mysql")]
#[test]
fn debug_query_shows_what_diesel_would_on_mysql() {
    assert_shown_alike! { diesel::mysql::Mysql:
        insert_or_ignore_into(items::table).values(&[ITEM, ITEM]);
        insert_into(items::table).values(ITEM).on_conflict(diesel::dsl::DuplicatedKeys).do_update().set(items::n.eq(4));
    }
}

#[test]
fn debug_query_shows_a_batch_update_row_by_row_with_its_whole_key() {
    #[derive(Identifiable, AsChangeset)]
    #[diesel(table_name = stock, primary_key(warehouse, sku))]
    struct Count {
        warehouse: String,
        sku: i32,
        amount: i32,
    }
    let rows = [1, 2].map(|sku| Count { warehouse: "oslo".to_owned(), sku, amount: 7 });
    let borrowed =
        debug_query::<Sqlite, _>(&thorn_diesel::update(stock::table).set(&rows)).to_string();
    let one = "UPDATE `stock` SET `amount` = ? WHERE ((`stock`.`warehouse` = ?) AND (`stock`.`SKU code` = ?))";
    assert_eq!(borrowed, format!(r#"{one}; {one} -- binds: [7, "oslo", 1, 7, "oslo", 2]"#));
    let owned = thorn_diesel::update(stock::table).set(Vec::from(rows));
    assert_eq!(debug_query::<Sqlite, _>(&owned).to_string(), borrowed);
}

async fn an_insert_can_borrow_a_boxed_select(kind: Kind) {
    let blog = Blog::new(kind);
    blog.db.run("INSERT INTO items VALUES (1, 1, 0)");
    connected!(kind, &blog.db.url, |conn| {
        let next = items::table
            .select((items::n, items::id + 1, items::code + 1))
            .order(items::id.desc())
            .limit(1)
            .into_boxed();
        let insert = thorn_diesel::insert_into(items::table).values(&next).into_columns((
            items::n,
            items::id,
            items::code,
        ));
        insert.clone().execute(&mut blog.thorn.on(conn)).unwrap();
        blog.thorn
            .transaction(conn, |tx| insert.returning(items::id).get_result::<i32>(tx))
            .unwrap();
    });
    assert_eq!(blog.summary().await, ["item.written items/2", "item.written items/3"]);
}

#[test]
fn a_closure_takes_its_statement_along_to_another_thread() {
    let (thorn, events) = Thorn::builder().recording().unwrap();
    let insert = thorn_diesel::insert_into(items::table).values(ITEM);
    let run = |thorn: Thorn| {
        let conn = &mut SqliteConnection::establish(":memory:").unwrap();
        diesel::sql_query("CREATE TABLE items (id, code, n)").execute(conn).unwrap();
        insert.execute(&mut thorn.on(conn)).unwrap()
    };
    assert_eq!(std::thread::spawn(move || run(thorn)).join().unwrap(), 1);
    events.assert_sent("item.written");
}
