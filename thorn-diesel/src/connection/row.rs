//! Result rows with the connection's type erased, so that decoding is compiled once for a back end.

use std::ops::Range;

use diesel::deserialize;
use diesel::row::{Field, PartialRow, Row, RowIndex, RowSealed};

use super::DriverBackend;
use crate::sql::Columns;

/// The fields of a row, as an object. Diesel's `Row` and `Field` cannot be used as one.
pub trait Cells<DB: DriverBackend> {
    fn count(&self) -> usize;
    fn cell(&self, index: usize) -> Option<&dyn Cell<DB>>;
}

pub trait Cell<DB: DriverBackend> {
    fn name(&self) -> Option<&str>;
    fn raw(&self) -> Option<DB::RawValue<'_>>;
}

impl<DB: DriverBackend, C: Cell<DB>> Cells<DB> for Vec<C> {
    fn count(&self) -> usize {
        self.len()
    }

    fn cell(&self, index: usize) -> Option<&dyn Cell<DB>> {
        Some(self.get(index)?)
    }
}

struct ErasedField<'f, F>(F, std::marker::PhantomData<&'f ()>);

impl<'f, DB: DriverBackend, F: Field<'f, DB>> Cell<DB> for ErasedField<'f, F> {
    fn name(&self) -> Option<&str> {
        self.0.field_name()
    }

    fn raw(&self) -> Option<DB::RawValue<'_>> {
        self.0.value()
    }
}

/// Calls `read` with `row` erased.
pub(crate) fn view<'a, DB: DriverBackend, T>(
    row: &impl Row<'a, DB>,
    read: impl FnOnce(AnyRow<'_, DB>) -> T,
) -> T {
    let mut cells = Vec::with_capacity(row.field_count());
    cells.extend(
        (0..row.field_count())
            .map_while(|index| Some(ErasedField(row.get(index)?, std::marker::PhantomData))),
    );
    read(AnyRow::over(&cells))
}

/// Some neighbouring columns of a row from any connection. Diesel decodes it like any other row.
pub struct AnyRow<'r, DB> {
    cells: &'r dyn Cells<DB>,
    start: usize,
    len: usize,
}

impl<'r, DB: DriverBackend> AnyRow<'r, DB> {
    pub(crate) fn over(cells: &'r dyn Cells<DB>) -> Self {
        Self { start: 0, len: cells.count(), cells }
    }

    /// Splits the first `count` columns off.
    pub fn take(&mut self, count: usize) -> Self {
        let taken = Self { cells: self.cells, start: self.start, len: count.min(self.len) };
        self.start += taken.len;
        self.len -= taken.len;
        taken
    }

    fn cell(&self, index: usize) -> Option<&'r dyn Cell<DB>> {
        self.cells.cell(self.start + self.idx(index)?)
    }

    /// Every value, as it came.
    pub fn keep(&self) -> Vec<DB::Raw> {
        (0..self.len)
            .filter_map(|index| self.cell(index))
            .map(|cell| DB::keep(cell.raw()))
            .collect()
    }

    /// Whether the first column is NULL.
    pub fn starts_with_null(&self) -> bool {
        self.is_null(0)
    }
}

impl<DB> RowSealed for AnyRow<'_, DB> {}

impl<DB> RowIndex<usize> for AnyRow<'_, DB> {
    fn idx(&self, index: usize) -> Option<usize> {
        (index < self.len).then_some(index)
    }
}

impl<DB: DriverBackend> RowIndex<&str> for AnyRow<'_, DB> {
    fn idx(&self, name: &str) -> Option<usize> {
        (0..self.len).find(|index| self.cell(*index).is_some_and(|cell| cell.name() == Some(name)))
    }
}

impl<'r, DB: DriverBackend> Row<'r, DB> for AnyRow<'r, DB> {
    type Field<'f>
        = AnyField<'f, DB>
    where
        'r: 'f;
    type InnerPartialRow = Self;

    fn field_count(&self) -> usize {
        self.len
    }

    fn get<'f, I>(&'f self, index: I) -> Option<AnyField<'f, DB>>
    where
        'r: 'f,
        Self: RowIndex<I>,
    {
        self.cell(RowIndex::<I>::idx(self, index)?).map(AnyField)
    }

    fn partial_row(&self, range: Range<usize>) -> PartialRow<'_, Self> {
        PartialRow::new(self, range)
    }
}

pub struct AnyField<'f, DB>(&'f dyn Cell<DB>);

impl<'f, DB: DriverBackend> Field<'f, DB> for AnyField<'f, DB> {
    fn field_name(&self) -> Option<&str> {
        self.0.name()
    }

    fn value(&self) -> Option<DB::RawValue<'_>> {
        self.0.raw()
    }
}

impl<DB: DriverBackend> AnyRow<'_, DB> {
    fn non_null(&self, index: usize) -> deserialize::Result<DB::RawValue<'_>> {
        Ok(self.cell(index).and_then(Cell::raw).ok_or("it is NULL")?)
    }
}

impl<DB: DriverBackend> Columns for AnyRow<'_, DB> {
    fn count(&self) -> usize {
        self.len
    }

    fn name(&self, index: usize) -> Option<&str> {
        self.cell(index)?.name()
    }

    fn is_null(&self, index: usize) -> bool {
        self.cell(index).and_then(Cell::raw).is_none()
    }

    fn int(&self, index: usize) -> deserialize::Result<i64> {
        Ok(DB::read_int(self.non_null(index)?).ok_or("it is not an integer")?)
    }

    fn bytes(&self, index: usize) -> deserialize::Result<Vec<u8>> {
        Ok(DB::read_bytes(self.non_null(index)?).ok_or("it is neither text nor bytes")?)
    }
}
