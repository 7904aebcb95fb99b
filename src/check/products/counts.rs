//! What each format's engine would count in C = A B. These are of structure, so a sum that cancels still counts.

use std::collections::HashMap;

use super::parameter;
use super::symbolic::{Engines, SymbolicProduct};
use crate::error::Result;
use crate::io::folder::{BuiltLayer, Fields, fields};
use crate::matrix::{Band, Row, Sparse};
use crate::pack::counts::{Imbalance, Spread, dealt};
use crate::pack::engine::sum_dtype;
use crate::pack::{Axis, Format, hpn};
use crate::progress::Progress;

const INDEX_BYTES: usize = size_of::<u32>();
/// Where a row starts, and its length.
const ROW_BYTES: usize = 2 * INDEX_BYTES;

/// The three matrices in their stored order, and the bytes of a value with its index.
struct Operands<'a> {
    a: &'a Sparse,
    b: &'a Sparse,
    c: &'a Sparse,
    /// The rows of this are A's columns.
    a_columns: Sparse,
    entry_bytes: usize,
}

pub(crate) fn count(layer: &BuiltLayer<'_>, format: Format, [a, b, c]: [&Sparse; 3]) -> Result<Fields> {
    let entry_bytes = sum_dtype(layer.record.dtype).size() + INDEX_BYTES;
    let operands = Operands { a, b, c, a_columns: a.transposed(), entry_bytes };
    let multiplies: usize = operands.meetings().map(|(_, column, row)| column.columns.len() * row.columns.len()).sum();
    let mut stats = fields! { "multiplies": multiplies, "nnz": c.nnz(), "merges": multiplies - c.nnz() };
    let symbolic = || SymbolicProduct::of(a, b, Engines::PUBLISHED, &Progress::default());
    stats.extend(match format {
        Format::Hpn => operands.shards(hpn::Mapping::of(layer, b.cols)?),
        Format::C2sr => operands.by_rows(parameter(layer, "channels")?),
        _ => operands.by_rows(Engines::PUBLISHED.pes),
    });
    stats.extend(match format {
        Format::C2sr => fields! { "overflowing_rows": symbolic().merge_queues.count },
        Format::Csr | Format::Coo => fields! { "overflowing_rows": symbolic().hash_scratchpad.count },
        Format::Csc => {
            let SymbolicProduct { merge_passes: passes, chunking, .. } = symbolic();
            fields! { "overflowing_columns": chunking.spilling_columns, "rows_merged_in_passes": passes.rows_needing_several }
        }
        Format::Ell => {
            let is_by_columns = layer.encoding::<Fields>()?.get("axis") == Some(&Axis::Columns.name().into());
            operands.planes(is_by_columns.then(|| parameter(layer, "width")).transpose()?, multiplies)
        }
        Format::Bcsx => {
            let side = parameter(layer, "tile")?;
let lanes = parameter(layer, "lanes")?;
            operands.blocks(side).into_iter().chain(operands.vectors(side, lanes, multiplies)).collect()
        }
        Format::Dcsc | Format::Bft => operands.blocks(parameter(layer, "tile")?),
        _ => Fields::new(),
    });
    Ok(stats)
}

fn of_units(work: Vec<usize>, bytes: Vec<usize>) -> Fields {
    fields! { "work_imbalance": Imbalance::of(&work).max_over_mean, "work": work, "bytes": bytes }
}

fn share(part: usize, whole: u128) -> f64 {
    if whole == 0 { 1.0 } else { part as f64 / whole as f64 }
}

