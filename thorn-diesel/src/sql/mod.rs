//! Statements on Thorn's own tables, and the rows that they return. Nothing here does any I/O.
//!
//! The statements are text, not Diesel's DSL, so that one copy of the store serves every back end
//! without a page of trait bounds on each function. Text from users only ever enters as a value.
//!
//! # Writing a statement
//!
//! A statement is declared whole in [`statements!`], in PostgreSQL's spelling. Each back end's
//! [`Dialect`] respells it, and `thorn-diesel/snapshots/` shows the results.
//!
//! | In the text | Stands for |
//! |---|---|
//! | `{Ready}` | a Rust constant, put in once by `format!` |
//! | `:name` | the value that [`params!`] gives under this name |
//! | `IN (:name)` | a list. If it is empty, the statement matches no row and is not sent |
//! | `:clock` | the database's time in microseconds, plus the offset of a test's `Clock` |
//! | `VALUES (:a, :b), ...` | a batch of rows to insert, which may end in `:clock` |
//! | `(VALUES (:a, :b), ...) v` | a batch of rows as a table `v`, with the columns `a` and `b` |
//! | `-- optional` | the end of a line that is left out if one of its values is NULL |
//! | `-- PostgreSQL only` | the end of a line that the other databases leave out, in a statement that names an index |
//! | `/* index name */` | after a table, the index to read it by, where a database can be told. `PRIMARY` is its primary key |
//! | `/* in this order */` | the tables are joined as they are written, which a note on an index also says |
//! | `a BETWEEN :b AND :b` | `a = :b`, in a form that keeps `a` in the `ORDER BY` for PostgreSQL's planner, which then has only one index to choose |
//!
//! A batch is sent in as many statements as the database's limits need, so in none if it is empty.
//! A query that is run [for each](NamedStatement::for_each) of some rows takes only single values, and no
//! `:clock`.

mod batch;
mod dialect;
#[cfg(test)]
mod example;
mod named;
mod row;
mod text;
mod value;

pub use self::batch::Rows;
pub(crate) use self::batch::how_many_fit;
pub use self::dialect::Dialect;
#[cfg(any(feature = "sqlite", feature = "_mysql"))]
pub(crate) use self::dialect::with_index_hints;
pub(crate) use self::named::statements;
pub use self::named::{BoundStatement, NamedStatement};
pub(crate) use self::row::row_struct;
pub use self::row::{Column, Columns, FromColumn, FromRow, Row, SingleColumn};
pub use self::text::Sql;
#[cfg(feature = "_postgres")]
pub use self::value::Array;
pub(crate) use self::value::params;
pub use self::value::{Param, Params, Value};
