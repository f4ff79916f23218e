//! Reading a row of Thorn's tables into a struct, by the names of its columns.
//!
//! A column that is missing, of another type, out of range or NULL where the struct has no `Option`
//! is an error that names the column.

use std::cell::Cell;
use std::ops::Range;

use diesel::deserialize::Result;
use thorn_core::internal::{EventFlags, EventId, LeaseToken, SeriesKey, SubscriptionId, TargetId};
use uuid::Uuid;

/// A row from any database. Thorn's tables hold only integers, text and bytes.
pub trait Columns {
    fn count(&self) -> usize;
    fn name(&self, index: usize) -> Option<&str>;
    fn is_null(&self, index: usize) -> bool;
    fn int(&self, index: usize) -> Result<i64>;
    /// Reads text too.
    fn bytes(&self, index: usize) -> Result<Vec<u8>>;
}

/// One row of a result.
pub struct Row<'r> {
    columns: &'r dyn Columns,
    /// The columns that it has, which are all unless it is a part of a wider row.
    range: Range<usize>,
    /// Where the search for a name starts. Columns are mostly read in order, so it seldom goes on.
    next: Cell<usize>,
}

impl<'r> Row<'r> {
    pub(crate) fn new(columns: &'r dyn Columns) -> Self {
        Self { columns, range: 0..columns.count(), next: Cell::new(0) }
    }

    /// The part between two columns, or an end. It reads a join whose tables share the names of columns.
    pub(crate) fn between(&self, after: Option<&str>, before: Option<&str>) -> Result<Self> {
        let start = after.map_or(Ok(0), |name| self.find(name).map(|index| index + 1))?;
        let end = before.map_or(Ok(self.range.end), |name| self.find(name))?;
        Ok(Self { columns: self.columns, range: start..end, next: Cell::new(start) })
    }

    /// Reads the column called `name`.
    pub(crate) fn get<T: FromColumn>(&self, name: &str) -> Result<T> {
        self.read(self.find(name)?)
    }

    fn find(&self, name: &str) -> Result<usize> {
        let start = self.next.get();
        let index = (start..self.range.end)
            .chain(self.range.start..start)
            .find(|index| self.columns.name(*index) == Some(name))
            .ok_or_else(|| format!("the row has no column {name:?}"))?;
        self.next.set(index + 1);
        Ok(index)
    }

    fn read<T: FromColumn>(&self, index: usize) -> Result<T> {
        T::from_column(Column { row: self.columns, index }).map_err(|fault| {
            let name = self.columns.name(index).unwrap_or_default();
            format!("cannot read the column {name:?}: {fault}").into()
        })
    }
}

/// A struct that a whole row is read into.
pub trait FromRow: Sized + Send {
    fn from_row(row: &Row<'_>) -> Result<Self>;
}

/// Declares a struct whose fields are read from the columns of the same names.
macro_rules! row_struct {
    (
        $(#[$attribute:meta])*
        $visibility:vis struct $name:ident {
            $($(#[$doc:meta])* $field_visibility:vis $field:ident: $type:ty,)*
        }
    ) => {
        $(#[$attribute])*
        $visibility struct $name {
            $($(#[$doc])* $field_visibility $field: $type,)*
        }

        impl $crate::sql::FromRow for $name {
            fn from_row(row: &$crate::sql::Row<'_>) -> diesel::deserialize::Result<Self> {
                Ok(Self { $($field: row.get(stringify!($field))?,)* })
            }
        }
    };
}
pub(crate) use row_struct;

/// A row that has exactly one column.
pub struct SingleColumn<T>(pub T);

impl<T: FromColumn + Send> FromRow for SingleColumn<T> {
    fn from_row(row: &Row<'_>) -> Result<Self> {
        match row.columns.count() {
            1 => row.read(0).map(Self),
            count => Err(format!("the row has {count} columns, not one").into()),
        }
    }
}

/// One column of a row.
#[derive(Clone, Copy)]
pub struct Column<'r> {
    row: &'r dyn Columns,
    index: usize,
}

/// A type that a column is read as.
pub trait FromColumn: Sized {
    fn from_column(column: Column<'_>) -> Result<Self>;
}

impl<T: FromColumn> FromColumn for Option<T> {
    fn from_column(column: Column<'_>) -> Result<Self> {
        if column.row.is_null(column.index) {
            return Ok(None);
        }
        T::from_column(column).map(Some)
    }
}

impl FromColumn for i64 {
    fn from_column(column: Column<'_>) -> Result<Self> {
        column.row.int(column.index)
    }
}

impl FromColumn for Vec<u8> {
    fn from_column(column: Column<'_>) -> Result<Self> {
        column.row.bytes(column.index)
    }
}

impl FromColumn for String {
    /// Bytes that are not UTF-8 are replaced. They are damage to one row, not a wrong read, and an
    /// error would stop every other row of the batch too.
    fn from_column(column: Column<'_>) -> Result<Self> {
        Ok(String::from_utf8(Vec::from_column(column)?)
            .unwrap_or_else(|error| String::from_utf8_lossy(error.as_bytes()).into_owned()))
    }
}

/// Reads each type as the stored one after `from`, and converts it.
macro_rules! converted {
    ($($type:ty, from $stored:ty: $convert:expr;)*) => {$(
        impl FromColumn for $type {
            fn from_column(column: Column<'_>) -> Result<Self> {
                let convert: fn($stored) -> Result<Self> = $convert;
                convert(<$stored>::from_column(column)?)
            }
        }
    )*};
}

converted! {
    u16, from i64: |integer| Ok(integer.try_into()?);
    u32, from i64: |integer| Ok(integer.try_into()?);
    usize, from i64: |integer| Ok(integer.try_into()?);
    bool, from i64: |integer| Ok(integer != 0);
    EventFlags, from i64: |bits| Ok(EventFlags::from_bits_retain(bits));
    EventId, from i64: |id| Ok(EventId(id));
    SubscriptionId, from i64: |id| Ok(SubscriptionId(id));
    TargetId, from i64: |id| Ok(TargetId(id));
    SeriesKey, from i64: |key| Ok(SeriesKey(key));
    LeaseToken, from i64: |token| Ok(LeaseToken(token));
    [u8; 16], from Vec<u8>: |bytes| Ok(bytes.as_slice().try_into()?);
    Uuid, from Vec<u8>: |bytes| Ok(Uuid::from_slice(&bytes)?);
}
