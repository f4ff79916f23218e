//! Result rows with the connection's type erased, so that decoding is compiled once for a back end.

use std::ops::Range;

use diesel::row::{Field, PartialRow, Row, RowIndex, RowSealed};
use uuid::Uuid;

use super::DriverBackend;

/// What any row can do, as an object.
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
        self.cell(0).is_none_or(|cell| cell.raw().is_none())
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

/// A row of Thorn's own tables, whose columns are all integers, text or bytes.
pub(crate) trait Columns {
    fn int(&self, index: usize) -> Option<i64>;
    fn bytes(&self, index: usize) -> Option<Vec<u8>>;
}

impl<DB: DriverBackend> Columns for AnyRow<'_, DB> {
    fn int(&self, index: usize) -> Option<i64> {
        DB::read_int(self.cell(index)?.raw()?)
    }

    fn bytes(&self, index: usize) -> Option<Vec<u8>> {
        Some(DB::read_bytes(self.cell(index)?.raw()?))
    }
}

/// Reads such a row from left to right.
///
/// A damaged value reads as something, so that it fails its own delivery and not the whole batch.
pub struct Fields<'r> {
    row: &'r dyn Columns,
    next: std::ops::RangeFrom<usize>,
}

impl<'r> Fields<'r> {
    pub(crate) fn new(row: &'r dyn Columns) -> Self {
        Self { row, next: 0.. }
    }

    pub(crate) fn maybe_int(&mut self) -> Option<i64> {
        self.row.int(self.next.next()?)
    }

    pub(crate) fn maybe_bytes(&mut self) -> Option<Vec<u8>> {
        self.row.bytes(self.next.next()?)
    }

    pub(crate) fn maybe_text(&mut self) -> Option<String> {
        let lossy = |error: std::string::FromUtf8Error| {
            String::from_utf8_lossy(error.as_bytes()).into_owned()
        };
        Some(String::from_utf8(self.maybe_bytes()?).unwrap_or_else(lossy))
    }

    pub(crate) fn int(&mut self) -> i64 {
        self.maybe_int().unwrap_or_default()
    }

    pub(crate) fn count(&mut self) -> u32 {
        self.int().try_into().unwrap_or_default()
    }

    pub(crate) fn flag(&mut self) -> bool {
        self.int() != 0
    }

    pub(crate) fn bytes(&mut self) -> Vec<u8> {
        self.maybe_bytes().unwrap_or_default()
    }

    pub(crate) fn text(&mut self) -> String {
        self.maybe_text().unwrap_or_default()
    }

    pub(crate) fn uuid(&mut self) -> Uuid {
        Uuid::from_slice(&self.bytes()).unwrap_or_default()
    }
}
