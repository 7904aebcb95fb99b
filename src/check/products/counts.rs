//! What each format's engine would count in C = A B: its work, its traffic, and what overflows it.
//!
//! The counts follow from the positions of the entries alone, so a sum that cancels still counts.

use std::collections::HashMap;

use super::encoded_size;
use super::symbolic::{Engines, SymbolicProduct};
use crate::error::Result;
use crate::io::folder::{BuiltLayer, Fields, fields};
use crate::matrix::{Row, Sparse};
use crate::pack::counts::{Imbalance, LengthSpread, dealt};
use crate::pack::engine::sum_dtype;
use crate::pack::{Axis, Format, hpn};
use crate::progress::Progress;

const INDEX_BYTES: usize = size_of::<u32>();
/// The bytes that say where a row starts and how long it is.
const ROW_BYTES: usize = 2 * INDEX_BYTES;

/// The matrices of C = A B in their stored order. A is the layer.
pub(crate) struct SparseMatrices<'a> {
    pub a: &'a Sparse,
    pub b: &'a Sparse,
    pub c: &'a Sparse,
}

/// The [`SparseMatrices`] with what every count needs: A's columns, and the bytes of a value with its index.
struct ProductMatrices<'a> {
    a: &'a Sparse,
    b: &'a Sparse,
    c: &'a Sparse,
    /// The transpose of A, whose rows are A's columns.
    a_columns: Sparse,
    entry_bytes: usize,
}

/// Column k of A and row k of B, whose outer product is one term of C.
struct OuterProduct<'a> {
    k: usize,
    a_column: Row<'a>,
    b_row: Row<'a>,
}

/// The non-empty blocks in a band of a matrix, and their entries.
#[derive(Clone, Copy, Default)]
struct BandCounts {
    blocks: u64,
    entries: u64,
}

/// Returns what the engine that reads `format` would count in the product.
pub(crate) fn count(layer: &BuiltLayer<'_>, format: Format, matrices: SparseMatrices<'_>) -> Result<Fields> {
    let SparseMatrices { a, b, c } = matrices;
    let entry_bytes = sum_dtype(layer.record.dtype).size() + INDEX_BYTES;
    let operands = ProductMatrices { a, b, c, a_columns: a.transposed(), entry_bytes };
    let multiplies: usize =
        operands.outer_products().map(|term| term.a_column.columns.len() * term.b_row.columns.len()).sum();
    let mut stats = fields! { "multiplies": multiplies, "nnz": c.nnz(), "merges": multiplies - c.nnz() };
    let symbolic = || SymbolicProduct::of(a, b, Engines::PUBLISHED, &Progress::default());
    stats.extend(match format {
        Format::Hpn => operands.shards(hpn::ShardMapping::of(layer, b.cols)?),
        Format::C2sr => operands.by_rows(encoded_size(layer, "channels")?),
        _ => operands.by_rows(Engines::PUBLISHED.pes),
    });
    stats.extend(match format {
        Format::C2sr => fields! { "overflowing_rows": symbolic().merge_queues.count },
        Format::Csr | Format::Coo => fields! { "overflowing_rows": symbolic().hash_scratchpad.count },
        Format::Csc => {
            let product = symbolic();
            fields! {
                "overflowing_columns": product.chunking.spilling_columns,
                "rows_merged_in_passes": product.merge_passes.rows_needing_several
            }
        }
        Format::Ell => {
            let is_by_columns = layer.encoding::<Fields>()?.get("axis") == Some(&Axis::Columns.name().into());
            let a_width = if is_by_columns { Some(encoded_size(layer, "width")?) } else { None };
            operands.planes(a_width, multiplies)
        }
        Format::Bcsx => {
            let side = encoded_size(layer, "tile")?;
            let lanes = encoded_size(layer, "lanes")?;
            let mut figures = operands.blocks(side);
            figures.extend(operands.vectors(side, lanes, multiplies));
            figures
        }
        Format::Dcsc | Format::Bft => operands.blocks(encoded_size(layer, "tile")?),
        _ => Fields::new(),
    });
    Ok(stats)
}

/// The figures of units that work side by side, given the multiplies and the bytes of each.
fn load_figures(work: Vec<usize>, bytes: Vec<usize>) -> Fields {
    fields! { "work_imbalance": Imbalance::of(&work).max_over_mean, "work": work, "bytes": bytes }
}

fn share(part: usize, whole: u128) -> f64 {
    if whole == 0 { 1.0 } else { part as f64 / whole as f64 }
}

/// The planes that ELL would give the rows of a matrix by default.
fn usual_width(matrix: &Sparse) -> usize {
    let longest = matrix.row_lengths().max().unwrap_or(0);
    LengthSpread::of(matrix.rows, matrix.row_lengths()).mean_plus_deviation().min(longest)
}

