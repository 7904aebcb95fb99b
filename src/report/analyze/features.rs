//! What a matrix A alone says about its products A B.
//!
//! These are the features by which Misam chooses a dataflow, MatRaptor's measure of balance, and how many rows of B a
//! row-wise product must fetch.

use std::fmt;
use std::ops::Range;

use rayon::prelude::*;
use serde::Serialize;

use crate::matrix::Sparse;
use crate::pack::counts::{Imbalance, LengthSpread, Seen, dealt};

/// The side of Misam's tiles.
const TILE: usize = 4096;
/// With more columns than this for each non-zero, their lengths are found by sorting, and not with a count for each.
const MOST_COLUMNS_PER_NONZERO: usize = 4;
/// The batches are shared among about this many jobs at most, since each job needs a set as wide as the matrix.
const MOST_JOBS: usize = 16;

/// The size of a matrix, and how its non-zeros are spread over rows, columns and tiles.
#[derive(Clone, Debug, Serialize)]
pub(crate) struct Features {
    pub rows: usize,
    pub cols: usize,
    pub nnz: usize,
    pub density: f64,
    pub row_lengths: LineLengths,
    pub column_lengths: LineLengths,
    /// Tiles that span the whole width.
    pub bands: OccupiedTiles,
    /// Square tiles.
    pub tiles: OccupiedTiles,
}

/// The non-zeros in each row of a matrix, or in each column.
#[derive(Clone, Copy, Debug, Serialize)]
pub(crate) struct LineLengths {
    pub mean: f64,
    pub variance: f64,
    pub max: usize,
    /// The longest over the mean.
    pub imbalance: f64,
    /// The standard deviation over the mean.
    pub variation: f64,
}

/// The tiles of a matrix that have entries.
#[derive(Clone, Copy, Debug, Serialize)]
pub(crate) struct OccupiedTiles {
    pub count: usize,
    pub mean_density: f64,
}

impl OccupiedTiles {
    fn new(count: usize, density_sum: f64) -> Self {
        Self { count, mean_density: density_sum / count.max(1) as f64 }
    }
}

impl From<LengthSpread> for LineLengths {
    fn from(spread: LengthSpread) -> Self {
        let mean = spread.mean();
        let max = spread.longest;
        let imbalance = if max == 0 { 1.0 } else { max as f64 / mean };
        Self { mean, variance: spread.variance(), max, imbalance, variation: spread.variation() }
    }
}

impl Features {
    pub fn of(matrix: &Sparse) -> Self {
        let (columns, (bands, tiles)) = rayon::join(|| column_spread(matrix), || bands_and_tiles(matrix));
        Self {
            rows: matrix.rows,
            cols: matrix.cols,
            nnz: matrix.nnz(),
            density: matrix.nnz() as f64 / (matrix.rows as f64 * matrix.cols as f64).max(1.0),
            row_lengths: LengthSpread::of(matrix.rows, matrix.row_lengths()).into(),
            column_lengths: columns.into(),
            bands,
            tiles,
        }
    }
}

fn column_spread(matrix: &Sparse) -> LengthSpread {
    if matrix.cols > MOST_COLUMNS_PER_NONZERO * matrix.nnz() {
        let mut columns = matrix.columns.clone();
        columns.par_sort_unstable();
        return LengthSpread::of(matrix.cols, columns.chunk_by(|a, b| a == b).map(<[u32]>::len));
    }
    let mut lengths = vec![0u32; matrix.cols];
    for &column in &matrix.columns {
        lengths[column as usize] += 1;
    }
    LengthSpread::of(matrix.cols, lengths.into_iter().map(|length| length as usize))
}

/// The occupied bands of [`TILE`] rows, and the occupied square tiles.
fn bands_and_tiles(matrix: &Sparse) -> (OccupiedTiles, OccupiedTiles) {
    let mut seen = Seen::below(matrix.cols.div_ceil(TILE));
    let mut bands = 0;
    let mut tiles = 0;
    let mut band_densities = 0.0;
    let mut tile_densities = 0.0;
    // The last tile of a band may be narrower than the others, so its entries weigh more.
    let last_start = matrix.cols.saturating_sub(1) / TILE * TILE;
    let last_width = (matrix.cols - last_start) as f64;
    for band in matrix.bands(TILE) {
        let height = TILE.min(matrix.rows - band.top) as f64;
        let nnz = band.nnz() as f64;
        bands += 1;
        band_densities += nnz / height / matrix.cols as f64;

        seen.extend(band.columns().iter().map(|&column| column / TILE as u32));
        tiles += seen.take_count();
        let in_last = band.columns().iter().filter(|&&column| column as usize >= last_start).count() as f64;
        tile_densities += ((nnz - in_last) / TILE as f64 + in_last / last_width) / height;
    }
    (OccupiedTiles::new(bands, band_densities), OccupiedTiles::new(tiles, tile_densities))
}

