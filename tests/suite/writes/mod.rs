//! Hooked writes. This folder is compiled once for each type of connection.

mod at_commit;
mod captured_writes;
mod errors;
mod joining;
mod links;
mod listeners;
mod muting;
mod plain_writes;
mod races;
mod random;
mod reuse;
mod savepoints;
mod statements;
mod transactions;

pub(super) mod prelude {
    pub(crate) use diesel::{BoolExpressionMethods, ExpressionMethods, QueryDsl, SelectableHelper};
    pub(crate) use serde_json::json;
    pub(crate) use thorn_diesel::prelude::*;
    pub(crate) use thorn_diesel::{Builder, Error, delete, insert_into, update};

    pub(crate) use super::super::dialect::*;
    pub(crate) use super::super::mode::*;
    pub(crate) use crate::blog::*;
    pub(crate) use crate::support::Kind;

    pub(crate) type Conn = super::super::Conn;

    pub(crate) async fn connect(blog: &Blog) -> Conn {
        connect_to(&blog.db.url).await
    }

    pub(crate) async fn connect_to(url: &str) -> Conn {
        let scheme = if std::any::type_name::<Conn>().to_lowercase().contains("mariadb") {
            "mariadb://"
        } else {
            "mysql://"
        };
        let mut conn = done!(Conn::establish(&url.replace("mysql://", scheme))).unwrap();
        if KIND == Kind::Sqlite {
            done!(conn.batch_execute("PRAGMA foreign_keys = ON")).unwrap();
        }
        conn
    }

    pub(crate) fn undo<T>() -> Result<T, Error> {
        Err(diesel::result::Error::RollbackTransaction.into())
    }

    /// A blog whose items triggers capture.
    pub(crate) fn captured_blog(more: impl FnOnce(Builder) -> Builder) -> Blog {
        let blog = Blog::with(KIND, |builder| more(builder.model::<CapturedItem>()));
        blog.thorn.install_triggers().unwrap();
        blog
    }

    /// Inserts an item with plain Diesel.
    macro_rules! plain_item {
        ($id:expr, $conn:expr) => {
            done!(
                diesel::insert_into(captured::items::table)
                    .values(CapturedItem { id: $id, code: $id, n: 0 })
                    .execute($conn)
            )
            .map_err(Error::from)
        };
    }
    pub(crate) use plain_item;

    /// Inserts a draft by Ada.
    macro_rules! draft {
        ($title:expr, $tx:expr) => {
            done!(
                insert_into(articles::table)
                    .values((articles::title.eq($title), articles::author_id.eq(100)))
                    .get_result::<Article>($tx)
            )
        };
    }
    pub(crate) use draft;
}
