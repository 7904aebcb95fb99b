//! Chooses the form of a matrix's arrays, and whether it follows the order of rows that `reorder` stored.

use std::ops::RangeInclusive;

use super::WIDEST_STRIP;
use super::blobs::CBlobs;
use super::bundles::{BundledPanels, PANEL_ROWS};
use super::groups::BandGroups;
use super::pairs::{self, PairedRows};
use super::parts::{self, PartStart};
use super::slices::Slices;
use crate::lower::steps::Multiplication;
use crate::matrix::{Dtype, Sparse};

/// The most columns in a block. A block of a strip of x then fits the nearest cache, and a byte numbers its columns.
const BLOCK_COLS: usize = 192;
/// K is cut into blocks only if a row has this many non-zeros in each, on average. With fewer, reloading the sums costs
/// more than the cache saves.
const FEWEST_PER_BLOCK: usize = 16;
/// Panels make up for copying x and y if there are this many non-zeros for each row of those.
const FEWEST_PER_COPIED_ROW: usize = 12;
/// Reading x in place pays most at these n. Fewer leave a pair with too few sums at once, and the long strides of more
/// crowd x into a few sets of the cache.
const BATCHES_IN_PLACE: RangeInclusive<usize> = 20..=160;
/// Rows of this many non-zeros repay the many loops of a panel.
const LONG_ROW: usize = 16;
/// A stored order is followed only if the cost model expects it to be this many times as fast.
const LEAST_GAIN_OF_ORDER: f64 = 1.02;
/// Groups that are fuller than this are not worth comparing with slices.
const FULL_GROUPS: f64 = 0.75;

/// What the form is chosen for.
pub(super) struct CProduct<'a> {
    pub matrix: &'a Sparse,
    /// The order of the rows that `reorder` stored.
    pub order: Option<&'a [u32]>,
    /// The type of the sums: f64, or f32 for all that have 32 bits.
    pub sum: Dtype,
    /// The usual n, if it is known.
    pub batch: Option<usize>,
    pub cores: usize,
    /// Whether rows of x and y are runs of floats, so that a kernel needs no copy of them.
    pub is_in_place: bool,
}

/// A matrix's arrays, and whether they are in the stored order.
pub(super) struct Chosen<T> {
    pub form: T,
    pub follows_order: bool,
}

impl<T> Chosen<T> {
    fn own_order(form: T) -> Self {
        Self { form, follows_order: false }
    }

    fn map<U>(self, convert: impl FnOnce(T) -> U) -> Chosen<U> {
        Chosen { form: convert(self.form), follows_order: self.follows_order }
    }
}