/// MatRaptor's measure: the non-zeros of PEs that take rows in rotation.
pub(crate) fn load_imbalance(matrix: &Sparse, pes: usize) -> Imbalance {
    Imbalance::of(&dealt(pes, matrix.listed_rows().map(|(id, row)| (id, row.columns.len()))))
}

/// The rows of B that are fetched when A's non-empty rows are taken in batches, each of which shares what it fetches.
#[derive(Clone, Copy, Debug, Serialize)]
pub(crate) struct Fetches {
    pub batch_rows: usize,
    pub batches: usize,
    /// The fetches if nothing is shared: one for each non-zero.
    pub baseline: usize,
    /// The fetches if there is room for all the rows that a batch needs.
    pub ideal: usize,
    /// The mean of `ideal` over the batches.
    pub per_batch: f64,
    /// The share of `baseline` that `ideal` saves.
    pub reduction: f64,
    /// The least that `ideal` could be, by the lengths of the rows alone.
    pub lower_bound: usize,
    /// The most that `ideal` could be, by the lengths of the rows alone.
    pub upper_bound: usize,
}

/// The fields of [`Fetches`] that add up over the batches.
#[derive(Clone, Copy, Default)]
struct BatchFetches {
    ideal: usize,
    lower_bound: usize,
    upper_bound: usize,
}

impl BatchFetches {
    /// Counts for the batch of these non-empty rows. `seen` is an empty set, and is left so.
    fn of(matrix: &Sparse, listed_rows: Range<usize>, seen: &mut Seen) -> Self {
        let starts = &matrix.starts[listed_rows.start..=listed_rows.end];
        let columns = &matrix.columns[matrix.starts[listed_rows.start]..matrix.starts[listed_rows.end]];
        seen.extend(columns.iter().copied());
        let longest_row = starts.windows(2).map(|row| row[1] - row[0]).fold(0, usize::max);
        Self { ideal: seen.take_count(), lower_bound: longest_row, upper_bound: columns.len().min(matrix.cols) }
    }

    fn plus(self, other: Self) -> Self {
        Self {
            ideal: self.ideal + other.ideal,
            lower_bound: self.lower_bound + other.lower_bound,
            upper_bound: self.upper_bound + other.upper_bound,
        }
    }
}

impl Fetches {
    pub fn of(matrix: &Sparse, batch_rows: usize) -> Self {
        let listed = matrix.row_ids.len();
        let batches = listed.div_ceil(batch_rows);
        let rows_of = |batch: usize| batch * batch_rows..listed.min((batch + 1) * batch_rows);
        let BatchFetches { ideal, lower_bound, upper_bound } = (0..batches)
            .into_par_iter()
            .with_min_len(batches / MOST_JOBS)
            .map_init(|| Seen::below(matrix.cols), |seen, batch| BatchFetches::of(matrix, rows_of(batch), seen))
            .reduce(BatchFetches::default, BatchFetches::plus);
        let baseline = matrix.nnz();
        let per_batch = ideal as f64 / batches.max(1) as f64;
        let reduction = (baseline - ideal) as f64 / baseline.max(1) as f64;
        Self { batch_rows, batches, baseline, ideal, per_batch, reduction, lower_bound, upper_bound }
    }
}

impl fmt::Display for OccupiedTiles {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} of density {:.3}%", self.count, 100.0 * self.mean_density)
    }
}

impl fmt::Display for Features {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { rows, cols, nnz, density, bands, tiles, .. } = self;
        writeln!(f, "{rows} x {cols}, {nnz} non-zeros, density {:.3}%", 100.0 * density)?;
        for (lines, lengths) in [("rows", self.row_lengths), ("columns", self.column_lengths)] {
            let LineLengths { mean, max, imbalance, .. } = lengths;
            let deviation = lengths.variance.sqrt();
            writeln!(
                f,
                "  {lines}: mean {mean:.1}, deviation {deviation:.1}, longest {max} ({imbalance:.1} times the mean)"
            )?;
        }
        if tiles.count > 1 {
            writeln!(f, "  non-empty bands of {TILE} rows: {bands}; square tiles: {tiles}")?;
        }
        Ok(())
    }
}