/// The counts of each non-empty band of `side` rows, by its first row. Blocks are `side` columns wide.
fn count_bands(matrix: &Sparse, side: usize) -> HashMap<usize, BandCounts> {
    let mut counts = HashMap::new();
    for band in matrix.bands(side) {
        let mut blocks: Vec<usize> = band.columns().iter().map(|&column| column as usize / side).collect();
        blocks.sort_unstable();
        blocks.dedup();
        counts.insert(band.top, BandCounts { blocks: blocks.len() as u64, entries: band.columns().len() as u64 });
    }
    counts
}

impl ProductMatrices<'_> {
    /// An outer product for each non-empty column of A.
    fn outer_products(&self) -> impl Iterator<Item = OuterProduct<'_>> {
        self.a_columns.listed_rows().map(|(k, a_column)| OuterProduct { k, a_column, b_row: self.b.row(k) })
    }

    /// The load on PEs that take A's rows in rotation.
    ///
    /// With no cache, a PE reads its row of A, reads a row of B for each entry in it, and writes its row of C.
    fn by_rows(&self, pes: usize) -> Fields {
        let multiplies_by_row = self.outer_products().flat_map(|OuterProduct { a_column, b_row, .. }| {
            a_column.entries().map(move |(row, _)| (row, b_row.columns.len()))
        });
        let work = dealt(pes, multiplies_by_row);

        // Each entry of A looks up a row of B, and the rows of A and of C are looked up once.
        let a_row_bytes = |row: Row<'_>| (self.entry_bytes + ROW_BYTES) * row.columns.len() + 2 * ROW_BYTES;
        let a_bytes = self.a.listed_rows().map(|(number, row)| (number, a_row_bytes(row)));
        let b_bytes = work.iter().map(|multiplies| self.entry_bytes * multiplies).enumerate();
        let c_bytes = self.c.listed_rows().map(|(number, row)| (number, self.entry_bytes * row.columns.len()));
        let bytes = dealt(pes, a_bytes.chain(b_bytes).chain(c_bytes));
        load_figures(work, bytes)
    }

    /// HPN's channels hold shards of B. Each reads its part of a row of B for each entry of A that needs it.
    fn shards(&self, mapping: hpn::ShardMapping) -> Fields {
        let mut work = vec![0; mapping.groups * mapping.parts];
        for OuterProduct { k, a_column, b_row } in self.outer_products() {
            let group = k % mapping.groups;
            for (column, _) in b_row.entries() {
                work[group * mapping.parts + mapping.part(column)] += a_column.columns.len();
            }
        }
        let bytes = work.iter().map(|work| work * self.entry_bytes).collect();
        load_figures(work, bytes)
    }

    /// SPLIM multiplies every plane of A's columns by every plane of B's rows, and leaves the rest to COO.
    ///
    /// Plane p holds the pth entry of each line. `a_width` is A's number of planes, if A is stored by columns.
    fn planes(&self, a_width: Option<usize>, multiplies: usize) -> Fields {
        let a_width = a_width.unwrap_or_else(|| usual_width(&self.a_columns));
        let b_width = usual_width(self.b);
        let mut in_planes = 0;
        for OuterProduct { a_column, b_row, .. } in self.outer_products() {
            in_planes += a_column.columns.len().min(a_width) * b_row.columns.len().min(b_width);
        }
        let lanes = self.b.rows as u128 * a_width as u128 * b_width as u128;
        fields! { "lane_use": share(in_planes, lanes), "remainder_multiplies": multiplies - in_planes }
    }

    /// A block in A's kth column of blocks is multiplied by every block in B's kth row of blocks. Both blocks are sent
    /// whole each time.
    fn blocks(&self, side: usize) -> Fields {
        let b_bands = count_bands(self.b, side);
        let mut pairs = 0_u64;
        let mut entries = 0_u64;
        for (first_k, of_a) in count_bands(&self.a_columns, side) {
            let of_b = b_bands.get(&first_k).copied().unwrap_or_default();
            pairs += of_a.blocks * of_b.blocks;
            entries += of_a.entries * of_b.blocks + of_b.entries * of_a.blocks;
        }
        fields! { "block_pairs": pairs, "block_bytes": entries.saturating_mul(self.entry_bytes as u64) }
    }

    /// An entry of A scales B's row within a block, `lanes` at a time.
    fn vectors(&self, side: usize, lanes: usize, multiplies: usize) -> Fields {
        let mut issued_lanes = 0;
        for OuterProduct { a_column, b_row, .. } in self.outer_products() {
            let pieces = b_row.columns.chunk_by(|&first, &second| first as usize / side == second as usize / side);
            let padded_length: usize = pieces.map(|piece| piece.len().next_multiple_of(lanes)).sum();
            issued_lanes += (a_column.columns.len() * padded_length) as u128;
        }
        fields! { "lane_use": share(multiplies, issued_lanes) }
    }
}