impl CProduct<'_> {
    pub fn blobs(&self) -> Chosen<CBlobs> {
        if self.batch.is_some_and(|n| n < Multiplication::FEWEST_WIDE) { self.narrow() } else { self.wide() }
    }

    /// Groups or slices.
    fn narrow(&self) -> Chosen<CBlobs> {
        let matrix = self.matrix;
        let shape = (self.sum != Dtype::F64 && BandGroups::suit(matrix)).then(|| BandGroups::shape_for(matrix));
        let groups = || Chosen::own_order(CBlobs::Groups(BandGroups::encode(matrix)));
        if shape.is_some_and(|shape| matrix.nnz() as f64 >= FULL_GROUPS * shape.weights() as f64) {
            return groups();
        }
        let slices = self.in_better_order(|order| {
            let slices = Slices::new(matrix, order, self.sum, self.cores);
            let cycles = slices.cycles + Slices::miss_cycles(matrix, order, self.sum);
            (slices, cycles)
        });
        match shape {
            Some(shape) if !slices.form.beat_groups(matrix, shape.weights()) => groups(),
            _ => slices.map(CBlobs::Slices),
        }
    }

    /// Panels or pairs.
    fn wide(&self) -> Chosen<CBlobs> {
        let matrix = self.matrix;
        if self.sum != Dtype::F64 && !suits_pairs(matrix) && !self.gains_in_place() {
            return Chosen::own_order(panels(matrix, self.cores));
        }
        // A part that has a copy of y writes it back as one range of rows, so another order must keep to one part.
        let order = self.order.filter(|_| self.is_in_place || self.cores == 1);
        let paired = Self { order, ..*self }.in_better_order(|order| {
            let paired = PairedRows::new(matrix, order, self.cores);
            let cycles = paired.traffic.cycles;
            (paired, cycles)
        });
        paired.map(|paired| {
            let (panels, starts) = paired.encode(matrix);
            let row_bytes = self.batch.unwrap_or(WIDEST_STRIP).saturating_mul(self.sum.size());
            let ahead = paired.prefetch_distance(matrix, row_bytes);
            CBlobs::Pairs { panels, starts, is_in_place: self.is_in_place, ahead }
        })
    }

    /// Whether pairs win by making no copies of x and y.
    fn gains_in_place(&self) -> bool {
        let matrix = self.matrix;
        let repays_copies = matrix.nnz() >= FEWEST_PER_COPIED_ROW * (matrix.rows + matrix.cols);
        let gains = if self.batch.is_some_and(|n| BATCHES_IN_PLACE.contains(&n)) {
            is_sparse(matrix) || !repays_copies
        } else {
            is_sparse(matrix) && !repays_copies
        };
        self.is_in_place && gains
    }

    /// What `plan` makes of the rows' own order, or of the stored one if that takes fewer cycles.
    fn in_better_order<T>(&self, plan: impl Fn(&[u32]) -> (T, f64)) -> Chosen<T> {
        let own: Vec<u32> = (0..self.matrix.rows as u32).collect();
        let (form, cycles) = plan(&own);
        match self.order.map(plan) {
            Some((form, ordered)) if LEAST_GAIN_OF_ORDER * ordered < cycles => Chosen { form, follows_order: true },
            _ => Chosen::own_order(form),
        }
    }
}

/// Whether the matrix has too few non-zeros for blocks of columns to pay.
fn is_sparse(matrix: &Sparse) -> bool {
    (matrix.nnz() as f64) * (BLOCK_COLS as f64) < FEWEST_PER_BLOCK as f64 * matrix.rows as f64 * matrix.cols as f64
}

/// Whether pairs are faster than panels that have the same x. Short rows suit their few loops, and only they have an
/// order and prefetching for an x that passes the caches.
pub(super) fn suits_pairs(matrix: &Sparse) -> bool {
    let has_short_rows = matrix.nnz() < LONG_ROW * matrix.rows;
    is_sparse(matrix) && (has_short_rows || pairs::passes_caches(matrix, WIDEST_STRIP * size_of::<f32>()))
}

/// The matrix as panels, in blocks if those pay.
fn panels(matrix: &Sparse, cores: usize) -> CBlobs {
    let most_blocks = matrix.cols.div_ceil(BLOCK_COLS).max(1);
    let blocks_pay = matrix.nnz() / most_blocks >= FEWEST_PER_BLOCK * matrix.rows;
    let blocks = if blocks_pay { most_blocks } else { 1 };
    let block_cols = matrix.cols.div_ceil(blocks).max(1);
    let rows: Vec<u32> = (0..matrix.rows as u32).collect();
    let parts = parts::divide(matrix, &rows, cores, PANEL_ROWS);
    let mut panels = BundledPanels::default();
    let mut starts = vec![PartStart::default()];
    for first_column in (0..matrix.cols.max(1)).step_by(block_cols) {
        let mut first_row = 0;
        for part in &parts {
            let rows = first_row..first_row + part.len();
            first_row = rows.end;
            panels.append(BundledPanels::of_block(matrix, rows, first_column..first_column + block_cols));
            starts.push(panels.end());
        }
    }
    CBlobs::Panels { block_cols, panels, starts }
}
