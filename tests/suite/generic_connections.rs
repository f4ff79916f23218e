//! Functions that are generic over their connection, and that both read and write.

use diesel::connection::LoadConnection;
use diesel::prelude::*;
use diesel::r2d2::{ConnectionManager, Pool};
use diesel::sqlite::Sqlite;
use thorn_diesel::prelude::*;
use thorn_diesel::{AsConnection, Error, HookedOn, delete};

use crate::blog::{Blog, items};
use crate::support::Kind;

fn with_two_items(kind: Kind) -> Blog {
    let blog = Blog::new(kind);
    blog.db.run("INSERT INTO items VALUES (1, 1, 0), (2, 2, 0)");
    blog
}

const BOTH_REMOVED: [&str; 2] = ["item.written items/1", "item.written items/2"];

#[tokio::test(flavor = "multi_thread")]
async fn a_function_over_load_connection_takes_a_plain_or_a_pooled_one() {
    fn remove_first<C, Via>(thorn: &Thorn, conn: &mut C) -> QueryResult<usize>
    where
        C: LoadConnection<Backend = Sqlite> + AsConnection<Via, Connection = SqliteConnection>,
    {
        let id: i32 = items::table.select(items::id).order(items::id).first(conn)?;
        thorn.transaction(conn, |tx| delete(items::table.find(id)).execute(tx).into_query_result())
    }
    let blog = with_two_items(Kind::Sqlite);
    remove_first(&blog.thorn, &mut SqliteConnection::establish(&blog.db.url).unwrap()).unwrap();
    let pool = Pool::new(ConnectionManager::<SqliteConnection>::new(&blog.db.url)).unwrap();
    remove_first(&blog.thorn, &mut pool.get().unwrap()).unwrap();
    assert_eq!(blog.summary().await, BOTH_REMOVED);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_function_over_hooked_on_takes_a_transaction_or_a_hooked_connection() {
    fn remove_first(db: &mut impl HookedOn<SqliteConnection>) -> Result<usize, Error> {
        let id: i32 = items::table.select(items::id).order(items::id).first(db.conn())?;
        delete(items::table.find(id)).execute(db)
    }
    let blog = with_two_items(Kind::Sqlite);
    let conn = &mut SqliteConnection::establish(&blog.db.url).unwrap();
    remove_first(&mut blog.thorn.on(conn)).unwrap();
    blog.thorn.transaction(conn, |tx| remove_first(tx)).unwrap();
    assert_eq!(blog.summary().await, BOTH_REMOVED);
}

#[cfg(feature = "postgres")]
#[derive(diesel::MultiConnection)]
enum AnyConnection {
    Postgres(PgConnection),
    Sqlite(SqliteConnection),
}

#[cfg(feature = "postgres")]
#[tokio::test(flavor = "multi_thread")]
async fn a_multi_connection_is_hooked_by_its_variants_inside_its_own_transaction() {
    fn remove_first(thorn: &Thorn, conn: &mut AnyConnection) -> QueryResult<usize> {
        let id: i32 = items::table.select(items::id).order(items::id).first(conn)?;
        let statement = delete(items::table.find(id));
        match conn {
            AnyConnection::Postgres(conn) => statement.execute(&mut thorn.on(conn)),
            AnyConnection::Sqlite(conn) => statement.execute(&mut thorn.on(conn)),
        }
        .into_query_result()
    }
    for kind in [Kind::Postgres, Kind::Sqlite] {
        let blog = with_two_items(kind);
        let conn = &mut AnyConnection::establish(&blog.db.url).unwrap();
        conn.test_transaction(|conn| remove_first(&blog.thorn, conn));
        conn.transaction(|conn| remove_first(&blog.thorn, conn)).unwrap();
        remove_first(&blog.thorn, conn).unwrap();
        assert_eq!(blog.summary().await, BOTH_REMOVED);
    }
}

#[cfg(all(feature = "postgres", feature = "async-postgres"))]
mod on_diesel_async {
    use diesel::pg::Pg;
    use diesel::{QueryDsl, QueryResult};
    use diesel_async::pooled_connection::AsyncDieselConnectionManager;
    use diesel_async::pooled_connection::deadpool::Pool;
    use diesel_async::{AsyncConnection, AsyncPgConnection, RunQueryDsl};
    use thorn_diesel::prelude::*;

    use super::{AsConnection, BOTH_REMOVED, Error, HookedOn, Kind, delete, items, with_two_items};

    #[tokio::test(flavor = "multi_thread")]
    async fn a_function_over_async_connection_takes_a_plain_or_a_pooled_one_in_a_task() {
        async fn remove_first<C, Via>(thorn: &Thorn, conn: &mut C) -> QueryResult<usize>
        where
            C: AsyncConnection<Backend = Pg> + AsConnection<Via, Connection = AsyncPgConnection>,
        {
            let id: i32 = items::table.select(items::id).order(items::id).first(conn).await?;
            delete(items::table.find(id)).execute(&mut thorn.on(conn)).await.into_query_result()
        }
        let blog = with_two_items(Kind::Postgres);
        let thorn = blog.thorn.clone();
        let mut plain = AsyncPgConnection::establish(&blog.db.url).await.unwrap();
        let manager = AsyncDieselConnectionManager::<AsyncPgConnection>::new(&blog.db.url);
        let pool = Pool::builder(manager).build().unwrap();
        let task = tokio::spawn(async move {
            remove_first(&thorn, &mut plain).await.unwrap();
            remove_first(&thorn, &mut pool.get().await.unwrap()).await.unwrap();
        });
        task.await.unwrap();
        assert_eq!(blog.summary().await, BOTH_REMOVED);
    }

    #[tokio::test(flavor = "multi_thread")]
    async fn a_function_over_hooked_on_runs_in_a_task() {
        async fn remove_first(db: &mut impl HookedOn<AsyncPgConnection>) -> Result<usize, Error> {
            let id: i32 = items::table.select(items::id).order(items::id).first(db.conn()).await?;
            delete(items::table.find(id)).execute(db).await
        }
        let blog = with_two_items(Kind::Postgres);
        let thorn = blog.thorn.clone();
        let mut conn = AsyncPgConnection::establish(&blog.db.url).await.unwrap();
        let task = tokio::spawn(async move {
            remove_first(&mut thorn.on(&mut conn)).await.unwrap();
            thorn.transaction_async(&mut conn, async |tx| remove_first(tx).await).await.unwrap();
        });
        task.await.unwrap();
        assert_eq!(blog.summary().await, BOTH_REMOVED);
    }
}
