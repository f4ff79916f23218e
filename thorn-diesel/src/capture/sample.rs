//! Reading from a user's table the few rows and defaults by which a migration is understood.

use std::collections::BTreeMap;

use super::TaggedTriggers;
use super::lineage::Snapshot;
use super::tagged::{TableColumn, UNSAVED};
use crate::connection::{Session, load_column, load_value};
use crate::error::Result;
use crate::sql::Sql;

/// How many rows are read from each end of a table.
const ROWS: usize = 100;

pub(super) struct Sampler<'a> {
    pub triggers: &'static dyn TaggedTriggers,
    /// The quoted name.
    pub table: &'a str,
    pub columns: &'a [TableColumn],
}

impl Sampler<'_> {
    /// The first and last rows, and those with one of `keys`. All are found by the primary key, so a
    /// table without one gives none.
    pub async fn snapshot(
        &self,
        session: &mut dyn Session,
        keys: &[Vec<String>],
    ) -> Result<Snapshot> {
        let key = key_places(self.columns);
        let mut rows = BTreeMap::new();
        for clause in self.clauses(&key, keys) {
            for row in self.load(session, &clause).await? {
                rows.insert(Vec::from_iter(key.iter().map(|place| row[*place].clone())), row);
            }
        }
        rows.retain(|key, _| key.iter().all(|value| value != UNSAVED));
        Ok(Snapshot { columns: self.columns.to_vec(), rows })
    }

    fn clauses(&self, key: &[usize], keys: &[Vec<String>]) -> Vec<String> {
        if key.is_empty() {
            return Vec::new();
        }
        let key = Vec::from_iter(key.iter().map(|place| &self.columns[*place]));
        let end = |direction| {
            let order = key.iter().map(|column| format!("{} {direction}", column.quoted()));
            format!("ORDER BY {} LIMIT {ROWS}", Vec::from_iter(order).join(", "))
        };
        let has_key = |values: &Vec<String>| {
            let equal = |(column, value): (&&TableColumn, &String)| {
                Some(format!(
                    "{} = {}",
                    column.quoted(),
                    self.triggers.literal(column, value).ok()?
                ))
            };
            let parts: Vec<_> = key.iter().zip(values).map(equal).collect::<Option<_>>()?;
            (values.len() == key.len()).then(|| parts.join(" AND "))
        };
        let conditions = Vec::from_iter(keys.iter().filter_map(has_key));
        let listed = conditions.chunks(ROWS).map(|some| format!("WHERE {}", some.join(" OR ")));
        [end("ASC"), end("DESC")].into_iter().chain(listed).collect()
    }

    async fn load(&self, session: &mut dyn Session, clause: &str) -> Result<Vec<Vec<String>>> {
        let names = Vec::from_iter((0..self.columns.len()).map(|place| format!("thorn_{place}")));
        let tagged = |(column, name)| format!("{} AS {name}", self.triggers.tag(column));
        let list = Vec::from_iter(self.columns.iter().zip(&names).map(tagged)).join(", ");
        let select = Sql::new(format!("SELECT {list} FROM {} {clause}", self.table)).uncached();
        let mut rows = Vec::new();
        session
            .query_sql(&select, &mut |row| {
                rows.push(names.iter().map(|name| row.get(name)).collect::<Result<_, _>>()?);
                Ok(())
            })
            .await?;
        Ok(rows)
    }

    /// The column's default as a tagged value, if it is constant. The database works it out, since
    /// its text in the catalog has not been through the column's type.
    pub async fn default_of(
        &self,
        session: &mut dyn Session,
        column: &TableColumn,
    ) -> Result<Option<String>> {
        if column.constant_default.is_none() {
            return Ok(None);
        }
        let mut value = None;
        match session.batch(&self.triggers.default_script(self.table, column)).await {
            Ok(()) => {
                let select = format!("SELECT {} FROM thorn_default", self.triggers.tag(column));
                value = Some(load_value(session, &Sql::new(select).uncached()).await?);
            }
            // The account may lack the privilege for temporary tables.
            Err(error) => tracing::warn!(%error, column = column.name, "cannot read a default"),
        }
        session.batch(self.triggers.drop_default()).await?;
        Ok(value.filter(|value| value != UNSAVED))
    }

    /// Whether all rows have this tagged value in the column. It reads the whole table.
    pub async fn all_have(
        &self,
        session: &mut dyn Session,
        column: &TableColumn,
        value: &str,
    ) -> Result<bool> {
        let tagged = self.triggers.tag(column);
        let select = format!("SELECT 1 FROM {} WHERE ? <> {tagged} LIMIT 1", self.table);
        let others: Vec<i64> =
            load_column(session, &Sql::new(select).bind(value).uncached()).await?;
        Ok(others.is_empty())
    }
}

/// The places of the primary key's columns, in its order.
pub(super) fn key_places(columns: &[TableColumn]) -> Vec<usize> {
    let mut places = Vec::from_iter((0..columns.len()).filter(|at| columns[*at].key_place > 0));
    places.sort_by_key(|place| columns[*place].key_place);
    places
}
