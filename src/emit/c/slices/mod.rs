//! Blobs of the kind `c-slices`, for any mask at an n so small that vectors must run along the outputs.
//!
//! A *slice* is a vector of sums. A *step* gives each of its lanes one weight, or a zero. The slow part of a step is
//! bringing each lane its input, so there are several [kinds](StepKind), and the cheap ones suit banded and blocked
//! rows. A slice's [`Ending`] says whose sums it has: neighbouring rows, rows of about one length, or one long row.
//!
//! | File | Its job |
//! |---|---|
//! | [`section`] | Puts rows into slices |
//! | [`cover`] | Puts a slice's weights into steps |
//! | [`prices`] | The cost model that both go by |
//! | [`encode`], [`read`] | Write the arrays, and read them back |

mod cover;
mod encode;
mod prices;
pub(super) mod read;
mod section;

use serde::{Deserialize, Serialize};

use super::cache::RecentLines;
use super::parts::{self, PartStart};
use crate::io::folder::length;
use crate::matrix::{Dtype, Sparse};
use crate::parallel;
pub(super) use encode::SliceArrays;
use prices::SlicePrices;

/// The bytes of a slice's sums, which fill whole vectors of any length.
const SLICE_BYTES: usize = 64;
/// The most lanes in a slice.
const MOST_LANES: usize = super::MOST_LANES;
/// A window has this many inputs for each lane of a slice.
const WINDOW_VECTORS: usize = 2;
/// Rows are sorted by length only within a section of this many, so that x and y stay in the cache.
const SECTION_ROWS: usize = 4096;
/// The bits of a lane's offset in a window.
const WINDOW_BITS: usize = 8;
/// The bits of the offset of a near column, or of a near row.
const NEAR_BITS: usize = 16;
/// The words of a run: how many slices it has, their ending, and how many steps each has of every kind.
pub(super) const RUN_WORDS: usize = 2 + StepKind::ALL.len();

/// What the manifest says of the blobs.
#[derive(Serialize, Deserialize)]
#[serde(tag = "kind", rename = "c-slices")]
pub(super) struct SlicesEncoding {
    #[serde(deserialize_with = "length")]
    pub lanes: usize,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub x_dtype: Option<Dtype>,
}

/// Where the lanes of a step find their inputs. `slices.c` has the same order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum StepKind {
    /// In neighbouring columns, which one load brings.
    Diagonal,
    /// All in one column.
    Column,
    /// Anywhere in two vectors of neighbouring columns, from which a shuffle picks them.
    Window,
    /// At 16-bit offsets from one column. Each is loaded alone.
    Near,
    /// Anywhere.
    Far,
}

impl StepKind {
    pub const ALL: [Self; 5] = [Self::Diagonal, Self::Column, Self::Window, Self::Near, Self::Far];
}

/// Whose sums a slice has. `slices.c` has the same order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Ending {
    /// Those of neighbouring rows. A later slice may replace the sum of one that has no weight here.
    Band,
    /// Those of rows at 16-bit offsets from one.
    Near,
    /// Those of any rows.
    Far,
    /// Those of the pieces of one row, which are added up.
    Total,
}

impl Ending {
    const ALL: [Self; 4] = [Self::Band, Self::Near, Self::Far, Self::Total];
}

/// A matrix in this form.
pub(super) struct Slices {
    pub lanes: usize,
    pub arrays: SliceArrays,
    pub starts: Vec<PartStart>,
    /// The modelled cycles of a product with one vector, without the misses in x and y.
    pub cycles: f64,
}

impl Slices {
    /// Makes slices of the rows in this `order`. `sum` is the type of x and of the sums.
    pub fn new(matrix: &Sparse, order: &[u32], sum: Dtype, cores: usize) -> Self {
        let lanes = SLICE_BYTES / sum.size();
        let prices = SlicePrices::new(matrix, sum, lanes);
        let mut whole = Self { lanes, arrays: SliceArrays::default(), starts: vec![PartStart::default()], cycles: 0.0 };
        for part in parts::divide(matrix, order, cores, lanes) {
            let sections = parallel::map(part.chunks(SECTION_ROWS), |rows| {
                let slices = section::slices(matrix, rows, &prices);
                let cycles: f64 = slices.iter().map(|slice| slice.cycles).sum();
                (SliceArrays::of(&slices, lanes), cycles)
            });
            for (arrays, cycles) in sections {
                whole.arrays.append(arrays);
                whole.cycles += cycles;
            }
            whole.starts.push(whole.arrays.end());
        }
        whole
    }

    /// Whether these slices of f32 are faster than groups that store so many `weights`, on every host.
    ///
    /// A step of groups costs what a column does. A host without a wide shuffle gathers the inputs of a window.
    pub fn beat_groups(&self, matrix: &Sparse, weights: usize) -> bool {
        let prices = SlicePrices::new(matrix, Dtype::F32, self.lanes);
        let windows = self.arrays.steps(StepKind::Window) as f64;
        let without_shuffle = self.cycles + windows * (prices.gather() - prices.step(StepKind::Window));
        without_shuffle < (weights / self.lanes) as f64 * prices.step(StepKind::Column)
    }

    /// The modelled cycles that a product loses to misses in x and y, if it visits the rows in this order.
    pub fn miss_cycles(matrix: &Sparse, order: &[u32], sum: Dtype) -> f64 {
        let per_line = prices::LINE_BYTES / sum.size();
        let lines_of_x = matrix.cols.div_ceil(per_line);
        let lines = lines_of_x + matrix.rows.div_ceil(per_line);
        let mut cache = RecentLines::new(lines, prices::CACHE_BYTES / prices::LINE_BYTES);
        let mut misses = 0;
        for &row in order {
            for &column in matrix.row(row as usize).columns {
                misses += usize::from(cache.misses(column as usize / per_line));
            }
            misses += usize::from(cache.misses(lines_of_x + row as usize / per_line));
        }
        misses as f64 * prices::MISS_CYCLES
    }
}
