//! Many rows of parameters, used in as few statements as the database's limits allow.

use diesel::QueryResult;

use super::{Sql, Value};
use crate::connection::{Fields, Session};
use crate::store::how_many_fit;

/// Well under the 16 MiB that MariaDB takes in one packet by default.
const BATCH_BYTES: i64 = 4 << 20;

/// A table of values.
#[must_use]
pub struct Rows<'a> {
    pub(crate) columns: &'static [&'static str],
    /// Row after row.
    pub(crate) values: Vec<Value<'a>>,
    /// Whether statements with this many rows recur.
    usual_size: bool,
}

impl<'a> Rows<'a> {
    pub(crate) fn new<const N: usize>(
        columns: &'static [&'static str; N],
        rows: impl IntoIterator<Item = [Value<'a>; N]>,
    ) -> Self {
        Self { columns, values: Vec::from_iter(rows).into_flattened(), usual_size: false }
    }

    pub(crate) fn len(&self) -> usize {
        self.values.len() / self.columns.len()
    }

    /// `text`, which has a `?` for each value.
    pub(crate) fn into_sql(self, text: String) -> Sql<'a> {
        Sql { text, params: self.values, cached: self.usual_size }
    }

    /// `(?, ?), (?, ?)`, with `last` as one more value in each row.
    pub(crate) fn tuples(mut self, last: Option<&Sql<'a>>) -> Sql<'a> {
        let width = self.columns.len();
        let tuple: Vec<_> =
            std::iter::repeat_n("?", width).chain(last.map(|last| last.text.as_str())).collect();
        let text = vec![format!("({})", tuple.join(", ")); self.len()].join(", ");
        if let Some(last) = last {
            let room = Vec::with_capacity(self.values.len() + self.len() * last.params.len());
            for (index, value) in std::mem::replace(&mut self.values, room).into_iter().enumerate()
            {
                self.values.push(value);
                if (index + 1) % width == 0 {
                    self.values.extend(last.params.iter().cloned());
                }
            }
        }
        self.into_sql(text)
    }

    fn batches(self, max_rows: usize) -> Vec<Self> {
        if self.len() == 1 {
            return vec![Self { usual_size: true, ..self }];
        }
        let (columns, mut values) = (self.columns, self.values.into_iter());
        let mut batches = Vec::new();
        while values.len() > 0 {
            let size = |value: &Value<'_>| {
                if let Value::Text(Some(text)) = value { text.len() as i64 } else { 8 }
            };
            let rows = values.as_slice().chunks(columns.len()).take(max_rows);
            let count = how_many_fit(rows.map(|row| row.iter().map(size).sum()), BATCH_BYTES);
            let values = values.by_ref().take(count * columns.len()).collect();
            batches.push(Self { columns, values, usual_size: count == 1 || count == max_rows });
        }
        batches
    }

    pub(crate) async fn insert(self, table: &str, session: &mut dyn Session) -> QueryResult<()> {
        self.insert_with(table, None, "", session).await
    }

    /// Inserts the rows with one more column, which is the same SQL in all, and a `tail` clause.
    pub(crate) async fn insert_with(
        self,
        table: &str,
        last: Option<(&str, Sql<'a>)>,
        tail: &str,
        session: &mut dyn Session,
    ) -> QueryResult<()> {
        let dialect = session.dialect();
        let (last_column, last) = last.unzip();
        let columns: Vec<_> = self.columns.iter().copied().chain(last_column).collect();
        let head = format!("INSERT INTO {table} ({}) ", columns.join(", "));
        for batch in self.batches(dialect.batch_rows()) {
            Sql::new(&head)
                .append(dialect.values_of(batch, last.as_ref()))
                .push(tail)
                .execute(session)
                .await?;
        }
        Ok(())
    }

    /// Finds the rows of `table` that agree in the first `keys` columns, and sets the others.
    ///
    /// A key column called `held_x` is compared with `x`, which can then also be set.
    pub(crate) async fn update(
        self,
        table: &str,
        keys: usize,
        session: &mut dyn Session,
    ) -> QueryResult<usize> {
        let dialect = session.dialect();
        let (keys, others) = self.columns.split_at(keys);
        let compare = |key: &&str| format!("{table}.{} = v.{key}", key.trim_start_matches("held_"));
        let on = keys.iter().map(compare).collect::<Vec<_>>().join(" AND ");
        let mut count = 0;
        for batch in self.batches(dialect.batch_rows()) {
            count += dialect
                .update_from(table, dialect.table_of(batch), others, &on)
                .execute(session)
                .await?;
        }
        Ok(count)
    }

    /// Inserts the rows if they are new, and else updates them by their first column.
    pub(crate) async fn put(
        self,
        table: &str,
        is_new: bool,
        session: &mut dyn Session,
    ) -> QueryResult<()> {
        if is_new {
            self.insert(table, session).await
        } else {
            self.update(table, 1, session).await.map(drop)
        }
    }

    /// Runs `head`, the rows as a table `v`, and `tail` as one query.
    pub(crate) async fn select<T: Send>(
        self,
        [head, tail]: [&str; 2],
        session: &mut dyn Session,
        mut read: impl FnMut(&mut Fields<'_>) -> T + Send,
    ) -> QueryResult<Vec<T>> {
        let dialect = session.dialect();
        let mut found = Vec::new();
        for batch in self.batches(dialect.batch_rows()) {
            found.extend(
                Sql::new(head)
                    .append(dialect.table_of(batch))
                    .push(tail)
                    .load(session, &mut read)
                    .await?,
            );
        }
        Ok(found)
    }
}

/// One row of [`Rows`].
macro_rules! row {
    ($($value:expr),* $(,)?) => { [$($crate::sql::Value::from($value)),*] };
}
pub(crate) use row;
