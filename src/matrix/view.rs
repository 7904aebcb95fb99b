//! Borrowed matrices with strides, so that a product can work on a block or a transpose without copying it.

use std::marker::PhantomData;
use std::ops::{Index, Range};

/// A matrix whose entry (i, j) is `values[i * row_stride + j * column_stride]`. Every entry lies within `values`.
#[derive(Clone, Copy)]
pub(crate) struct MatrixView<'a, T> {
    values: &'a [T],
    rows: usize,
    cols: usize,
    row_stride: usize,
    column_stride: usize,
}

impl<'a, T> MatrixView<'a, T> {
    pub fn row_major(values: &'a [T], rows: usize, cols: usize) -> Self {
        assert_eq!(Some(values.len()), rows.checked_mul(cols));
        Self { values, rows, cols, row_stride: cols, column_stride: 1 }
    }

    pub fn rows(&self) -> usize {
        self.rows
    }

    pub fn cols(&self) -> usize {
        self.cols
    }

    pub fn transpose(self) -> Self {
        let Self { values, rows, cols, row_stride, column_stride } = self;
        Self { values, rows: cols, cols: rows, row_stride: column_stride, column_stride: row_stride }
    }

    pub fn slice_rows(self, rows: Range<usize>) -> Self {
        assert!(rows.start <= rows.end && rows.end <= self.rows);
        // Only a view without entries can start past the end.
        let values = self.values.get(rows.start * self.row_stride..).unwrap_or_default();
        Self { values, rows: rows.len(), ..self }
    }

    pub fn slice_columns(self, columns: Range<usize>) -> Self {
        self.transpose().slice_rows(columns).transpose()
    }

    /// A row as a slice, if its entries are neighbours in memory.
    #[inline]
    pub fn contiguous_row(&self, row: usize) -> Option<&'a [T]> {
        assert!(row < self.rows);
        if self.cols == 0 {
            return Some(&[]);
        }
        self.has_contiguous_rows().then(|| &self.values[row * self.row_stride..][..self.cols])
    }

    pub(super) fn has_contiguous_rows(&self) -> bool {
        self.column_stride == 1
    }

    /// The address and the strides, as a kernel takes them.
    pub(super) fn raw(&self) -> RawMatrix<*const T> {
        RawMatrix {
            start: self.values.as_ptr(),
            row_stride: self.row_stride as isize,
            column_stride: self.column_stride as isize,
        }
    }
}

impl<T> Index<(usize, usize)> for MatrixView<'_, T> {
    type Output = T;

    #[inline]
    fn index(&self, (row, column): (usize, usize)) -> &T {
        debug_assert!(row < self.rows && column < self.cols);
        &self.values[row * self.row_stride + column * self.column_stride]
    }
}

/// The address of a matrix's first entry, and its strides in elements.
pub(super) struct RawMatrix<Pointer> {
    pub start: Pointer,
    pub row_stride: isize,
    pub column_stride: isize,
}

/// A block of a row-major matrix, borrowed for writing.
///
/// It holds a pointer because blocks that lie side by side interleave in memory, which slices cannot do. It has sole
/// access to the `cols` elements at `start + i * row_stride` for each row i, and to nothing between those rows.
pub(crate) struct MatrixViewMut<'a, T> {
    start: *mut T,
    rows: usize,
    cols: usize,
    row_stride: usize,
    borrow: PhantomData<&'a mut [T]>,
}

// SAFETY: a view has sole access to its entries, as a `&mut [T]` has.
unsafe impl<T: Send> Send for MatrixViewMut<'_, T> {}

impl<'a, T> MatrixViewMut<'a, T> {
    pub fn row_major(values: &'a mut [T], rows: usize, cols: usize) -> Self {
        assert_eq!(Some(values.len()), rows.checked_mul(cols));
        Self { start: values.as_mut_ptr(), rows, cols, row_stride: cols, borrow: PhantomData }
    }

    pub fn rows(&self) -> usize {
        self.rows
    }

    pub fn cols(&self) -> usize {
        self.cols
    }

    /// Lends the view to something that consumes one.
    pub fn reborrow(&mut self) -> MatrixViewMut<'_, T> {
        MatrixViewMut { borrow: PhantomData, ..*self }
    }

    /// The rows before `row`, and the others.
    pub(super) fn split_at_row(self, row: usize) -> (Self, Self) {
        assert!(row <= self.rows);
        let start = self.start.wrapping_add(row * self.row_stride);
        (Self { rows: row, ..self }, Self { start, rows: self.rows - row, ..self })
    }

    /// The columns before `column`, and the others.
    pub(super) fn split_at_column(self, column: usize) -> (Self, Self) {
        assert!(column <= self.cols);
        let start = self.start.wrapping_add(column);
        (Self { cols: column, ..self }, Self { start, cols: self.cols - column, ..self })
    }

    pub fn slice_columns(self, columns: Range<usize>) -> Self {
        let (up_to_end, _) = self.split_at_column(columns.end);
        up_to_end.split_at_column(columns.start).1
    }

    #[inline]
    pub fn row_mut(&mut self, row: usize) -> &mut [T] {
        assert!(row < self.rows);
        // SAFETY: the row is one of this view's, and the view stays borrowed for as long as the slice lives.
        unsafe { std::slice::from_raw_parts_mut(self.start.wrapping_add(row * self.row_stride), self.cols) }
    }

    /// All entries as one slice, if nothing lies between the rows.
    pub(super) fn as_contiguous(&mut self) -> Option<&mut [T]> {
        let is_contiguous = self.rows == 1 || (self.rows > 1 && self.row_stride == self.cols);
        // SAFETY: without gaps, these elements are exactly the view's rows, and the view stays borrowed.
        is_contiguous.then(|| unsafe { std::slice::from_raw_parts_mut(self.start, self.rows * self.cols) })
    }

    /// The address and the strides, as a kernel takes them.
    pub(super) fn raw(&mut self) -> RawMatrix<*mut T> {
        RawMatrix { start: self.start, row_stride: self.row_stride as isize, column_stride: 1 }
    }
}
