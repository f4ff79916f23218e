//! Statements on many rows of values, sent in as few parts as the database's limits allow.

use std::borrow::Cow;

use super::text::placeholders;
use super::{Dialect, Params, Sql, Value};

/// The most bytes of values in one statement: well under the 16 MiB that MariaDB takes by default.
const MAX_BYTES: i64 = 4 << 20;

/// An insert of more rows than this sends each value that they all share only once. Its text then
/// depends on which those are, so a smaller one is better off with the one text that stays prepared.
const MANY_ROWS: usize = 256;

/// How many of `sizes` it takes to use up `room`. The first always fits.
pub(crate) fn how_many_fit(sizes: impl IntoIterator<Item = i64>, room: i64) -> usize {
    let mut used = 0;
    let mut count = 0;
    for size in sizes {
        if used >= room {
            break;
        }
        used += size;
        count += 1;
    }
    count
}

/// A table of values.
#[must_use]
pub struct Rows<'a> {
    pub(crate) columns: Cow<'static, [&'static str]>,
    /// Row after row.
    pub(crate) values: Vec<Value<'a>>,
    /// Whether this number of rows recurs, so that their statement is worth keeping prepared.
    cached: bool,
}

impl<'a> Rows<'a> {
    /// `None` if there are no rows.
    pub(super) fn collect<const N: usize>(
        rows: impl IntoIterator<Item = Params<Value<'a>, N>>,
    ) -> Option<Self> {
        let mut rows = rows.into_iter().peekable();
        let columns = rows.peek()?.names;
        let values: Vec<_> = rows.map(|row| row.values).collect();
        Some(Self::new(columns, values.into_flattened()))
    }

    pub(super) fn new(columns: &'static [&'static str], values: Vec<Value<'a>>) -> Self {
        Self { cached: values.len() == columns.len(), columns: columns.into(), values }
    }

    pub(crate) fn len(&self) -> usize {
        self.values.len() / self.columns.len()
    }

    /// Binds the values to `text`, which has a `?` for each.
    pub(crate) fn into_sql(self, text: String) -> Sql<'a> {
        Sql { text, values: self.values, cached: self.cached }
    }

    /// `(?, ?), (?, ?)`, with `last` as one more value in each row.
    pub(crate) fn into_tuples(self, last: Option<&Sql<'a>>) -> Sql<'a> {
        let own = placeholders(self.columns.len());
        let tuple = match last {
            Some(last) => format!("({own}, {})", last.text),
            None => format!("({own})"),
        };
        let text = vec![tuple.as_str(); self.len()].join(", ");
        let Some(last) = last else {
            return self.into_sql(text);
        };
        let mut values = Vec::with_capacity(self.values.len() + self.len() * last.values.len());
        let mut unplaced = self.values.into_iter();
        while unplaced.len() > 0 {
            values.extend(unplaced.by_ref().take(self.columns.len()));
            values.extend_from_slice(&last.values);
        }
        Sql { text, values, cached: self.cached }
    }

    /// For each column, whether all rows have the same value in it.
    fn shared_columns(&self) -> Vec<bool> {
        let width = self.columns.len();
        let column = |index| self.values.iter().skip(index).step_by(width);
        (0..width).map(|index| column(index).all(|value| *value == self.values[index])).collect()
    }

    /// Takes the shared columns out. It gives a `SELECT` list for all columns, in which the others
    /// are those of a table `v`.
    fn take_shared(&mut self, is_shared: &[bool]) -> Sql<'a> {
        let mut list = Sql::new("");
        for (index, name) in self.columns.iter().enumerate() {
            list = list.push(if index == 0 { "" } else { ", " });
            list = match is_shared[index] {
                true => list.push("?").bind(self.values[index].clone()),
                false => list.push("v.").push(name),
            };
        }
        drop_shared(self.columns.to_mut(), is_shared);
        drop_shared(&mut self.values, is_shared);
        list
    }

    /// Cuts the rows into parts that each fit in one statement.
    fn split(self, max_rows: usize) -> Vec<Self> {
        if self.len() == 1 {
            return vec![self];
        }
        let columns = self.columns;
        let mut unplaced = self.values.into_iter();
        let mut parts = Vec::new();
        while unplaced.len() > 0 {
            let rows = unplaced.as_slice().chunks(columns.len()).take(max_rows);
            let count = how_many_fit(rows.map(|row| row.iter().map(Value::size).sum()), MAX_BYTES);
            let values = unplaced.by_ref().take(count * columns.len()).collect();
            let cached = count == 1 || count == max_rows;
            parts.push(Self { columns: columns.clone(), values, cached });
        }
        parts
    }
}