impl Operands<'_> {
    /// Each k with its column of A and its row of B.
    fn meetings(&self) -> impl Iterator<Item = (usize, Row<'_>, Row<'_>)> {
        self.a_columns.listed_rows().map(|(inner, column)| (inner, column, self.b.row(inner)))
    }

    /// PEs take A's rows in rotation. With no cache, one reads its row of A and a row of B for each entry, and writes C's.
    fn by_rows(&self, pes: usize) -> Fields {
        let meetings = self
            .meetings()
            .flat_map(|(_, column, row)| column.entries().map(move |(number, _)| (number, row.columns.len())));
        let work = dealt(pes, meetings);
        let of_a = self
            .a
            .listed_rows()
            .map(|(number, row)| (number, (self.entry_bytes + ROW_BYTES) * row.columns.len() + 2 * ROW_BYTES));
        let of_c = self.c.listed_rows().map(|(number, row)| (number, self.entry_bytes * row.columns.len()));
        let of_b = work.iter().map(|multiplies| self.entry_bytes * multiplies).enumerate();
        let bytes = dealt(pes, of_a.chain(of_b).chain(of_c));
        of_units(work, bytes)
    }

    /// HPN's channels hold shards of B. Each reads its part of a row of B for each entry of A that needs it.
    fn shards(&self, mapping: hpn::Mapping) -> Fields {
        let mut work = vec![0; mapping.groups * mapping.parts];
        for (inner, column, row) in self.meetings() {
            for (output, _) in row.entries() {
                work[inner % mapping.groups * mapping.parts + mapping.part(output)] += column.columns.len();
            }
        }
        let bytes = work.iter().map(|work| work * self.entry_bytes).collect();
        of_units(work, bytes)
    }

    /// SPLIM multiplies every plane of A's columns by every plane of B's rows. The rest is left to COO.
    fn planes(&self, a_width: Option<usize>, multiplies: usize) -> Fields {
        let [usual, b_width] = [&self.a_columns, self.b].map(|lines| {
            let longest = lines.row_lengths().max().unwrap_or(0);
            Spread::of(lines.rows, lines.row_lengths()).mean_plus_deviation().min(longest)
        });
        let a_width = a_width.unwrap_or(usual);
        let in_planes = |(_, column, row): (usize, Row<'_>, Row<'_>)| {
            column.columns.len().min(a_width) * row.columns.len().min(b_width)
        };
        let used: usize = self.meetings().map(in_planes).sum();
        let lanes = self.b.rows as u128 * a_width as u128 * b_width as u128;
        fields! { "lane_use": share(used, lanes), "remainder_multiplies": multiplies - used }
    }

    /// Every block of A meets every block of B in its row of blocks, and both are sent whole each time.
    fn blocks(&self, side: usize) -> Fields {
        // For each block of k, the non-empty blocks and their entries.
        let [of_a, of_b] = [&self.a_columns, self.b].map(|lines| {
            let census = |band: Band<'_>| {
                let mut blocks: Vec<usize> = band.columns().iter().map(|&index| index as usize / side).collect();
                blocks.sort_unstable();
                blocks.dedup();
                (band.top, (blocks.len() as u64, band.columns().len() as u64))
            };
            lines.bands(side).into_iter().map(census).collect::<HashMap<_, _>>()
        });
        let mut pairs = 0_u64;
        let mut entries = 0_u64;
        for (top, (a_blocks, a_entries)) in of_a {
            let (b_blocks, b_entries) = of_b.get(&top).copied().unwrap_or_default();
            pairs += a_blocks * b_blocks;
            entries += a_entries * b_blocks + b_entries * a_blocks;
        }
        fields! { "block_pairs": pairs, "block_bytes": entries.saturating_mul(self.entry_bytes as u64) }
    }

    /// An entry of A scales B's row within a block, `lanes` at a time.
    fn vectors(&self, side: usize, lanes: usize, multiplies: usize) -> Fields {
        let padded = |(_, column, row): (usize, Row<'_>, Row<'_>)| {
            let lines = row.columns.chunk_by(|&first, &second| first as usize / side == second as usize / side);
            (column.columns.len() * lines.map(|line| line.len().next_multiple_of(lanes)).sum::<usize>()) as u128
        };
        fields! { "lane_use": share(multiplies, self.meetings().map(padded).sum()) }
    }
}
