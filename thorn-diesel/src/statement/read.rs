//! `read`.

use std::sync::Arc;

use diesel::QueryResult;
use diesel::deserialize::FromSqlRow;
use diesel::query_builder::{AsQuery, AstPass, QueryFragment};
use diesel::query_dsl::CompatibleType;
use diesel::query_dsl::methods::LimitDsl;
use diesel::result::Error as DieselError;

use crate::connection::{AnyModel, AnyRow, LoadedRow, Mode, ResultFuture};
use crate::model::{WebhookModel, resource};
use crate::transaction::{HookedConnection, Reply};

/// Wraps a Diesel query, so that [`ResourceRead`](crate::ResourceRead) listeners hear of its rows.
///
/// The rows must be of a model that has `#[webhook_model]`. A query that no listener needs to hear
/// of can stay plain Diesel.
///
/// ```
/// # include!(concat!(env!("CARGO_MANIFEST_DIR"), "/src/doctest_setup.rs"));
/// # fn main() { example!(|thorn, conn, events| {
/// let drafts = articles::table.filter(articles::state.eq("DRAFT"));
/// let drafts: Vec<Article> = thorn_diesel::read(drafts).load(&mut thorn.on(conn))?;
/// assert_eq!(drafts.len(), 2);
/// # }); }
/// ```
pub fn read<Q: AsQuery>(query: Q) -> Read<Q::Query> {
    Read(query.as_query())
}

/// A query whose rows are reported to listeners, from [`read`].
#[derive(Clone, Copy, Debug)]
#[must_use = "a query does nothing until it is run with `load` or `get_result`"]
pub struct Read<Q>(Q);

impl<DB: diesel::backend::Backend, Q: QueryFragment<DB>> QueryFragment<DB> for Read<Q> {
    fn walk_ast<'b>(&'b self, out: AstPass<'_, 'b, DB>) -> QueryResult<()> {
        self.0.walk_ast(out)
    }
}

impl<Q: diesel::query_builder::Query> Read<Q> {
    /// Runs the query, and returns its rows.
    ///
    /// # Errors
    ///
    /// [`Error::Diesel`](crate::Error::Diesel) if the query fails, and
    /// [`Error::Listener`](crate::Error::Listener) if a listener does.
    pub fn load<'a, M, H: HookedConnection>(self, conn: &'a mut H) -> Reply<'a, H, Vec<M>>
    where
        Q: QueryFragment<H::Backend> + Send + 'a,
        Q::SqlType: CompatibleType<M, H::Backend>,
        M: WebhookModel
            + FromSqlRow<<Q::SqlType as CompatibleType<M, H::Backend>>::SqlType, H::Backend>,
    {
        H::Mode::run(self.rows(conn, usize::MAX))
    }

    /// The same as [`load`](Self::load).
    ///
    /// # Errors
    ///
    /// The same as for [`load`](Self::load).
    pub fn get_results<'a, M, H: HookedConnection>(self, conn: &'a mut H) -> Reply<'a, H, Vec<M>>
    where
        Q: QueryFragment<H::Backend> + Send + 'a,
        Q::SqlType: CompatibleType<M, H::Backend>,
        M: WebhookModel
            + FromSqlRow<<Q::SqlType as CompatibleType<M, H::Backend>>::SqlType, H::Backend>,
    {
        self.load(conn)
    }

    /// Runs the query with a limit of one, and returns that row.
    ///
    /// # Errors
    ///
    /// The same as for [`get_result`](Self::get_result).
    pub fn first<'a, M, H: HookedConnection>(self, conn: &'a mut H) -> Reply<'a, H, M>
    where
        Q: LimitDsl,
        Q::Output: diesel::query_builder::Query<SqlType = Q::SqlType>
            + QueryFragment<H::Backend>
            + Send
            + 'a,
        Q::SqlType: CompatibleType<M, H::Backend>,
        M: WebhookModel
            + FromSqlRow<<Q::SqlType as CompatibleType<M, H::Backend>>::SqlType, H::Backend>,
    {
        Read(self.0.limit(1)).get_result(conn)
    }

    /// Runs the query, and returns its first row.
    ///
    /// # Errors
    ///
    /// [`Error::Diesel`](crate::Error::Diesel) with `NotFound` if there is no row, and those of
    /// [`load`](Self::load).
    pub fn get_result<'a, M, H: HookedConnection>(self, conn: &'a mut H) -> Reply<'a, H, M>
    where
        Q: QueryFragment<H::Backend> + Send + 'a,
        Q::SqlType: CompatibleType<M, H::Backend>,
        M: WebhookModel
            + FromSqlRow<<Q::SqlType as CompatibleType<M, H::Backend>>::SqlType, H::Backend>,
    {
        let rows = self.rows(conn, 1);
        H::Mode::run(async move { Ok(rows.await?.pop().ok_or(DieselError::NotFound)?) })
    }

    fn rows<'a, M, H: HookedConnection>(
        self,
        conn: &'a mut H,
        limit: usize,
    ) -> ResultFuture<'a, Vec<M>>
    where
        Q: QueryFragment<H::Backend> + Send + 'a,
        Q::SqlType: CompatibleType<M, H::Backend>,
        M: WebhookModel
            + FromSqlRow<<Q::SqlType as CompatibleType<M, H::Backend>>::SqlType, H::Backend>,
    {
        let hooked_call = conn.hooked_call();
        let query = Box::new(self.0);
        let decode: fn(&AnyRow<'_, H::Backend>) -> diesel::deserialize::Result<M> =
            |row| M::build_from_row(row);
        Box::pin(async move {
            let mut rows = Vec::new();
            let has_listener = hooked_call.has_read_listener(resource::<M>());
            // A model need not be `Clone`, so the listeners' copy is decoded a second time.
            let reader = Box::new(|row: AnyRow<'_, H::Backend>| {
                if rows.len() == limit {
                    return Ok(LoadedRow::of_model(None));
                }
                rows.push(decode(&row)?);
                let copy =
                    if has_listener { Some(Arc::new(decode(&row)?) as AnyModel) } else { None };
                Ok(LoadedRow::of_model(copy))
            });
            hooked_call.read(resource::<M>(), query, reader).await?;
            Ok(rows)
        })
    }
}
