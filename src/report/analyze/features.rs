//! What one matrix says about its products: Misam's features, MatRaptor's balance, and the rows of B that it fetches.

use std::fmt;

use rayon::prelude::*;
use serde::Serialize;

use crate::matrix::Sparse;
use crate::pack::counts::{Imbalance, Seen, Spread, dealt};

/// The side of Misam's tiles.
const TILE: usize = 4096;

#[derive(Clone, Debug, Serialize)]
pub(crate) struct Features {
    pub rows: usize,
    pub cols: usize,
    pub nnz: usize,
    pub density: f64,
    pub row_lengths: Lengths,
    pub column_lengths: Lengths,
    /// Tiles that span the whole width.
    pub bands: Tiles,
    pub tiles: Tiles,
}

#[derive(Clone, Copy, Debug, Serialize)]
pub(crate) struct Lengths {
    pub mean: f64,
    pub variance: f64,
    pub max: usize,
    /// The longest over the mean.
    pub imbalance: f64,
    /// The standard deviation over the mean.
    pub variation: f64,
}

/// Those that have entries.
#[derive(Clone, Copy, Debug, Serialize)]
pub(crate) struct Tiles {
    pub count: usize,
    pub mean_density: f64,
}

impl From<Spread> for Lengths {
    fn from(spread: Spread) -> Self {
        let mean = spread.mean();
        let max = spread.longest;
        let imbalance = if max == 0 { 1.0 } else { max as f64 / mean };
        Self { mean, variance: spread.variance(), max, imbalance, variation: spread.variation() }
    }
}

impl Features {
    pub fn of(matrix: &Sparse) -> Self {
        let (columns, (bands, tiles)) = rayon::join(|| column_spread(matrix), || tiles(matrix));
        Self {
            rows: matrix.rows,
            cols: matrix.cols,
            nnz: matrix.nnz(),
            density: matrix.nnz() as f64 / (matrix.rows as f64 * matrix.cols as f64).max(1.0),
            row_lengths: Spread::of(matrix.rows, matrix.row_lengths()).into(),
            column_lengths: columns.into(),
            bands,
            tiles,
        }
    }
}

fn column_spread(matrix: &Sparse) -> Spread {
    if matrix.cols > 4 * matrix.nnz() {
        let mut columns = matrix.columns.clone();
        columns.par_sort_unstable();
        return Spread::of(matrix.cols, columns.chunk_by(|a, b| a == b).map(<[u32]>::len));
    }
    let mut lengths = vec![0u32; matrix.cols];
    for &column in &matrix.columns {
        lengths[column as usize] += 1;
    }
    Spread::of(matrix.cols, lengths.into_iter().map(|length| length as usize))
}

fn tiles(matrix: &Sparse) -> (Tiles, Tiles) {
    let mut seen = Seen::below(matrix.cols.div_ceil(TILE));
    let mut counts = [0; 2];
    let mut densities = [0.0; 2];
    let last_start = matrix.cols.saturating_sub(1) / TILE * TILE;
    for band in matrix.bands(TILE) {
        let height = TILE.min(matrix.rows - band.top) as f64;
        let nnz = band.nnz() as f64;
        let in_last = band.columns().iter().filter(|&&column| column as usize >= last_start).count() as f64;
        seen.extend(band.columns().iter().map(|&column| column / TILE as u32));
        counts = [counts[0] + 1, counts[1] + seen.take_count()];
        densities[0] += nnz / height / matrix.cols as f64;
        densities[1] += ((nnz - in_last) / TILE as f64 + in_last / (matrix.cols - last_start) as f64) / height;
    }
    [0, 1].map(|at| Tiles { count: counts[at], mean_density: densities[at] / counts[at].max(1) as f64 }).into()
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
    /// With nothing shared.
    pub baseline: usize,
    /// With room for all that a batch needs.
    pub ideal: usize,
    pub per_batch: f64,
    pub reduction: f64,
    /// What the lengths of the rows alone say of `ideal`.
    pub lower_bound: usize,
    pub upper_bound: usize,
}

impl Fetches {
    pub fn of(matrix: &Sparse, batch_rows: usize) -> Self {
        let listed = matrix.row_ids.len();
        let baseline = matrix.nnz();
        let batches = listed.div_ceil(batch_rows);
        let count = |seen: &mut Seen, batch: usize| {
            let starts = &matrix.starts[batch * batch_rows..=listed.min((batch + 1) * batch_rows)];
            let columns = &matrix.columns[starts[0]..starts[starts.len() - 1]];
            seen.extend(columns.iter().copied());
            let longest = starts.windows(2).map(|row| row[1] - row[0]).fold(0, usize::max);
            (seen.take_count(), longest, columns.len().min(matrix.cols))
        };
        let (ideal, lower_bound, upper_bound) = (0..batches)
            .into_par_iter()
            .with_min_len(batches / 16)
            .map_init(|| Seen::below(matrix.cols), count)
            .reduce(|| (0, 0, 0), |a, b| (a.0 + b.0, a.1 + b.1, a.2 + b.2));
        let per_batch = ideal as f64 / batches.max(1) as f64;
        let reduction = (baseline - ideal) as f64 / baseline.max(1) as f64;
        Self { batch_rows, batches, baseline, ideal, per_batch, reduction, lower_bound, upper_bound }
    }
}

impl fmt::Display for Features {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { rows, cols, nnz, density, bands, tiles, .. } = self;
        writeln!(f, "{rows} x {cols}, {nnz} non-zeros, density {:.3}%", 100.0 * density)?;
        for (lines, lengths) in [("rows", self.row_lengths), ("columns", self.column_lengths)] {
            let Lengths { mean, max, imbalance, .. } = lengths;
            let deviation = lengths.variance.sqrt();
            writeln!(
                f,
                "  {lines}: mean {mean:.1}, deviation {deviation:.1}, longest {max} ({imbalance:.1} times the mean)"
            )?;
        }
        if tiles.count > 1 {
            let [bands, tiles] =
                [bands, tiles].map(|all| format!("{} of density {:.3}%", all.count, 100.0 * all.mean_density));
            writeln!(f, "  non-empty bands of {TILE} rows: {bands}; square tiles: {tiles}")?;
        }
        Ok(())
    }
}
