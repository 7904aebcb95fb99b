//! Dense storage: every entry of a matrix, in row-major order. Also the ways to build it from other layouts.

use multiversion::multiversion;

use super::Sparse;
use crate::parallel;

/// The rows that one task gathers.
const BAND: usize = 128;

/// A float that dense storage can hold.
pub(crate) trait Real: bytemuck::Pod + Default + PartialOrd + Send + Sync + Into<f64> {
    /// A signed integer of the same width.
    type Key: Copy + Default + Ord + From<bool> + std::ops::Add<Output = Self::Key> + From<u8>;

    /// An integer that orders finite values by magnitude, and has room for adding 1.
    fn key(self) -> Self::Key;
    /// The nearest value of this type.
    fn from_f64(value: f64) -> Self;
    fn abs(self) -> Self;
}

impl Real for f32 {
    type Key = i32;

    #[inline(always)]
    fn key(self) -> i32 {
        self.abs().to_bits() as i32
    }

    #[inline(always)]
    fn from_f64(value: f64) -> Self {
        value as f32
    }

    #[inline(always)]
    fn abs(self) -> Self {
        self.abs()
    }
}

impl Real for f64 {
    type Key = i64;

    #[inline(always)]
    fn key(self) -> i64 {
        self.abs().to_bits() as i64
    }

    #[inline(always)]
    fn from_f64(value: f64) -> Self {
        value
    }

    #[inline(always)]
    fn abs(self) -> Self {
        self.abs()
    }
}

/// A matrix whose entry (i, j) is `values[i * cols + j]`.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Dense<T> {
    pub rows: usize,
    pub cols: usize,
    pub values: Vec<T>,
}

impl<T: Real> Dense<T> {
    /// The non-zeros of `convert` applied to each entry.
    pub fn to_sparse(&self, convert: impl Fn(f64) -> f64) -> Sparse {
        let count = self.values.iter().filter(|&&value| value != T::default()).count();
        // Each entry is written and only non-zeros advance: a branch would miss half the time at 2:4.
        let mut columns = vec![0; count + 1];
        let mut values = vec![0.0; count + 1];
        let mut row_ids = Vec::new();
        let mut starts = vec![0];
        let mut end = 0;
        for (id, row) in self.values.chunks(self.cols.max(1)).enumerate() {
            let start = end;
            for (column, &value) in row.iter().enumerate() {
                let converted = convert(value.into());
                columns[end] = column as u32;
                values[end] = converted;
                end += usize::from((value != T::default()) & (converted != 0.0));
            }
            if end > start {
                row_ids.push(id as u32);
                starts.push(end);
            }
        }
        columns.truncate(end);
        values.truncate(end);
        Sparse { rows: self.rows, cols: self.cols, row_ids, starts, columns, values }
    }
}

impl Sparse {
    pub fn to_dense<T: Real>(&self) -> Dense<T> {
        let mut values = vec![T::default(); self.rows * self.cols];
        for entry in self.entries() {
            values[entry.row as usize * self.cols + entry.column as usize] = T::from_f64(entry.value);
        }
        Dense { rows: self.rows, cols: self.cols, values }
    }
}

/// Builds a row-major matrix from `entry(row, column)`.
///
/// It fills a few columns of a band of rows at a time, so that a column-major source is read a cache line at a time.
pub(crate) fn gather_strided<T: Real>(rows: usize, cols: usize, entry: impl Fn(usize, usize) -> T + Sync) -> Dense<T> {
    /// The columns that are filled at a time: a cache line of f32.
    const TILE: usize = 16;
    let mut values = vec![T::default(); rows * cols];
    parallel::for_each(values.chunks_mut((BAND * cols).max(1)).enumerate(), |(band, values)| {
        for first in (0..cols).step_by(TILE) {
            let last = cols.min(first + TILE);
            for (row, values) in values.chunks_exact_mut(cols).enumerate() {
                for (column, value) in (first..last).zip(&mut values[first..last]) {
                    *value = entry(band * BAND + row, column);
                }
            }
        }
    });
    Dense { rows, cols, values }
}

/// Builds a row-major matrix from a column-major source. `copy(column, row, buffer)` fills the
/// buffer with that column's entries from that row on.
pub(crate) fn gather_columns<T: Real>(
    rows: usize,
    cols: usize,
    copy: impl Fn(usize, usize, &mut [T]) + Sync,
) -> Dense<T> {
    let mut values = vec![T::default(); rows * cols];
    parallel::for_each(values.chunks_mut((BAND * cols).max(1)).enumerate(), |(band, values)| {
        transpose_band(values, cols, |column, buffer| copy(column, band * BAND, buffer));
    });
    Dense { rows, cols, values }
}

/// Fills some whole rows. `copy(column, buffer)` gives their entries in one column.
#[multiversion(targets("x86_64+avx2"))]
fn transpose_band<T: Real>(band: &mut [T], cols: usize, copy: impl Fn(usize, &mut [T])) {
    /// The columns that are filled at a time: an AVX2 vector of f32.
    const TILE: usize = 8;
    let rows = band.len() / cols;
    // Going through a small buffer spares the cache, in which columns 4 KiB apart would evict each other.
    let mut tile = [[T::default(); BAND]; TILE];
    for first in (0..cols).step_by(TILE) {
        let width = TILE.min(cols - first);
        for (column, buffer) in (first..cols).zip(&mut tile) {
            copy(column, &mut buffer[..rows]);
        }
        for (row, values) in band.chunks_exact_mut(cols).enumerate().take(BAND) {
            let gathered: [T; TILE] = std::array::from_fn(|column| tile[column][row]);
            match values[first..].first_chunk_mut() {
                Some(whole) => *whole = gathered,
                None => values[first..].copy_from_slice(&gathered[..width]),
            }
        }
    }
}
