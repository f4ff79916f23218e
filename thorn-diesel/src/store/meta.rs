//! The one row of `thorn_meta`: a lock that all workers share, and the counters that it guards.

use diesel::deserialize;
use thorn_core::internal::Micros;

use super::{StoreConnection, migrate, revisions};
use crate::error::Result;
use crate::sql::{FromRow, Row, params, row_struct, statements};

statements! {
    /// The row's id changes with the storage format, which shuts out the processes of older ones.
    LOCK_META = "SELECT revision, last_id, :clock AS now FROM thorn_meta WHERE id = 2 FOR UPDATE";

    LOCK_META_WITH_TOKEN = "
        SELECT revision, last_id, :clock AS now,
            (SELECT r.token FROM thorn_revisions r WHERE r.revision = :revision) AS token
        FROM thorn_meta
        WHERE id = 2
        FOR UPDATE";

    UPDATE_META = "UPDATE thorn_meta SET revision = :revision, last_id = :last_id WHERE id = 2";
}

row_struct! {
    /// The row, which stays locked until the transaction ends.
    pub(crate) struct MetaLock {
        /// Counts the changes to subscriptions.
        pub revision: i64,
        last_id: i64,
        /// The database's time when the row was read.
        pub now: Micros,
    }
}

struct WithToken(MetaLock, Option<i64>);

impl FromRow for WithToken {
    fn from_row(row: &Row<'_>) -> deserialize::Result<Self> {
        Ok(Self(MetaLock::from_row(row)?, row.get("token")?))
    }
}

impl MetaLock {
    pub async fn take(conn: &mut StoreConnection<'_>) -> Result<Self> {
        let mut rows = conn.load(LOCK_META.without_params()).await?;
        Ok(rows.pop().ok_or_else(migrate::outdated)?)
    }

    /// The same with the [token](revisions::token) of `revision`, which saves a round trip.
    pub(super) async fn take_with_token(
        conn: &mut StoreConnection<'_>,
        revision: i64,
    ) -> Result<(Self, Option<i64>)> {
        let mut rows = conn.load(LOCK_META_WITH_TOKEN.bind(params! { revision: revision })).await?;
        let WithToken(meta, token) = rows.pop().ok_or_else(migrate::outdated)?;
        Ok((meta, token))
    }

    /// An id for a subscription or a target, which [`next_revision`](Self::next_revision) stores.
    ///
    /// No id is ever used twice, so a worker whose router is out of date cannot misdeliver.
    pub(super) fn next_id(&mut self) -> i64 {
        self.last_id += 1;
        self.last_id
    }

    /// Counts one more change to the subscriptions, and gives its number.
    pub(super) async fn next_revision(&mut self, conn: &mut StoreConnection<'_>) -> Result<i64> {
        self.revision += 1;
        conn.execute(UPDATE_META.bind(params! { revision: self.revision, last_id: self.last_id }))
            .await?;
        revisions::add(conn, self.revision).await?;
        Ok(self.revision)
    }
}
