//! `thorn_responsiveness`: how each target answered last, for workers that have not met it yet.

use std::collections::BTreeMap;

use diesel::deserialize;
use thorn_core::internal::{Outcome, Responsiveness, TargetId};

use super::StoreConnection;
use crate::error::Result;
use crate::sql::{Column, FromColumn, Param, params, statements};

statements! {
    DELETE_RESPONSIVENESS = "DELETE FROM thorn_responsiveness WHERE target_id IN (:ids)";

    INSERT_RESPONSIVENESS = "
        INSERT INTO thorn_responsiveness (target_id, responsiveness)
        VALUES (:target_id, :responsiveness), ...";
}

/// Each is stored as its index.
const CODES: [Responsiveness; 4] =
    [Responsiveness::Unknown, Responsiveness::Quick, Responsiveness::Slow, Responsiveness::Silent];

impl FromColumn for Responsiveness {
    /// It is only a hint, so NULL and a number from a later release both say that nothing is known.
    fn from_column(column: Column<'_>) -> deserialize::Result<Self> {
        let code = Option::<usize>::from_column(column)?;
        Ok(code.and_then(|code| CODES.get(code).copied()).unwrap_or(Self::Unknown))
    }
}

/// Stores the changes that `outcomes` report. Their targets must be locked.
pub(super) async fn save(conn: &mut StoreConnection<'_>, outcomes: &[&Outcome]) -> Result<()> {
    let changes: BTreeMap<_, _> = outcomes
        .iter()
        .filter_map(|outcome| Some((outcome.lease.target, outcome.responsiveness?)))
        .collect();
    delete(conn, changes.keys().copied()).await?;
    let rows = changes.into_iter().map(|(target, responsiveness)| {
        let code = CODES.iter().position(|known| *known == responsiveness);
        params! { target_id: target, responsiveness: code }
    });
    conn.execute(INSERT_RESPONSIVENESS.bind_rows(rows)).await?;
    Ok(())
}

pub(super) async fn delete(
    conn: &mut StoreConnection<'_>,
    targets: impl Iterator<Item = TargetId>,
) -> Result<()> {
    conn.execute(DELETE_RESPONSIVENESS.bind(params! { ids: Param::list(targets) })).await?;
    Ok(())
}
