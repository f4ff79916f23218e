//! Example values for any statement, with which the snapshot test renders it.

use super::batch::BatchText;
use super::named::{Arguments, names};
use super::{BoundStatement, NamedStatement, Param, Rows, Value};

impl NamedStatement {
    pub(crate) fn takes_rows(&self) -> bool {
        BatchText::parse(&self.text).is_some()
    }

    /// The statement with every optional line, and `count` values in each list or rows in its batch.
    pub(crate) fn example(&'static self, count: i64) -> BoundStatement<'static> {
        if let Some(batch) = BatchText::parse(&self.text) {
            let columns = &*batch.columns.leak();
            let values =
                (1..=count).flat_map(|row| columns.iter().map(move |name| value(name, row)));
            return self.with(Arguments::Rows(Some(Rows::new(columns, values.collect()))));
        }
        let param = |name| {
            if self.text.contains(&format!("IN (:{name})")) {
                (name, Param::list((1..=count).map(|index| value(name, index))))
            } else {
                (name, Param::One(value(name, 1)))
            }
        };
        let params = names(&self.text).filter(|name| *name != "clock").map(param);
        self.with(Arguments::Params(vec![params.collect()]))
    }
}

/// Only two things about a value change the SQL: whether it is bytes, and whether a list is of
/// integers.
fn value(name: &str, number: i64) -> Value<'static> {
    match name {
        "digest" | "identity" | "uuids" => [0; 16].into(),
        "kinds" | "resources" => "text".into(),
        _ => number.into(),
    }
}