/// `cells` are one row or more.
fn drop_shared<T>(cells: &mut Vec<T>, is_shared: &[bool]) {
    let mut flags = is_shared.iter().cycle();
    cells.retain(|_| flags.next() == Some(&false));
}

/// A statement's text, cut around its `VALUES (:a, :b), ...`.
pub(super) struct BatchText<'t> {
    before: &'t str,
    /// Without `:clock`.
    pub columns: Vec<&'t str>,
    form: Form,
    after: &'t str,
}

enum Form {
    Table,
    Insert,
    InsertWithClock,
}

impl<'t> BatchText<'t> {
    /// `None` if the text has no batch.
    pub fn parse(text: &'t str) -> Option<Self> {
        let (before, rest) = text.split_once("VALUES (")?;
        let (tuple, after) = rest.split_once("), ...")?;
        let names = tuple.split(',').map(|name| name.trim().strip_prefix(':'));
        let mut columns: Vec<_> = names.collect::<Option<_>>()?;
        if let (Some(before), Some(after)) = (before.strip_suffix('('), after.strip_prefix(") v")) {
            return Some(Self { before, columns, form: Form::Table, after });
        }
        let form = match columns.pop_if(|last| *last == "clock") {
            Some(_) => Form::InsertWithClock,
            None => Form::Insert,
        };
        Some(Self { before, columns, form, after })
    }

    /// The statements that between them take all of `rows`.
    pub fn render<'a>(
        &self,
        rows: Rows<'a>,
        dialect: &dyn Dialect,
        clock: &Sql<'a>,
    ) -> Vec<Sql<'a>> {
        let is_insert = !matches!(self.form, Form::Table);
        if is_insert && rows.len() > MANY_ROWS && dialect.inserts_from_table_of_rows() {
            let is_shared = rows.shared_columns();
            if is_shared.contains(&false) {
                return self.render_as_select(rows, &is_shared, dialect, clock);
            }
        }
        let statement = |part| {
            let values = match self.form {
                Form::Table => dialect.rows_as_table(part),
                Form::Insert => dialect.rows_to_insert(part, None),
                Form::InsertWithClock => dialect.rows_to_insert(part, Some(clock)),
            };
            Sql::new(self.before).append(values).push(self.after)
        };
        rows.split(dialect.max_batch_rows()).into_iter().map(statement).collect()
    }

    /// Inserts that select the values which all rows share, beside a table of the others.
    fn render_as_select<'a>(
        &self,
        mut rows: Rows<'a>,
        is_shared: &[bool],
        dialect: &dyn Dialect,
        clock: &Sql<'a>,
    ) -> Vec<Sql<'a>> {
        let mut select = Sql::new(self.before).push("SELECT ").append(rows.take_shared(is_shared));
        if let Form::InsertWithClock = self.form {
            select = select.push(", (SELECT ").append(clock.clone()).push(")");
        }
        // Without the condition, SQLite would take an `ON CONFLICT` for that of a join.
        let statement = |part| {
            let from = select.clone().push(" FROM ").append(dialect.rows_as_table(part));
            from.push(" WHERE true").push(self.after)
        };
        let max_rows = dialect.max_batch_rows() * is_shared.len() / rows.columns.len();
        rows.split(max_rows).into_iter().map(statement).collect()
    }
}
